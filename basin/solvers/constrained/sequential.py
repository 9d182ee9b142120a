"""The loop that the augmented Lagrangian and the barrier method share.

It is algorithm 4.1 of Birgin and Martínez, Practical Augmented Lagrangian Methods for Constrained
Optimization (2014). One iteration here is one of the inner solver, so that callbacks, time limits
and checkpoints need not wait for a whole subproblem.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from basin import _checks
from basin._core.local.steps import largest
from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.iteration import advance
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.ending import (
    CONVERGED,
    best_sample,
    conclude,
    end_at,
    unfinished,
    unsolved,
    unusable,
)
from basin.solvers.constrained.feasibility import INFEASIBLE, least_violation
from basin.solvers.constrained.merit import MeritProblem, Sample, row_sizes
from basin.solvers.constrained.penalties import Lagrangian
from basin.solvers.constrained.reduced import MOST_DENSE
from basin.solvers.constrained.secant_hessian import SecantHessian
from basin.solvers.constrained.state import ConstrainedState
from basin.solvers.local.descent import TOL_GRAD, GradientSolver
from basin.solvers.local.divergence import ITERATION_LIMIT
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.inner import InnerSolver
from basin.solvers.local.trust_region import TrustRegionState

#: The weights grow unless a subproblem cuts the residual to this share.
_PROGRESS = 0.1
_MOST_GROWTH = 1e24
_MOST_SUBPROBLEMS = 100
_MOST_INNER_ITERATIONS = 2000
#: With no feasible point yet, so many steps that do not lower the violation start a search for one.
_PATIENCE = 30


class SequentialMethod(Solver[ConstrainedState]):
    """Minimises the cost plus a penalty, tightens the penalty, and repeats."""

    state_type = ConstrainedState
    handles_bounds = True
    handles_constraints = True

    def __init__(
        self,
        inner: Solver[Any] | None,
        inner_state: Callable[[Vector], State] | None,
        penalty: float,
        tol_grad: float | None,
    ) -> None:
        self.inner = InnerSolver(inner, inner_state)
        self.penalty = _checks.positive("penalty", penalty)
        self.tol_grad = None if tol_grad is None else _checks.tolerance("tol_grad", tol_grad)
        self._uses_gradient = isinstance(self.inner.solver, GradientSolver)
        if tol_grad is not None and not self._uses_gradient:
            raise ValueError("tol_grad needs an inner solver that uses the gradient")

    @abstractmethod
    def first_penalty(self, weights: Vector, state: ConstrainedState) -> Lagrangian:
        """The penalty of the first subproblem, given a weight for each constraint."""

    def enter(self, merit: MeritProblem, start: Sample) -> Sample | Stop:
        """The point from which the first subproblem starts."""
        return start

    def tighten(self, state: ConstrainedState) -> bool:
        """Change what else the penalty has. Tell whether there was anything left to change."""
        return False

    def validate(self, problem: Problem, state: ConstrainedState) -> None:
        super().validate(problem, state)
        self.inner.validate(_merit(problem, state), state.param)

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(ITERATION_LIMIT)]

    def init(self, problem: Problem, state: ConstrainedState) -> Stop | None:
        merit = _merit(problem, state)
        state.start, state.samples.current = state.param, merit.sample(state.param)
        return self._begin(merit, state, state.samples.current)

    def _begin(self, merit: MeritProblem, state: ConstrainedState, sample: Sample) -> Stop | None:
        """Set up the first subproblem, with weights that suit this point."""
        start = self.enter(merit, sample)
        if isinstance(start, Stop):
            return start
        state.anchor = state.samples.current = start
        state.param, state.cost = start.x, merit.cost_of(start)
        if not math.isfinite(state.cost + start.violation):
            return unusable(start)

        # Cost and constraints are measured in units in which their slopes are about 1.
        slope, slopes = abs(state.cost), np.abs(np.concatenate([start.g, start.h]))
        if self._uses_gradient:
            slope, slopes = largest(merit.gradient_of(start)), row_sizes(merit.jacobian_of(start))
        if math.isnan(state.cost_unit):
            state.divergence_guard.first_cost = state.cost
        else:
            state.restarts, state.samples.secants = state.restarts + 1, SecantHessian()
        state.cost_unit, state.ending, state.residual = slope if slope > 0 else 1.0, None, math.inf
        state.setbacks = state.failures = 0
        weights = self.penalty * state.cost_unit / np.clip(np.nan_to_num(slopes), 1.0, 1e50) ** 2
        state.penalty = self.first_penalty(weights, state)
        state.tolerance = max(0.1 * state.cost_unit * bool(slopes.size), self._final(state))
        state.leash = 100 * max(1.0, start.violation, float(slopes.max(initial=0.0)))
        state.inner = self.inner.state_at(start.x)
        return None

    def next_iter(self, problem: Problem, state: ConstrainedState) -> Stop | None:
        if math.isnan(state.cost_unit):  # an earlier run could not even start
            return self.init(problem, state)
        merit, inner = _merit(problem, state), state.inner
        if state.ending is not None:
            outcome = conclude(merit, state, state.ending)
            return self._begin(merit, state, outcome) if isinstance(outcome, Sample) else outcome
        verdict = advance(merit, self.inner.solver, inner, self._inner_criteria(state))
        state.seed = inner.seed
        x = inner.param if self._uses_gradient else inner.best_param
        sample = merit.sample(x) if verdict else state.samples.find(x)
        if sample is None:
            return None
        if sample.violation > max(state.leash, FEASIBILITY_TOLERANCE * largest(x)):
            return self._retreat(merit, state)
        if sample is not state.samples.current:
            state.move_to(sample.x, merit.cost_of(sample))
            state.samples.current = sample
            if stop := state.divergence_guard.passed(sample.x, state.cost):
                return stop
        if sample.violation < 0.99 * state.least_violation or problem.log.best.feasible:
            state.least_violation, state.idle_steps = sample.violation, 0
        elif (idle_steps := state.idle_steps + 1) < _PATIENCE:
            state.idle_steps = idle_steps
        else:
            return self._restore(merit, state, sample)
        return self._next_subproblem(merit, state, sample, verdict) if verdict else None

    def _next_subproblem(
        self, merit: MeritProblem, state: ConstrainedState, sample: Sample, verdict: Stop
    ) -> Stop | None:
        penalty, solved = state.penalty, _is_solved(state, sample, verdict)
        if verdict.reason in (TerminationReason.UNBOUNDED, TerminationReason.NO_FINITE_VALUE):
            return verdict
        residuals = np.abs(penalty.residuals(sample.g, sample.h))
        residual = largest(residuals)
        slow = residual > _PROGRESS * state.residual
        feasible = (
            residuals <= _tolerances(merit, sample, residuals.size) * (1.0 if slow else 0.1)
        ).all()
        final = state.tolerance <= self._final(state) or not self._uses_gradient
        tightened = self.tighten(state)
        if feasible and final and not tightened:
            if solved:
                return end_at(merit, state, sample, CONVERGED)
            state.failures += 1
            if state.failures > 2:
                return end_at(merit, state, sample, unsolved(state))

        state.setbacks = state.setbacks + 1 if residual > 0.9 * state.residual else 0
        if not feasible and _is_hopeless(state, sample):
            return self._restore(merit, state, sample)
        if state.subproblems >= _MOST_SUBPROBLEMS:
            return end_at(merit, state, sample, unfinished(state))
        penalty.update(sample.g, sample.h)
        if slow and not feasible:
            penalty.stiffen()
        state.residual, state.subproblems = residual, state.subproblems + 1
        state.tolerance = max(0.1 * state.tolerance, self._final(state))
        self._restart(state, sample, warm=solved)
        return None

    def _retreat(self, merit: MeritProblem, state: ConstrainedState) -> Stop | None:
        """Go back with stiffer weights, since these do not hold the subproblem's minimum near."""
        if state.penalty.growth >= _MOST_GROWTH:
            return self._restore(merit, state, state.anchor)
        state.penalty.stiffen()
        self._restart(state, state.anchor, warm=False)
        return None

    def _restore(self, merit: MeritProblem, state: ConstrainedState, sample: Sample) -> Stop | None:
        """Seek feasibility alone, and begin afresh from the best feasible point."""
        best = state.evaluation_log.best
        if not best.feasible:
            nearest = least_violation(merit, sample, equalities=True)
            if sample.violation > nearest.violation and state.penalty.admits(nearest.g):
                merit.cost_of(nearest)
        if not best.feasible:
            return INFEASIBLE
        if state.restarts:
            return end_at(merit, state, sample, unfinished(state))
        return self._begin(merit, state, best_sample(merit, state))

    def _restart(self, state: ConstrainedState, start: Sample, warm: bool) -> None:
        state.anchor = state.samples.current = start
        if warm and isinstance(state.inner, GradientState):
            state.inner.reopen()
            state.inner.evaluation_log = EvaluationLog()
        else:
            state.inner = self.inner.state_at(start.x)

    def _final(self, state: ConstrainedState) -> float:
        """The tolerance on the gradient of the Lagrangian."""
        return TOL_GRAD * min(1.0, state.cost_unit) if self.tol_grad is None else self.tol_grad

    def _inner_criteria(self, state: ConstrainedState) -> list[Criterion]:
        solver = self.inner.solver
        if not isinstance(solver, GradientSolver):
            return self.inner.criteria
        # The reduction makes it move even when the multipliers have changed very little.
        return [solver.gradient_test(state.tolerance, 0.1), MaxIter(_MOST_INNER_ITERATIONS)]


