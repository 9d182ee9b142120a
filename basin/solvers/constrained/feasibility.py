"""Looks for a point that meets the constraints, without calling the objective."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.criteria import GradientTolerance, MaxIter
from basin.framework.evidence.stencil import sizes_at
from basin.framework.iteration import advance
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.constrained.reduced import MARGIN, MOST_DENSE, dense_jacobian
from basin.solvers.local.lbfgs import Lbfgs, LbfgsState

_ROUNDS = 12
_STARTS = 5
_NEWTON_STEPS = 20


class SoftMaximum(Penalty):
    """t log(1 + Σ exp(c / t)), which tends to the largest violation as the temperature t falls.

    Each equality counts as two inequalities or, without ``equalities``, not at all.
    """

    with_cost = False

    def __init__(self, equalities: bool) -> None:
        self.equalities = equalities
        self.temperature = 1.0

    def sides(self, g: Vector, h: Vector) -> Vector:
        """The values that have to be at most 0."""
        return np.concatenate([g, h, -h]) if self.equalities else g

    def value(self, g: Matrix, h: Matrix) -> float:
        exponents = self.sides(g, h) / self.temperature
        return self.temperature * float(np.logaddexp.reduce(exponents, initial=0.0))

    def slopes(self, g: Vector, h: Vector) -> Vector:
        shares = np.exp((self.sides(g, h) - self.value(g, h)) / self.temperature)
        if not self.equalities:
            return np.concatenate([shares, np.zeros(h.size)])
        of_g, above, below = np.split(shares, [g.size, g.size + h.size])
        return np.concatenate([of_g, above - below])


def least_violation(merit: MeritProblem, start: Sample, equalities: bool) -> Sample:
    """The first point found inside all constraints, or else the one that breaks them least.

    If no step helps at ``start``, as where a constraint's gradient vanishes, it starts elsewhere.
    """

    def worst(sample: Sample) -> float:
        value = SoftMaximum(equalities).sides(sample.g, sample.h).max(initial=-math.inf)
        return math.inf if math.isnan(value) else float(value)

    best = start
    for attempt in range(_STARTS if 0 <= worst(start) < math.inf else 0):
        begun = merit.measure(elsewhere(start.x, attempt, merit.box)) if attempt else start
        found = _descend(merit.outer, begun, equalities)
        if equalities or worst(found) >= 0:
            found = min(found, project(merit, found, equalities), key=worst)
        best = min(best, found, key=worst)
        if merit.is_feasible(best) if equalities else worst(best) < 0:
            break
    return best


@np.errstate(all="ignore")
def project(merit: MeritProblem, sample: Sample, equalities: bool = True) -> Sample:
    """The point nearby that meets the constraints to rounding, by Newton's shortest steps."""
    n, box = sample.x.size, merit.box or Box(-math.inf, math.inf, sample.x.size)
    is_equality = np.arange(sample.g.size + sample.h.size) >= sample.g.size
    rows, sizes = is_equality & equalities, sizes_at(sample.x, sample.x)
    for _ in range(_NEWTON_STEPS if n <= MOST_DENSE else 0):
        values, x = np.concatenate([sample.g, sample.h]), sample.x
        if not np.isfinite(values).all() or (equalities and merit.is_feasible(sample)):
            break
        rows |= ~is_equality & (values >= 0)
        jacobian = dense_jacobian(merit, sample)[rows] * sizes
        units = np.maximum(np.abs(jacobian).max(axis=1), 1e-300)
        errors = values[rows] / units + MARGIN * ~is_equality[rows]
        if not (errors.size and np.abs(errors).max() < 1e3):
            break
        free = ~box.fixed
        for _ in range(2):  # again, without the variables that it would push through a bound
            step = (
                -sizes * np.linalg.lstsq(jacobian / units[:, np.newaxis] * free, errors, 1e-10)[0]
            )
            free &= (box.clip(x + step) != x) | (step == 0)
        sample = merit.measure(box.clip(x + step))
    return sample


def elsewhere(x: Vector, attempt: int, box: Box | None) -> Vector:
    """A point about as far from ``x`` as that is large, on the other side every other time."""
    pattern = np.sin((np.arange(1.0, x.size + 1) + 7 * ((attempt + 1) // 2)) ** 2)
    moved = x + (-1) ** attempt * 2 * pattern * np.maximum(np.abs(x), 1.0)
    return moved if box is None else box.clip(moved)


def _descend(problem: Problem, start: Sample, equalities: bool) -> Sample:
    """Lower the largest violation from one start."""
    penalty, samples, solver = SoftMaximum(equalities), Samples(), Lbfgs()
    samples.current = best = start
    least = float(penalty.sides(start.g, start.h).max(initial=-math.inf))
    if not 0 <= least < math.inf:
        return start
    penalty.temperature = 0.1 * max(least, 1e-2)
    for _ in range(_ROUNDS):
        merit, state = MeritProblem(problem, penalty, samples, EvaluationLog()), LbfgsState(best.x)
        state.is_final = False
        criteria, stop = [GradientTolerance(1e-6, 1e-6), MaxIter(200)], None
        while not stop:
            stop = advance(merit, solver, state, criteria)
            samples.current = sample = merit.sample(state.param)
            if (worst := float(penalty.sides(sample.g, sample.h).max())) < least:
                best, least = sample, worst
            if least < (FEASIBILITY_TOLERANCE if equalities else 0.0):
                return best
        if penalty.temperature < 1e-5 * least:
            break
        penalty.temperature *= 0.1
    return best


#: The result adds the least violation, which is that of its ``x``.
INFEASIBLE = Stop(
    TerminationReason.INFEASIBLE,
    "the constraints seem infeasible: no step lowers the violation, from any of several starts, so "
    "check them, or start nearer to a point that meets them",
)
