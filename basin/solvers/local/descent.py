"""What the methods that follow a gradient share: their state, and how they come to an end."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from basin._core.local.line import ROUNDING
from basin._core.local.steps import free_gradient, largest
from basin._typing import Vector
from basin.framework.criteria import Criterion, GradientTolerance, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.space.box import Box
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.divergence import ITERATION_LIMIT, DivergenceGuard

#: By default the gradient must be this small, both as it is and relative to the first.
TOL_GRAD = 1e-6
#: Or else a step must gain this little, both as it is and relative to the gain of the whole run.
TOL_FUN = 1e-12
#: After this many steps in a row that improve neither cost nor gradient, rounding has won.
_PATIENCE = 5
#: A failed step that promised less than this share of the cost is put down to limited precision.
_NEGLIGIBLE = 1e-7


class GradientState(State):
    """A point with its gradient.

    Attributes:
        gradient: The gradient at ``param``.
        gradient_norm: Its largest magnitude, without the variables that a bound holds.
    """

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.gradient = np.zeros(self.param.size)
        self.gradient_norm = self.first_gradient_norm = self.least_gradient_norm = math.nan
        self.idle_steps = 0
        self.differenced = False
        self.divergence_guard = DivergenceGuard(self.param)

    def begin(self, problem: Problem, cost: float, gradient: Vector) -> Stop | None:
        """Take the values at the starting point, which have to be finite."""
        self.differenced = not problem.defines("gradient")
        self.cost = self.divergence_guard.first_cost = cost
        self.gradient = gradient
        self.gradient_norm = largest(free_gradient(self.param, gradient, problem.box))
        self.first_gradient_norm = self.least_gradient_norm = self.gradient_norm
        return self.unusable()

    def reopen(self) -> None:
        """Get ready to start again from here on a similar problem, keeping what has been learnt."""
        self.started, self.previous_param, self.previous_cost = False, None, math.nan
        self.nit = self.idle_steps = 0

    def unusable(self) -> Stop | None:
        """The stop of a run that stands on a point from which no direction leads."""
        if math.isfinite(self.cost + self.gradient_norm):
            return None
        if self.cost == -math.inf:
            return self.divergence_guard.passed(self.param, self.cost)
        if math.isfinite(self.cost):
            return Stop(TerminationReason.SOLVER_FAILED, "the gradient at the start is not finite")
        return Stop(
            TerminationReason.NO_FINITE_VALUE,
            f"no finite value: the function gave {self.cost} at the start, from which a gradient "
            "method cannot move",
        )

    def arrive(self, x: Vector, cost: float, gradient: Vector, box: Box | None) -> Stop | None:
        """Step to a new point, and end a run that is running away or marking time."""
        self.move_to(x, cost)
        self.gradient = gradient
        norm = largest(gradient if box is None else free_gradient(x, gradient, box))
        self.gradient_norm = norm
        if norm < self.least_gradient_norm:
            self.least_gradient_norm, self.idle_steps = norm, 0
        elif abs(cost - self.previous_cost) > ROUNDING * abs(cost):
            self.idle_steps = 0
        else:
            self.idle_steps += 1
            if self.idle_steps >= _PATIENCE:
                return self._at_the_limit_of_precision()
        return self.divergence_guard.passed(x, cost)

    def is_creeping(self) -> bool:
        """Whether the last step was so small that the error of a forward difference matters."""
        if self.previous_param is None:
            return False
        gain, distance = self.previous_cost - self.cost, largest(self.param - self.previous_param)
        return gain <= 1e-11 * abs(self.cost) or distance <= _NEGLIGIBLE * largest(self.param)

    def stalled(self, promised: float, distance: float, rejections: int) -> Stop:
        """The verdict when a step of this ``distance`` failed to give the ``promised`` decrease."""
        span = max(abs(self.cost), self.divergence_guard.first_cost - self.cost)
        if not rejections and (
            promised <= _NEGLIGIBLE * span or distance <= _NEGLIGIBLE * largest(self.param)
        ):
            return self._at_the_limit_of_precision()
        cause = (
            "the points downhill are rejected, so give the edge of the domain as bounds"
            if rejections
            else "the gradient may be wrong, or the function noisy or not smooth"
        )
        return self.unusable() or Stop(
            TerminationReason.SOLVER_FAILED,
            f"no step lowers the value, though the gradient is {self.gradient_norm:.3g}: {cause}",
        )

    def _at_the_limit_of_precision(self) -> Stop:
        return self.unusable() or Stop(
            TerminationReason.SOLVER_CONVERGED,
            f"no step lowers the value within its precision; the gradient is "
            f"{self.gradient_norm:.3g}",
        )

    def details(self) -> dict[str, Any]:
        return {"gradient_norm": self.gradient_norm}


class _Settled(Criterion):
    """The gradient has vanished, or the steps have ceased to gain, as at a very steep minimum."""

    def __init__(self, gradient_test: Criterion) -> None:
        self.gradient_test = gradient_test

    def check(self, state: Any) -> Stop | None:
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
        return GradientTolerance(tolerance, reduction)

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
        if (state.best_param == state.param).all() and math.isfinite(state.gradient_norm):
            return {"jac": state.gradient.copy()}
        return {}
