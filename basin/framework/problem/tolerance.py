"""How far a feasible point may break each constraint, given the rounding of its terms."""

import numpy as np

from basin._core.space.term_sizes import learn_terms, tolerances_at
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

    def observe(self, points: Matrix, values: Matrix) -> None:
        """Learn from the values at some points, each beside the one before."""
        points, values = _after(self.last[0], points), _after(self.last[1], values)
        self.last = points[-1].copy(), values[-1].copy()
        learn_terms(points, values, self.sizes, self.anchor, self.terms, _TOO_NEAR, _NEAR)

    def at(self, points: Matrix) -> Matrix:
        """The tolerance of each constraint at each point."""
        points, errors = np.ascontiguousarray(points), _ROUNDING * self.terms
        return tolerances_at(points, self.sizes, self.anchor, errors, _NEAR, FEASIBILITY_TOLERANCE)


def _after(first: Vector, rows: Matrix) -> Matrix:
    return np.ascontiguousarray(np.concatenate([first[np.newaxis], rows]))


def are_met(values: ConstraintValues, tolerances: Matrix, strictly: bool) -> Mask:
    """Which points meet every constraint. ``strictly`` allows the inequalities no tolerance."""
    met = np.concatenate([values.inequalities, np.abs(values.equalities)], axis=1) <= tolerances
    if strictly:
        met[:, : values.inequalities.shape[1]] = values.inequalities <= 0
    return np.asarray(met.all(axis=1))
