"""What the methods that follow a gradient share: how they come to an end."""

import math
from abc import abstractmethod
from typing import Any, TypeVar

from basin._core.local.steps import free_gradient, largest
from basin._typing import Vector
from basin.framework.criteria import Criterion, GradientTolerance, MaxIter
from basin.framework.evidence.noise import Noise, measure_noise, suit_differences
from basin.framework.evidence.optional import examining
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.evidence.zero import vanishes_at_zeros
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.divergence import ITERATION_LIMIT
from basin.solvers.local.examination import (
    MOST_SURVEYS,
    is_at_best,
    surroundings,
    verdict_on,
)
from basin.solvers.local.gradient_evidence import by_derivatives, by_values
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.kinks import go_on_at_kink, hands_over

#: By default the gradient must be this small, both as it is and relative to the first.
TOL_GRAD = 1e-6
#: Or else a step must gain this little, both as it is and relative to the gain of the whole run.
TOL_FUN = 1e-12
#: Newton's method is examined after this many iterations, since on a ridge it never stalls.
_CRAWL = 100


class OwnGradientTolerance(GradientTolerance):
    """The gradient has vanished, and it is that of the point that the result will give."""

    def check(self, state: Any) -> Stop | None:
        stop = super().check(state)
        return (
            None
            if stop and state.is_final and (state.is_blind() or not is_at_best(state))
            else stop
        )


class _Settled(Criterion):
    """The gradient has vanished, or the steps have ceased to gain, as at a very steep minimum."""

    def __init__(self, gradient_test: Criterion) -> None:
        self.gradient_test = gradient_test

    def check(self, state: Any) -> Stop | None:
        stop = self.suggestion(state)
        if stop and state.is_final and not (state.needs_no_examination() and is_at_best(state)):
            stop = None
        return state.evidence or stop

    def suggestion(self, state: Any) -> Stop | None:
        """The stop that the last step alone suggests."""
        if state.gradient_norm > 1e-4 * state.first_gradient_norm:
            return None
        if state.gradient_norm <= TOL_GRAD and (stop := self.gradient_test.check(state)):
            return stop
        gain = abs(state.previous_cost - state.cost)
        if not gain <= TOL_FUN:
            return None
        threshold = TOL_FUN * min(1.0, state.divergence_guard.first_cost - state.cost)
        if gain > threshold:
            return None
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"the value changed by {gain:.3g}, within the tolerance {threshold:.3g}",
        )


GradientStateT = TypeVar("GradientStateT", bound=GradientState)


