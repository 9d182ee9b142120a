"""The evaluated points that a model is made from."""

import numpy as np

from basin._typing import Indices, Mask, Matrix, Vector
from basin.framework.record import Record


class Archive(Record):
    """At most ``room`` points. Beyond that, those farthest from the best are forgotten.

    Attributes:
        points: Their coordinates, in which a step is as long in each variable.
        costs: Their costs, with ``inf`` for a rejected point.
        constraints: A row for each: first the ``inequalities``, and then the equalities.
        best: The row of the least violation and, among those, of the least cost.
    """

    def __init__(self, n: int, room: int) -> None:
        self.room, self.best, self.inequalities = room, 0, 0
        self.points, self.costs, self.constraints = np.empty((0, n)), np.empty(0), np.empty((0, 0))

    def __len__(self) -> int:
        return self.costs.size

    @property
    def accepted(self) -> Mask:
        """Which points have a value."""
        return self.costs < np.inf

    def add(self, points: Matrix, costs: Vector, constraints: Matrix, slack: float) -> bool:
        """Take in points, and say whether one of them is the best.

        An equality counts as met within ``slack`` times its typical size.
        """
        count, width = len(self), max(constraints.shape[1], self.constraints.shape[1])
        # How many constraints there are is unknown while every point has been rejected.
        parts = [np.resize(part, (len(part), width)) for part in (self.constraints, constraints)]
        self.points, self.costs = np.vstack([self.points, points]), np.append(self.costs, costs)
        self.constraints = np.vstack(parts)
        violations = self.violations(self.scaled_constraints(), slack)
        self.best = int(np.lexsort((self.costs, np.where(self.accepted, violations, np.inf)))[0])
        is_new = self.best >= count and bool(self.accepted[self.best])
        if len(self) > self.room:
            kept = self.nearest(np.arange(len(self)), self.room)
            self.points, self.costs = self.points[kept], self.costs[kept]
            self.constraints, self.best = self.constraints[kept], 0
        return is_new

    def nearest(self, rows: Indices, most: int) -> Indices:
        """Up to ``most`` of these rows, from the best point outward."""
        squares = ((self.points[rows] - self.points[self.best]) ** 2).sum(axis=1)
        return rows[np.lexsort((rows != self.best, squares))[:most]]

    def scaled_constraints(self) -> Matrix:
        """The constraints in units of their median sizes, and compressed far beyond those."""
        if not (self.constraints.size and self.accepted.any()):
            return self.constraints
        sizes = np.abs(self.constraints[self.accepted])
        units = np.median(sizes, axis=0)
        units = np.where(units > 0, units, np.maximum(sizes.max(axis=0), 1e-300))
        with np.errstate(over="ignore"):
            return 10 * np.arcsinh(np.clip(0.1 * self.constraints / units, -1e300, 1e300))

    def violations(self, scaled: Matrix, slack: float) -> Vector:
        """The sum of each row's violations."""
        inequalities, equalities = np.hsplit(scaled, [self.inequalities])
        excess = np.hstack([inequalities, np.abs(equalities) - slack])
        return np.maximum(excess, 0.0).sum(axis=1)
