"""The points that an interpolation begins with: one along each axis, at a distance that suits."""

import math

import numpy as np

from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.solvers.least_squares.doubt import sizes_of

#: The first distance, as a share of each variable's size.
_FIRST = 0.1
#: A point is taken again, closer, if the residuals change by this many times their size,
_WILD = 1e3
#: and farther if they change by less than this share of it, and the variable is below 1.
_FAINT = 1e-6
_MOST_ATTEMPTS = 7


class Axes(Record):
    """The search for a usable point along each axis through ``x``.

    Attributes:
        sizes: The variables' typical sizes: their magnitudes, or 1 where those say nothing.
        largest: The limit of each size, which is half its box, and 1 for a logarithm.
        steps: The step to try along each axis that has no point yet.
        slopes: The norm of the residuals' change over each step that was usable, by its length.
    """

    def __init__(self, problem: Problem, x: Vector, start: Vector) -> None:
        self.x, self.attempts, box = x, 0, problem.box
        self.largest = np.full(x.size, np.inf)
        if box is not None:
            self.largest[~box.fixed] = (0.5 * box.upper - 0.5 * box.lower)[~box.fixed]
        self.sizes = sizes = sizes_of(x, start)
        if (log_scale := problem.log.space.log_scale) is not None:
            sizes[log_scale.columns] = 1.0
            self.largest[log_scale.columns] = np.minimum(self.largest[log_scale.columns], 1.0)
        np.minimum(sizes, self.largest, out=sizes)
        free = range(x.size) if box is None else np.flatnonzero(~box.fixed).tolist()
        # Away from zero, where a model's domain is most likely to end.
        self.steps = {j: _FIRST * sizes.item(j) * (-1 if x[j] < 0 else 1) for j in free}
        self.slopes = np.zeros(x.size)

    @property
    def has_failed(self) -> bool:
        """Whether some axis is not worth another attempt."""
        return self.attempts >= _MOST_ATTEMPTS and bool(self.steps)

    def points(self, box: Box | None) -> list[Vector]:
        """The points to try. Where a bound leaves more room on the other side, they go there."""
        points = []
        for j, step in self.steps.items():
            places = [self.x.item(j) + step, self.x.item(j) - step]
            if box is not None:
                room = 0.9 * (box.lower[j] - self.x[j]), 0.9 * (box.upper[j] - self.x[j])
                places = [self.x[j] + min(max(side, room[0]), room[1]) for side in (step, -step)]
                places.sort(key=lambda place: abs(place - self.x[j]) < 0.5 * abs(step))
            points.append(np.where(np.arange(self.x.size) == j, places[0], self.x))
        return points

    @np.errstate(all="ignore")
    def usable(
        self, residual: Vector, noise: float, points: list[Vector], values: list[Vector]
    ) -> list[int]:
        """The rows of the points that will do, given the ``residual`` at ``x``.

        The other axes get new steps.
        """
        misfit, rows, tried = float(np.linalg.norm(residual)), [], self.steps
        self.steps, self.attempts = {}, self.attempts + 1
        for row, (j, step) in enumerate(tried.items()):
            change = float(np.linalg.norm(values[row] - residual))
            if not change < np.inf or points[row][j] == self.x[j]:
                self.steps[j] = -step if self.attempts % 2 else 0.03 * step
            elif change > _WILD * misfit and self.attempts < 3:
                self.steps[j] = step * max(10 * misfit / change, 0.01)
            elif change <= _FAINT * misfit + 3 * noise and self.attempts == 1 and abs(step) < 0.01:
                self.sizes[j] = size = min(1.0, self.largest.item(j))
                self.steps[j] = math.copysign(_FIRST * size, step)
            else:
                self.slopes[j] = change / abs(points[row][j] - self.x[j])
                rows.append(row)
        return rows
