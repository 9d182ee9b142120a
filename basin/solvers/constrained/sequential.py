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
from numpy.typing import ArrayLike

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
from basin.solvers.constrained.feasibility import infeasible, least_violation
from basin.solvers.constrained.merit import MeritProblem, Sample, Samples, row_sizes
from basin.solvers.constrained.penalties import Lagrangian
from basin.solvers.local.descent import TOL_GRAD, GradientSolver, GradientState
from basin.solvers.local.divergence import ITERATION_LIMIT, DivergenceGuard
from basin.solvers.local.inner import InnerSolver
from basin.solvers.local.trust_region import TrustRegionState

#: The weights grow unless a subproblem cuts the residual to this share.
_PROGRESS = 0.1
_MOST_GROWTH = 1e24
_MOST_SUBPROBLEMS = 100
_MOST_INNER_ITERATIONS = 2000


class ConstrainedState(State):
    """Where an :class:`AugmentedLagrangianMethod` or a :class:`BarrierMethod` stands.

    It starts from the point ``param``, which need not be feasible.

    Attributes:
        inner: The inner solver's state on the present subproblem.
        subproblems: How many have been solved.
    """

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.inner = State(self.param)
        self.penalty = Lagrangian(np.zeros(0), 0)
        self.samples = Samples()
        self.anchor = Sample(self.param, np.zeros(0), np.zeros(0))  # the subproblem's start
        self.subproblems = self.setbacks = self.failures = 0
        self.cost_unit = self.tolerance = self.leash = math.nan
        self.residual = math.inf
        # Farther out, rounding hides whether a point keeps to the constraints.
        self.divergence_guard = DivergenceGuard(self.param, 1e14)

    def details(self) -> dict[str, Any]:
        violation = (self.samples.current or self.anchor).violation
        return {"violation": violation, "subproblems": self.subproblems}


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
        state.samples.current = merit.sample(state.param)
        start = self.enter(merit, state.samples.current)
        if isinstance(start, Stop):
            return start
        state.anchor = state.samples.current = start
        state.param, state.cost = start.x, merit.cost_of(start)
        if not math.isfinite(state.cost + start.violation):
            return _unusable(start)

        # Cost and constraints are measured in units in which their slopes are about 1.
        slope, slopes = abs(state.cost), np.abs(np.concatenate([start.g, start.h]))
        if self._uses_gradient:
            slope, slopes = largest(merit.gradient_of(start)), row_sizes(merit.jacobian_of(start))
        state.divergence_guard.first_cost, state.cost_unit = state.cost, slope if slope > 0 else 1.0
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
        verdict = advance(merit, self.inner.solver, inner, self._inner_criteria(state))
        state.seed = inner.seed
        x = inner.param if self._uses_gradient else inner.best_param
        sample = merit.sample(x) if verdict else state.samples.find(x)
        if sample is None:
            return None
        if sample.violation > max(state.leash, FEASIBILITY_TOLERANCE * largest(x)):
            return self._retreat(state)
        if sample is not state.samples.current:
            state.move_to(sample.x, merit.cost_of(sample))
            state.samples.current = sample
            if stop := state.divergence_guard.passed(sample.x, state.cost):
                return stop
        return self._next_subproblem(merit, state, sample, verdict) if verdict else None

    def _next_subproblem(
        self, merit: MeritProblem, state: ConstrainedState, sample: Sample, verdict: Stop
    ) -> Stop | None:
        penalty, solved = state.penalty, _is_solved(state, sample, verdict)
        if verdict.reason in (TerminationReason.UNBOUNDED, TerminationReason.NO_FINITE_VALUE):
            return verdict
        residual = largest(penalty.residuals(sample.g, sample.h))
        slow = residual > _PROGRESS * state.residual
        feasible = residual <= FEASIBILITY_TOLERANCE * (1.0 if slow else 0.1)
        final = state.tolerance <= self._final(state) or not self._uses_gradient
        tightened = self.tighten(state)
        if feasible and final and not tightened:
            if solved:
                return _converged(state, sample, verdict)
            state.failures += 1
            if state.failures > 2:
                return _unsolved(state) if verdict.reason.is_success else verdict

        state.setbacks = state.setbacks + 1 if residual > 0.9 * state.residual else 0
        if not feasible and _is_hopeless(state, sample):
            return self._restore(merit, state, sample)
        if state.subproblems >= _MOST_SUBPROBLEMS:
            return _unfinished(state, residual)
        penalty.update(sample.g, sample.h)
        if slow and not feasible:
            penalty.stiffen()
        state.residual, state.subproblems = residual, state.subproblems + 1
        state.tolerance = max(0.1 * state.tolerance, self._final(state))
        self._restart(state, sample, warm=solved)
        return None

    def _retreat(self, state: ConstrainedState) -> Stop | None:
        """Go back with stiffer weights, since these do not hold the subproblem's minimum near."""
        if state.penalty.growth >= _MOST_GROWTH:
            return _unfinished(state, state.residual)
        state.penalty.stiffen()
        self._restart(state, state.anchor, warm=False)
        return None

    def _restore(self, merit: MeritProblem, state: ConstrainedState, sample: Sample) -> Stop | None:
        """Seek feasibility alone, and begin afresh if the first such search finds it."""
        nearest = least_violation(merit.outer, sample, equalities=True)
        if sample.violation > nearest.violation:
            merit.cost_of(nearest)
        best = state.evaluation_log.best
        if not best.feasible:
            return infeasible(nearest)
        if state.failures:
            return _unfinished(state, sample.violation)
        assert best.x is not None
        state.failures, state.setbacks, state.residual = 1, 0, math.inf
        state.penalty.multipliers = np.zeros(state.penalty.multipliers.size)
        self._restart(state, merit.sample(best.x), warm=False)
        return None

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


def _is_hopeless(state: ConstrainedState, sample: Sample) -> bool:
    """Whether the violation stays, though the cost has ceased to count beside its penalty."""
    penalty = state.penalty
    stake = abs(state.cost - state.divergence_guard.first_cost) + state.cost_unit
    outweighs = penalty.value(sample.g, sample.h) > 1e4 * stake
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


def _unsolved(state: ConstrainedState) -> Stop:
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"after {state.subproblems} subproblems the penalty is too steep for the inner solver: "
        "rescale the variables, or choose the trust region as inner",
    )


def _converged(state: ConstrainedState, sample: Sample, verdict: Stop) -> Stop:
    finding = verdict.message
    if isinstance(state.inner, GradientState):
        finding = f"the gradient of the Lagrangian is {state.inner.gradient_norm:.3g}"
    return Stop(
        TerminationReason.SOLVER_CONVERGED,
        f"the violation is {sample.violation:.3g}, within the tolerance "
        f"{FEASIBILITY_TOLERANCE:g}, and {finding}",
    )


def _unfinished(state: ConstrainedState, residual: float) -> Stop:
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"after {state.subproblems} subproblems the constraints' residual is {residual:.3g}, "
        f"against a tolerance of {FEASIBILITY_TOLERANCE:g}: rescale them, or start elsewhere",
    )


def _unusable(start: Sample) -> Stop:
    if start.cost == -math.inf:
        return Stop(TerminationReason.UNBOUNDED, "the objective returned -inf")
    culprit = "the objective" if math.isfinite(start.violation) else "a constraint"
    return Stop(
        TerminationReason.NO_FINITE_VALUE, f"no finite value: {culprit} is NaN or inf at the start"
    )
