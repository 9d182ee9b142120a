"""Values on both sides of a point, at distances where they stand out from the noise.

The distances are found by trial, as in Gill, Murray, Saunders and Wright, "Computing
forward-difference intervals for numerical optimization" (1983), so no unit matters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.space.box import Box

_ATTEMPTS = 8
_MOST_GROWTH = 100.0


def sizes_at(x: Vector, start: Vector) -> Vector:
    """The variables' typical sizes, which do not vanish where a variable comes to zero."""
    return np.maximum(np.abs(x), np.where(start == 0, 1.0, np.minimum(np.abs(start), 1.0)))


class Surroundings(NamedTuple):
    """A function around the point ``x``, where it has this ``value``.

    Attributes:
        costs: The function at each row. The rows are probes if its second argument is true.
        start: Where the search began.
    """

    costs: Callable[[Matrix, bool], Vector]
    x: Vector
    value: float
    start: Vector
    box: Box | None

    @property
    def sizes(self) -> Vector:
        """The variables' typical sizes."""
        return sizes_at(self.x, self.start)

    def variables_in(self, moves: Matrix) -> Mask:
        """The variables that have a large part in any of the moves."""
        shares = np.abs(moves) / self.sizes
        return (shares >= 0.1 * shares.max(axis=1, keepdims=True)).any(axis=0)

    def points(self, moves: Matrix) -> Matrix:
        """Where the moves end, if they are cut at the bounds."""
        return self.x + moves if self.box is None else self.box.clip(self.x + moves)

    def rises(self, moves: Matrix, probe: bool = True) -> Vector:
        """How much higher the function is after each move; inf at a rejected point."""
        if not len(moves):
            return np.empty(0)
        found = self.costs(self.points(moves), probe)
        return np.where(np.isnan(found), math.inf, found - self.value)

    @np.errstate(all="ignore")
    def room(self, moves: Matrix) -> Vector:
        """The multiple of each move that reaches a bound."""
        if self.box is None:
            return np.full(len(moves), math.inf)
        gaps = np.where(moves > 0, self.box.upper, self.box.lower) - self.x
        return np.where(moves != 0, gaps / moves, math.inf).min(axis=1)

    @np.errstate(all="ignore")
    def reach(self, moves: Matrix) -> Vector:
        """The multiple of each move that crosses a finite box, or changes a variable outright."""
        return (self.spans() / np.abs(moves)).min(axis=1)

    def spans(self) -> Vector:
        """That change of each variable."""
        spans = 0.9 * np.maximum(self.sizes, 1.0)
        if self.box is not None:
            widths = self.box.upper - self.box.lower
            spans = np.where((widths > 0) & (widths < 100 * spans), widths, spans)
        return spans


class Stencil:
    """Two probes along each of some directions, and the parabola through them and the point.

    Attributes:
        moves: The move to each direction's first probe.
        seconds: The second probe as a multiple of that: -1, or 2 beside a bound.
        rises: The values at the two probes, less the point's.
        walled: Which directions met a rejected point.
    """

    def __init__(self, around: Surroundings, directions: Matrix, aim: float, band: float) -> None:
        """Scale each direction until the value bends by ``aim``, or up to ``band`` times that."""
        count = len(directions)
        self.moves, self.seconds = directions.copy(), np.full(count, -1.0)
        self.rises, self.walled = np.full((2, count), math.inf), np.zeros(count, bool)
        rooms = np.array([around.room(directions), around.room(-directions)])
        reach = around.reach(directions)
        lengths, pending = np.minimum(1.0, reach), rooms.max(axis=0) > 0
        short, long = np.zeros(count), np.full(count, math.inf)
        for _ in range(_ATTEMPTS):
            if not pending.any():
                break
            offsets = _offsets(lengths, rooms)
            moves = offsets[:, pending, np.newaxis] * directions[pending]
            self.rises[:, pending] = around.rises(np.concatenate(moves)).reshape(2, -1)
            self.moves[pending] = moves[0]
            self.seconds[pending] = offsets[1, pending] / offsets[0, pending]

            rejected = pending & (self.rises == math.inf)
            for probe, k in np.argwhere(rejected):
                side = int(offsets[probe, k] < 0)
                rooms[side, k] = min(rooms[side, k], 0.25 * abs(offsets[probe, k]))
            blocked = rejected.any(axis=0)
            self.walled |= blocked

            taken, excess = np.abs(offsets[0]), self._excess(aim, band)
            may_grow = (taken == lengths) & (lengths < reach) & ~self._rises_from_bound(aim, rooms)
            too_short, too_long = (
                ~blocked & (excess < 0.5) & may_grow,
                ~blocked & (excess**2 > band),
            )
            short, long = np.where(too_short, taken, short), np.where(too_long, taken, long)
            with np.errstate(all="ignore"):
                wanted = taken * np.clip(1.5 / excess, _MOST_GROWTH**-2, _MOST_GROWTH)
                wanted = np.where((short < wanted) & (wanted < long), wanted, np.sqrt(short * long))
            lengths = np.where(too_short | too_long, np.minimum(wanted, reach), lengths)
            pending &= blocked | too_short | too_long

    @property
    @np.errstate(all="ignore")
    def bends(self) -> Vector:
        """The second derivative along each move."""
        first, second = self.rises
        return np.where(self.seconds < 0, first + second, second - 2 * first)

    @property
    @np.errstate(all="ignore")
    def slopes(self) -> Vector:
        """The first derivative along each move."""
        return self.rises[0] - 0.5 * self.bends

    def lowest_move(self) -> tuple[Vector, float]:
        """The move to the lowest probe, and its rise."""
        probe, k = np.unravel_index(self.rises.argmin(), self.rises.shape)
        return self.moves[k] * (self.seconds[k] if probe else 1.0), self.rises.item(probe, k)

    def hessian(self, around: Surroundings, chosen: Mask) -> Matrix:
        """The second derivatives along the ``chosen`` moves, from one more probe for each pair."""
        moves, slopes, bends = self.moves[chosen], self.slopes[chosen], self.bends[chosen]
        hessian = np.diag(bends)
        i, j = np.triu_indices(len(moves), 1)
        if i.size:
            corners = moves[i] + moves[j]
            shares = np.where(around.room(corners) >= 1, 1.0, 0.5)
            rises = around.rises(shares[:, np.newaxis] * corners)
            with np.errstate(all="ignore"):
                bent = (rises - shares * (slopes[i] + slopes[j])) / shares**2
                hessian[i, j] = hessian[j, i] = bent - 0.5 * (bends[i] + bends[j])
        return hessian

    @np.errstate(all="ignore")
    def _excess(self, aim: float, band: float) -> Vector:
        """How many times too long each move is. Along a straight line its slope limits it."""
        return np.maximum(np.sqrt(np.abs(self.bends) / aim), np.abs(self.slopes) / (aim * band))

    def _rises_from_bound(self, aim: float, rooms: Matrix) -> Mask:
        """Where a bound holds the point, the bend is of no interest."""
        return (self.seconds > 0) & (self.slopes > aim) & (rooms.min(axis=0) == 0)


def _offsets(lengths: Vector, rooms: Matrix) -> Matrix:
    """Where two probes go: to both sides if they fit, and else both to the side with more room."""
    both, one = np.minimum(lengths, rooms.min(axis=0)), np.minimum(lengths, rooms.max(axis=0) / 2)
    one_sided = np.where(rooms[0] >= rooms[1], one, -one)
    return np.where(both >= one, [both, -both], [one_sided, 2 * one_sided])
