"""First derivatives at one point, from batches of probes."""

from collections.abc import Callable

import numpy as np

from basin._core.local import differences
from basin._typing import Indices, Mask, Matrix, Vector
from basin.framework.differences.pattern import Pattern, counting
from basin.framework.differences.step_sizes import (
    DOUBLE,
    StepMemory,
    Verdict,
    judge_columns,
    judge_gradient,
    judge_noisy_gradient,
    noise_seen,
)
from basin.framework.space.box import Box

#: The probes of thousands of variables go in several batches, of about this many numbers each.
BATCH_NUMBERS = 2**23
# From this many values on, holding those of a whole batch costs more than working on them.
_LONG = 100_000
_RETRIES = 4


class _CoarserThanThoughtError(Exception):
    """The function's precision has been revised, so the steps must be chosen again."""


class Probes:
    """Differences one function at one point.

    Args:
        evaluate: Gives a vector of values for each row of a matrix of points.
        base: The values at ``x``.
        scalar: Whether the function is a cost, as opposed to a vector of residuals.
        singly: Tells whether so many probes would be evaluated one by one even as a batch.
    """

    def __init__(
        self,
        evaluate: Callable[[Matrix], list[Vector]],
        x: Vector,
        base: Vector,
        box: Box | None,
        pattern: Pattern,
        memory: StepMemory,
        scalar: bool,
        singly: Callable[[int], bool] | None = None,
    ) -> None:
        self._singly = singly if base.size >= _LONG and pattern.rows is None else None
        self._evaluate, self._x, self._base = evaluate, x, base
        self._pattern, self._memory, self._scalar = pattern, memory, scalar
        self._lower = None if box is None else box.lower
        self._upper = None if box is None else box.upper
        self._free = counting(x.size) if box is None else np.flatnonzero(~box.fixed)
        self._entries = (np.empty if box is None else np.zeros)(pattern.size(base.size, x.size))
        self._measures = np.zeros((3, x.size))

    def differentiate(self, central: bool) -> Vector:
        """The derivatives in the pattern's order: 0 along a fixed variable, NaN if none is had."""
        while self._free.size:
            try:
                if central:
                    self._central(self._free)
                elif doubtful := self._forward():
                    self._central(np.array(doubtful, np.intp))
                break
            except _CoarserThanThoughtError:
                continue
        precision = self._memory.precision
        self._memory.error = 2 * precision ** (2 / 3) if central else 0.5 * precision**0.5
        return self._entries

    def _forward(self) -> list[int]:
        """Take forward differences, and return the columns in which they cannot be trusted."""
        x, memory, measures = self._x, self._memory, self._measures
        steps = _first_steps(x, memory, False)
        places = differences.place_probes(x, steps, self._lower, self._upper, 1)
        self._probe(places, self._free, self._entries, measures)
        magnitude = differences.magnitude(x, self._base, measures)
        if memory.raised:
            memory.lower_floors(magnitude, measures[2])
        faint = memory.precision ** (0.88 if self._scalar else 0.7) * magnitude
        return differences.not_above(measures[0], self._free, faint)

    def _central(self, columns: Indices) -> None:
        """Take central differences, and try other steps where they are poor. The best stay."""
        x, memory, measures, entries = self._x, self._memory, self._measures, self._entries
        steps = _first_steps(x, memory, True)
        places = differences.place_probes(x, steps, self._lower, self._upper, 2)
        self._probe(places, columns, entries, measures)
        if (verdict := self._judge(steps)) is None:
            return
        entries, tried = np.empty_like(entries), np.zeros(x.size, bool)
        tried[columns] = True
        least = np.where(np.isnan(verdict[0]), np.inf, verdict[0])
        for attempt in range(_RETRIES):
            earlier, before = steps, measures.copy()
            steps, lost = self._better_steps(steps, places, verdict[1]), np.isinf(least)
            if attempt == 2:  # there is NaN on both sides, so far out
                steps[lost] *= 1e-3
            tried &= (steps != earlier) | lost
            if not tried.any():
                return
            places = differences.place_probes(x, steps, *self._walls(lost, attempt % 2 == 0), 2)
            self._probe(places, np.flatnonzero(tried), entries, measures)
            if not self._scalar:
                self._revise_precision(noise_seen(before, measures, steps, earlier))
            verdict = self._judge(steps) or (np.zeros(x.size), np.ones(x.size))
            better = tried & (verdict[0] <= least)
            least[better] = verdict[0][better]
            self._pattern.copy_columns(self._entries, entries, better)
            memory.remember(x, steps, better & (measures[:2] > 0).any(axis=0))

    def _judge(self, steps: Vector) -> Verdict | None:
        magnitude = differences.magnitude(self._x, self._base, self._measures)
        memory = self._memory
        if not self._scalar:
            if memory.noise:  # which does not grow with the terms that shorter steps show
                magnitude = memory.noise / memory.precision
            return judge_columns(self._measures, magnitude, memory.precision)
        if memory.noise:
            return judge_noisy_gradient(self._measures, memory.noise)
        return judge_gradient(self._measures, magnitude, memory, self._x, steps)

    @np.errstate(all="ignore")
    def _better_steps(self, steps: Vector, places: Matrix, factors: Vector) -> Vector:
        """``steps`` times ``factors``, where that is allowed and would make a difference."""
        change, bend, _ = self._measures
        felt, taken = change + bend > 0, np.abs(places[0] - self._x)
        longest = np.maximum(self._memory.longest_steps(self._x, felt), steps)
        wanted = np.where(felt, np.minimum(steps * factors, longest), longest)
        # A box that has cut the step short would cut a longer one too.
        growing = (wanted > 2 * steps) & (taken > 0.9 * steps)
        return np.where((growing | (wanted < 0.5 * taken)) & ~np.isnan(change), wanted, steps)

    def _walls(self, chosen: Mask, upward: bool) -> tuple[Vector, Vector]:
        """Bounds that send the ``chosen`` variables' probes to one side, away from a NaN."""
        x = self._x
        lower = np.full(x.size, -np.inf) if self._lower is None else self._lower
        upper = np.full(x.size, np.inf) if self._upper is None else self._upper
        if upward:
            return np.where(chosen & (x < upper), x, lower), upper
        return lower, np.where(chosen & (x > lower), x, upper)

    def _revise_precision(self, noise: float) -> None:
        memory, magnitude = self._memory, differences.magnitude(self._x, self._base, self._measures)
        if 10 * memory.precision * magnitude < noise < 1e-3 * magnitude:
            memory.precision, memory.precision_known = noise / magnitude, True
            memory.floor = np.minimum(memory.floor, np.where(self._x, np.abs(self._x), np.inf))
            memory.ceiling = np.full(self._x.size, np.inf)
            raise _CoarserThanThoughtError

    def _probe(self, places: Matrix, columns: Indices, entries: Vector, measures: Matrix) -> None:
        x, base, pattern, memory = self._x, self._base, self._pattern, self._memory
        groups, count = pattern.groups_of(columns)
        most = count if count <= 64 else max(64, BATCH_NUMBERS // x.size)
        if self._singly and memory.precision_known and self._singly(len(places) * min(count, most)):
            most = 1
        if count > most:
            for first in range(0, count, most):
                part = columns[(first <= groups) & (groups < first + most)]
                self._probe(places, part, entries, measures)
            return
        values = self._evaluate(differences.probe_points(x, places, columns, groups, count))
        if not memory.precision_known and memory.sees_single_precision(base, values):
            raise _CoarserThanThoughtError
        starts, rows = pattern.starts, pattern.rows
        differences.quotients(
            x, base, values, places, columns, groups, starts, rows, entries, measures
        )


def _first_steps(x: Vector, memory: StepMemory, central: bool) -> Vector:
    # The factor keeps steps from being powers of two, which can look like single precision.
    relative = memory.precision ** (1 / 3) if central else 1.01 * memory.precision**0.5
    return differences.clipped_steps(x, relative, memory.floor, memory.ceiling)


def first_probes(x: Vector, box: Box | None, memory: StepMemory, central: bool) -> Matrix:
    """The points with which dense :class:`Probes` begin, whatever the values at ``x``."""
    lower, upper = (None, None) if box is None else (box.lower, box.upper)
    free = counting(x.size) if box is None else np.flatnonzero(~box.fixed)
    places = differences.place_probes(
        x, _first_steps(x, memory, central), lower, upper, 1 + central
    )
    return differences.probe_points(x, places, free, counting(free.size), free.size)


def complex_step(
    imaginary: Callable[[Matrix], list[Vector]], x: Vector, box: Box | None, pattern: Pattern
) -> Vector | None:
    """Derivatives as Im f(x + ih) / h, with no subtraction to lose digits (Squire and Trapp 1998).

    ``imaginary`` takes complex points as pairs of real numbers. None if every variable is fixed.
    """
    columns = np.arange(x.size) if box is None else np.flatnonzero(~box.fixed)
    if not columns.size:
        return None
    origin = np.zeros(x.size)
    places = DOUBLE**2 * np.where(x, np.maximum(np.abs(x), 1e-200), 1.0)[np.newaxis]
    groups, count = pattern.groups_of(columns)
    points = x + 1j * differences.probe_points(origin, places, columns, groups, count)
    values = imaginary(points.view(np.float64))
    base = np.zeros(values[0].size)
    entries, measures = np.zeros(pattern.size(base.size, x.size)), np.zeros((3, x.size))
    starts, rows = pattern.starts, pattern.rows
    differences.quotients(
        origin, base, values, places, columns, groups, starts, rows, entries, measures
    )
    return entries


def second_differences(
    costs: Callable[[Matrix], Vector], x: Vector, box: Box | None, steps: Vector
) -> Matrix:
    """The Hessian from n² + n + 1 costs: the centre, two on each axis, two in each plane."""
    free = np.arange(x.size) if box is None else np.flatnonzero(~box.fixed)
    lower, upper = (None, None) if box is None else (box.lower, box.upper)
    places = differences.place_probes(x, steps, lower, upper, 2)[:, free]
    i, j = np.triu_indices(free.size)
    # Probe k moves variables first[k] and second[k], which are the same for one on an axis.
    first, second, side = np.tile(i, 2), np.tile(j, 2), np.repeat([0, 1], i.size)
    values, most = [], max(64, BATCH_NUMBERS // x.size)
    for start in range(0, side.size + 1, most):
        part = np.arange(start, min(start + most, side.size))
        points = np.tile(x, (min(most, side.size + 1 - start), 1))  # the centre comes last
        for moved in (first[part], second[part]):
            points[part - start, free[moved]] = places[side[part], moved]
        values.append(costs(points))
    found = np.concatenate(values)
    offsets = places - x[free]
    hessian = np.zeros((x.size, x.size))
    with np.errstate(all="ignore"):
        rises = (found[:-1] - found[-1]).reshape(2, -1)
        axes = rises[:, i == j]
        mixed = (rises - axes[:, i] - axes[:, j]) / (offsets[:, i] * offsets[:, j])
        # Extrapolated to a step of zero, which for probes on opposite sides is their mean.
        weight = offsets[1] / (offsets[1] - offsets[0])
        weights = np.minimum(weight[i], weight[j])
        entries = weights * mixed[0] + (1 - weights) * mixed[1]
        entries[i == j] = 2 * np.diff(axes / offsets, axis=0)[0] / (offsets[1] - offsets[0])
    hessian[free[i], free[j]] = hessian[free[j], free[i]] = entries
    return hessian