class GradientSolver(Solver[GradientStateT]):
    """A method that needs the gradient, and by default stops when that has vanished."""

    needs: tuple[str, ...] = ("cost", "gradient")

    def default_criteria(self) -> list[Criterion]:
        return [_Settled(self.gradient_test(TOL_GRAD, TOL_GRAD)), MaxIter(ITERATION_LIMIT)]

    def gradient_test(self, tolerance: float, reduction: float | None = None) -> Criterion:
        """The test of a vanishing gradient that suits this method."""
        return OwnGradientTolerance(tolerance, reduction)

    @abstractmethod
    def descend(self, problem: Problem, state: GradientStateT) -> Stop | None:
        """Make one of the method's own steps."""

    def next_iter(self, problem: Problem, state: GradientStateT) -> Stop | None:
        if state.at_kink is not None:
            return self._go_on_at_kink(problem, state)
        if state.is_stalled or (state.is_final and self._is_due(state)):
            return self._examine(problem, state)
        return self.descend(problem, state)

    def _is_due(self, state: GradientStateT) -> bool:
        """Whether the steps have done what they can do for less than an examination costs."""
        is_crawling = state.nit % _CRAWL == _CRAWL - 1 and "hessian" in self.needs
        if state.is_confirmed or not (is_crawling or state.gains_at_most(1e-4)):
            return False
        if is_crawling:
            return state.can_afford_a_model()
        if self._suggestion(state):
            return not state.needs_no_examination()
        # The first survey takes the place of the steps that only central differences could make.
        creeps = state.differenced and state.nit > 0 and state.gains_at_most(1e-8)
        return (
            creeps
            and not (state.surveys or state.fitted_a_quadratic)
            and state.can_afford_a_model()
        )

    def _suggestion(self, state: GradientStateT) -> Stop | None:
        if state.gradient_norm > 1e-4 * state.first_gradient_norm:
            return None
        return _Settled(self.gradient_test(TOL_GRAD, TOL_GRAD)).suggestion(state)

    def _examine(self, problem: Problem, state: GradientStateT) -> Stop | None:
        """Find evidence that the best point is a minimum, or a way on, or else the cause."""
        self._go_to_best(problem, state)
        finding, noise = self._find(problem, state)
        if finding is None:
            state.is_stalled = True  # so that nothing is kept of what noise has taught
            self.start_afresh(problem, state, state.param, state.cost)
            return None
        if finding.kind == "lower" and self._suggestion(state):  # the gradient has misled
            problem.refine_differences()
        self._go_to_best(problem, state)
        if finding.kind == "lower" and state.surveys < MOST_SURVEYS:
            state.surveys, state.is_stalled = state.surveys + 1, False
            return state.divergence_guard.passed(state.param, state.cost)
        if hands_over(problem, state, finding):
            return None
        stop = verdict_on(problem, finding, noise, state.figures(), state.given())
        if finding.kind != "minimum":
            return stop
        state.is_confirmed = True
        state.evidence = (not finding.variables and self._suggestion(state)) or stop
        # Unless it has stalled, it is for the criteria to end the run. They may ask for more.
        return state.evidence if state.is_stalled else None

    def _go_on_at_kink(self, problem: Problem, state: GradientStateT) -> Stop | None:
        if stop := go_on_at_kink(problem, state):
            self._go_to_best(problem, state)
            state.is_stalled = True
        return stop

    def _find(self, problem: Problem, state: GradientStateT) -> tuple[Finding | None, Noise]:
        """The cheapest evidence that decides. None if differences have been suited to new noise."""
        x, cost, first_cost = state.param, state.cost, state.divergence_guard.first_cost
        around, noise = surroundings(problem, state, state.start), Noise.of_rounding(cost)
        if (state.is_at_zero() or state.fitted_a_quadratic) and not state.is_blind():
            return Finding("minimum"), noise
        if not state.differenced and state.can_afford_a_model():
            survey, hessian = Survey(around, noise, first_cost), self.hessian_at(problem, state)
            with examining(problem, x):
                finding = by_derivatives(problem.gradient_batch, survey, state.gradient, hessian)
            if finding.kind != "slope":
                return finding, noise
        if vanishes_at_zeros(around, first_cost):
            return Finding("minimum"), Noise.of_rounding(0.0)
        noise = measure_noise(problem, x, cost, around.sizes)
        is_suspect = state.is_stalled or noise.kind != "rounding"
        if (
            is_suspect
            and state.surveys < MOST_SURVEYS
            and suit_differences(problem, x, cost, noise)
        ):
            state.surveys += 1
            return None, noise
        is_steep = not self._suggestion(state)
        survey = Survey(around, noise, first_cost, polish=is_steep)
        is_given, keeps_stalling = not state.differenced, state.surveys > 1 and is_steep
        return by_values(survey, state.gradient, is_given, state.counts.nfev, keeps_stalling), noise

    def _go_to_best(self, problem: Problem, state: GradientStateT) -> None:
        if not is_at_best(state):
            stalled = state.is_stalled
            self.start_afresh(problem, state, state.best_param.copy(), state.best_cost)
            state.is_stalled = stalled

    def start_afresh(self, problem: Problem, state: GradientStateT, x: Vector, cost: float) -> None:
        """Go on from an evaluated point, with new derivatives."""
        gradient = problem.gradient(x, cost) if math.isfinite(cost) else state.gradient
        if x is not state.param:
            state.move_to(x, cost)
        state.gradient, state.evidence, state.fitted_a_quadratic = gradient, None, False
        state.gradient_norm = largest(free_gradient(x, gradient, problem.box))
        state.least_gradient_norm, state.idle_steps, state.is_stalled = (
            state.gradient_norm,
            0,
            False,
        )

    def hessian_at(self, problem: Problem, state: GradientStateT) -> Any:
        """The Hessian at the state's point, if it can be had."""
        return problem.hessian(state.param) if problem.offers("hessian") else None

    def sharpen(self, problem: Problem, state: GradientStateT) -> bool:
        """Take the gradient again if differences can be more accurate. Tell if they could."""
        if state.unusable() or not problem.refine_differences():
            return False
        gradient = problem.gradient(state.param, state.cost)
        norm = largest(free_gradient(state.param, gradient, problem.box))
        if math.isfinite(norm):
            state.gradient, state.gradient_norm = gradient, norm
        return True

    def result_fields(self, state: GradientStateT) -> dict[str, Any]:
        if is_at_best(state) and math.isfinite(state.gradient_norm):
            return {"jac": state.gradient.copy()}
        return {}