def _merit(problem: Problem, state: ConstrainedState) -> MeritProblem:
    return MeritProblem(problem, state.penalty, state.samples, state.inner.evaluation_log)


def _tolerances(merit: MeritProblem, sample: Sample, count: int) -> Vector:
    """How near the subproblems must come to the last ``count`` constraints."""
    tolerances = merit.tolerances(sample)
    if sample.jacobian is not None and sample.x.size <= MOST_DENSE:
        # No penalty reaches the last digits of large terms. A projection does, at the end.
        tolerances = np.maximum(tolerances, 1e-10 * (abs(sample.jacobian) @ np.abs(sample.x)))
    return tolerances[tolerances.size - count :]


def _is_hopeless(state: ConstrainedState, sample: Sample) -> bool:
    """Whether the violation stays, with no feasible point known or a penalty that outweighs all."""
    penalty = state.penalty
    stake = abs(state.cost - state.divergence_guard.first_cost) + state.cost_unit
    outweighs = penalty.value(sample.g, sample.h) > 1e4 * stake
    outweighs |= not state.evaluation_log.best.feasible
    return (state.setbacks >= 3 and outweighs) or penalty.growth >= _MOST_GROWTH


def _is_solved(state: ConstrainedState, sample: Sample, verdict: Stop) -> bool:
    """A steep penalty blurs the inner solver's reading of a stall, so the gradient has a say."""
    stalls = (TerminationReason.SOLVER_CONVERGED, TerminationReason.SOLVER_FAILED)
    if verdict.reason not in stalls or not isinstance(state.inner, GradientState):
        return verdict.reason.is_success
    left, pull = state.inner.gradient_norm, largest(state.inner.gradient)
    if sample.gradient is not None:
        pull = largest(sample.gradient)
    if verdict.reason is TerminationReason.SOLVER_FAILED:
        return left <= 0.01 * pull
    if isinstance(state.inner, TrustRegionState):  # its model knows the steepness
        return True
    return left <= max(0.2 * pull, 0.01 * state.cost_unit, TOL_GRAD * max(1.0, abs(state.cost)))
