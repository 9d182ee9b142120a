"""How far a feasible point may break each constraint, given the rounding of its terms."""

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.record import Record

#: The error that a constraint's value may have, as a share of its terms.
_ROUNDING = 64 * DOUBLE
#: Points this near each other, relative to the variables' sizes, have terms of the same size.
_NEAR = 0.1
#: Between points any nearer, a difference may be a jump or noise.
_TOO_NEAR = 1e-9


class ConstraintTolerance(Record):
    """Learns the size of each constraint's terms from the values that a run meets anyway.

    The terms are as large as Σ |x[j] ∂c/∂x[j]|. The change of c between two points, over the
    largest relative change of a variable, is at most that, so the tolerance errs on the small side.

    Attributes:
        terms: The largest such estimate near the point ``anchor``.
        last: The last point, and its values.
        sizes: The largest that each variable has been, up to 1. It stands in where one is near 0.
    """

    def __init__(self, x: Vector, values: Vector) -> None:
        self.anchor, self.terms = x.copy(), np.zeros(values.size)
        self.last = x.copy(), values.copy()
        self.sizes = np.minimum(np.abs(x), 1.0)

    @np.errstate(all="ignore")
    def observe(self, points: Matrix, values: Matrix) -> None:
        """Learn from the values at some points, each beside the one before."""
        self.sizes = np.maximum(self.sizes, np.minimum(np.abs(points).max(axis=0), 1.0))
        distances = self._distances(points, np.vstack([self.last[0], points[:-1]]))
        changes = np.abs(values - np.vstack([self.last[1], values[:-1]]))
        self.last = points[-1].copy(), values[-1].copy()
        usable = (distances > _TOO_NEAR) & (distances < _NEAR) & np.isfinite(changes).all(axis=1)
        if not usable.any():
            return
        if not self._is_near(points[usable]).any():
            self.anchor, self.terms = points[usable][-1].copy(), np.zeros(self.terms.size)
        usable &= self._is_near(points)
        estimates = changes[usable] / distances[usable, np.newaxis]
        self.terms = np.maximum(self.terms, estimates.max(axis=0))

    def at(self, points: Matrix) -> Matrix:
        """The tolerance of each constraint at each point."""
        rounding = np.where(self._is_near(points)[:, np.newaxis], _ROUNDING * self.terms, 0.0)
        return np.maximum(rounding, FEASIBILITY_TOLERANCE)

    def _is_near(self, points: Matrix) -> Mask:
        return self._distances(points, self.anchor) < 2 * _NEAR

    @np.errstate(all="ignore")
    def _distances(self, points: Matrix, others: Matrix) -> Vector:
        sizes = np.maximum(np.maximum(np.abs(points), self.sizes), 1e-300)
        return (np.abs(points - others) / sizes).max(axis=1)


def are_met(values: ConstraintValues, tolerances: Matrix, strictly: bool) -> Mask:
    """Which points meet every constraint. ``strictly`` allows the inequalities no tolerance."""
    met = np.hstack([values.inequalities, np.abs(values.equalities)]) <= tolerances
    if strictly:
        met[:, : values.inequalities.shape[1]] = values.inequalities <= 0
    return np.asarray(met.all(axis=1))
