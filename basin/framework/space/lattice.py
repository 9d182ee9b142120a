"""The whole numbers that a search's integer variables can take, in the user's units."""

import itertools
import math

import numpy as np

from basin._core.space.folding import fold, unfold
from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.framework.space.domain import Domain


class Lattice(Record):
    """The integer variables of a domain that are not fixed, on a log scale or not.

    Attributes:
        columns: Their places in a point, and ``lower`` and ``upper`` their bounds.
        reals: The places of the other variables in the search's coordinates.
        size: How many points there are, which is ``inf`` with reals or without bounds.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, space, box = domain, domain.space, domain.box
        whole = domain.widen(np.zeros(domain.n) if domain.integer is None else domain.integer) > 0
        if space.log_scale is not None:
            whole[space.log_scale.columns] = space.log_scale.integer
        self.columns = np.flatnonzero(whole)
        self.reals = np.flatnonzero(~domain.searched(whole))
        endless = np.full(whole.size, np.inf)
        bounds = (-endless, endless) if box is None else map(space.to_user, (box.lower, box.upper))
        lower, upper = (side[whole] for side in bounds)
        self.lower, self.upper = np.ceil(lower), np.floor(upper)
        widths = (self.upper - self.lower + 1).tolist()
        self.size = math.inf if self.reals.size else math.prod(widths)

    def whole_parts(self, points: Matrix) -> Matrix:
        """The integers of the problem's points."""
        return self.domain.space.to_user(points)[..., self.columns]

    def neighbours(self, point: Vector, most: int) -> tuple[Matrix, Matrix]:
        """The integers that differ from a point's by 1: in one place, and in several.

        The second are all there are, or those that differ in two places, or none, so that they are
        no more than ``most``.
        """
        centre, count = self.whole_parts(point), self.columns.size
        singles = np.concatenate([np.eye(count), -np.eye(count)])
        others = np.empty((0, count))
        if count <= math.log(most + 0.5, 3):
            others = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=count)))
        elif 2 * count * count <= most:
            others = np.array([a + b for a, b in itertools.combinations(singles, 2)])
        others = others[np.count_nonzero(others, axis=1) > 1]
        return self._within_bounds(centre + singles), self._within_bounds(centre + others)

    def off_the_bounds(self, internal: Vector) -> Vector:
        """The search's point, with each real that a fold bends moved to where that ends."""
        if (limits := self.domain.limits) is None:
            return internal
        lower, upper, margin = limits
        folded = fold(internal[np.newaxis], limits)[0]
        inside = np.clip(folded, lower + margin, upper - margin)
        return np.where(inside == folded, internal, unfold(inside, limits, internal))

    def _within_bounds(self, integers: Matrix) -> Matrix:
        return integers[((integers >= self.lower) & (integers <= self.upper)).all(axis=1)]

    def internal(self, integers: Matrix, point: Vector, near: Vector) -> Matrix:
        """The search's coordinates ``near`` a ``point``, with each row as its integers."""
        space = self.domain.space
        moved = np.tile(space.to_user(point), (len(integers), 1))
        moved[:, self.columns] = integers
        internal = np.array([self.domain.inward(x, near) for x in space.to_search(moved)])
        internal = internal.reshape(-1, near.size)
        internal[:, self.reals] = near[self.reals]
        return internal
