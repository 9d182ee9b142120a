"""The feasible points around the end of a constrained run, in coordinates that a survey can use."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.stencil import sizes_at
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.problem.tolerance import are_met
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.constrained.reduced import ReducedSpace
from basin.solvers.interpolation.first_points import Evaluated, evaluate

#: A probe is on the constraints if it misses them by this share of its squared distance, since
#: that changes the curvature that it shows by no more.
_NEAR_ENOUGH = 1e-4
_MOST_CORRECTIONS = 10


class Surface(ReducedSpace):
    """A reduced space for constraints that cost an evaluation wherever they are called.

    So a point is corrected only as far as its probe needs, which is once if the constraints are
    smooth and not at all if they are linear, and all points of a batch are corrected together.

    Attributes:
        met_rejection: Whether the user's functions have rejected a point.
    """

    def __init__(self, problem: Problem, at: Evaluated, jacobian: Matrix, start: Vector) -> None:
        x, (_, g, h) = at.points[0], np.split(at.values[0], [1, 1 + at.inequalities])
        sample = Sample(x, g, h)
        sample.jacobian = jacobian
        merit = MeritProblem(problem, Penalty(), Samples(), EvaluationLog())
        super().__init__(merit, sample, start)
        self._problem, self._sizes, self.met_rejection = problem, sizes_at(x, start), False
        self._inverse = np.linalg.inv(self._jacobian[:, self.basic])

    def costs(self, rows: Matrix, probe: bool) -> Vector:
        """The cost at each row of coordinates, and NaN where there is no feasible point."""
        basic, x = self.basic, self._sample.x
        points = rows.copy()
        points[:, basic] = x[basic]
        with np.errstate(all="ignore"):
            errors = np.array([self._errors(self._sample, u) for u in rows])
            errors += (points - x) @ self._jacobian.T
            distances = np.abs((rows - self.origin) / self._sizes).max(axis=1)
        allowed = np.maximum(_NEAR_ENOUGH * distances**2, 4 * DOUBLE)
        inverses = np.tile(self._inverse, (len(rows), 1, 1))
        costs, least = np.full(len(rows), math.nan), np.full(len(rows), math.inf)
        pending = np.arange(len(rows))
        for turn in range(_MOST_CORRECTIONS):
            before, errors_before = points[:, basic], errors.copy()
            with np.errstate(all="ignore"):
                points[:, basic] -= np.einsum("kij,kj->ki", inverses, errors)
                points = self._bounds.clip(points)
            pending = pending[np.isfinite(points[pending]).all(axis=1)]
            if not pending.size:
                break
            found = evaluate(self._problem, points[pending], probe)
            usable = found.are_finite
            self.met_rejection |= not usable.all()
            if not usable.any():
                break
            pending, values = pending[usable], found.values[usable]
            with np.errstate(all="ignore"):
                errors[pending] = values[:, 1 + self.rows] / self._units + rows[pending][:, basic]
                sizes = np.abs(errors[pending]).max(axis=1, initial=0.0)
                are_feasible = self._are_feasible(points[pending], values)
                taken = are_feasible & (sizes < least[pending])
                costs[pending[taken]] = values[taken, 0]
                is_done = (sizes <= allowed[pending]) & (are_feasible | (sizes <= 4 * DOUBLE))
                is_stuck = ~(sizes < 0.7 * least[pending])
                least[pending] = np.minimum(sizes, least[pending])
                pending = pending[~is_done & ~is_stuck]
                for k in pending if turn else ():  # Broyden's update, for long moves
                    step = points[k, basic] - before[k]
                    image = inverses[k] @ (errors[k] - errors_before[k])
                    if least[k] > 1e-10:
                        inverses[k] += np.outer(step - image, step @ inverses[k]) / (step @ image)
        return np.where(least <= np.maximum(allowed, 1e-7), costs, math.nan)

    def _are_feasible(self, points: Matrix, values: Matrix):
        split = 1 + self._sample.g.size
        constraints = ConstraintValues(values[:, 1:split], values[:, split:])
        return are_met(constraints, self._problem.log.best.tolerances(points, constraints), False)
