"""The state of a method that follows a gradient, and what its last steps say of its point."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin._core.local.line import ROUNDING
from basin._core.local.steps import free_gradient, largest
from basin._typing import Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.survey import span_of
from basin.framework.evidence.verdict import stuck
from basin.framework.evidence.zero import NEARLY_ZERO, PINNED, has_shrunk, is_beyond_doubt, is_zero
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.divergence import DivergenceGuard
from basin.solvers.local.gradient_evidence import is_affordable

#: After this many steps in a row that improve neither cost nor gradient, rounding has won.
_PATIENCE = 5
#: A failed step that promised less than this share of the cost is put down to limited precision.
_NEGLIGIBLE = 1e-7


class GradientState(State):
    """A point with its gradient.

    Attributes:
        gradient: The gradient at ``param``.
        gradient_norm: Its largest magnitude, without the variables that a bound holds.
        is_final: Whether the point that it ends at is an answer, and so has to be examined. It is
            not where another method only takes the point as a proposal.
        is_stalled: Whether the method's own steps have ceased to help.
        fitted_a_quadratic: Whether the last step of any size ended at the minimum of a quadratic.
        evidence: The success that an examination of ``param`` has borne out.
        is_confirmed: Whether any point has had that.
        slow_steps: How many steps in a row have taken little of the value's own size off it.
        surveys: How many examinations have sent the search on.
        at_kink: The state of the search that has taken over at a kink, if one has.
    """

    is_final = True
    is_stalled = is_confirmed = fitted_a_quadratic = False
    evidence: Stop | None = None
    surveys = slow_steps = 0
    start: Vector | None = None
    at_kink: Any = None

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.gradient = np.zeros(self.param.size)
        self.gradient_norm = self.first_gradient_norm = self.least_gradient_norm = math.nan
        self.idle_steps = 0
        self.differenced = False
        self.divergence_guard = DivergenceGuard(self.param)

    def begin(self, problem: Problem, cost: float, gradient: Vector) -> Stop | None:
        """Take the values at the starting point, which have to be finite."""
        if problem.box is not None and problem.box.fixed.all():
            self.is_final = False  # there is nothing to examine
        self.differenced = not problem.defines("gradient")
        self.cost = self.divergence_guard.first_cost = cost
        self.start, self.gradient = self.param.copy(), gradient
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
        before, fits = self.param, self._fits_a_quadratic(x, cost, gradient)
        self.move_to(x, cost)
        self.fitted_a_quadratic = fits or (self.fitted_a_quadratic and self.gains_at_most(1e-8))
        self.gradient, self.evidence = gradient, None
        gain = self.previous_cost - cost
        self.slow_steps = 0 if gain >= 0.3 * abs(cost) else self.slow_steps + 1
        if self.is_final and gain <= 0:
            self.evaluation_log.best.prefer(x, cost)
        norm = largest(gradient if box is None else free_gradient(x, gradient, box))
        self.gradient_norm = norm
        # A step this short has been cut down by errors in the values, whatever it seems to gain.
        short = gain <= 1e-6 * abs(cost) and bool((np.abs(x - before) <= 1e-11 * np.abs(x)).all())
        is_idle = short or (gain == 0 and self.differenced)
        if norm < (0.5 if is_idle else 1.0) * self.least_gradient_norm:
            self.least_gradient_norm, self.idle_steps = norm, 0
        elif not short and abs(gain) > ROUNDING * abs(cost):
            self.idle_steps = 0
        else:
            self.idle_steps += 1
            if self.idle_steps >= _PATIENCE:
                return self.stalled(0.0, 0.0, 0)
        return self.divergence_guard.passed(x, cost)

    def _fits_a_quadratic(self, x: Vector, cost: float, gradient: Vector) -> bool:
        """Whether a step to ``x`` removes the slope of every variable, with a parabola's gain."""
        if not largest(gradient) <= 1e-4 * self.gradient_norm:
            return False
        with np.errstate(all="ignore"):
            gains, gain = -0.5 * self.gradient * (x - self.param), self.cost - cost
            return bool(
                abs(gains.sum() - gain) <= 1e-6 * gain
                and gain >= 1e-3 * span_of(cost, self.divergence_guard.first_cost)
                and (np.abs(gains) > 1e-6 * gain).all()
                and (np.abs(gradient) <= 1e-4 * np.abs(self.gradient)).all()
            )

    def is_creeping(self) -> bool:
        """Whether the last step was so small that the error of a forward difference matters."""
        if self.previous_param is None:
            return False
        gain, distance = self.previous_cost - self.cost, largest(self.param - self.previous_param)
        return gain <= 1e-11 * abs(self.cost) or distance <= _NEGLIGIBLE * largest(self.param)

    def stalled(self, promised: float, distance: float, rejections: int) -> Stop | None:
        """Note that a step of this ``distance`` failed to give the ``promised`` decrease.

        A final point is examined next. For any other, a guess at the cause will do.
        """
        if (stop := self.unusable()) or self.is_final:
            self.is_stalled = stop is None
            return stop
        span = max(abs(self.cost), self.divergence_guard.first_cost - self.cost)
        if not rejections and (
            promised <= _NEGLIGIBLE * span or distance <= _NEGLIGIBLE * largest(self.param)
        ):
            return Stop(TerminationReason.SOLVER_CONVERGED, f"no step helps; {self.figures()}")
        return stuck(Noise.of_rounding(self.cost), self.figures(), rejections > 0, self.given())

    def figures(self) -> str:
        """What a message says of the point."""
        return f"the gradient is {self.gradient_norm:.3g}"

    def given(self) -> str | None:
        """The name of the derivative, if it is the user's own."""
        return None if self.differenced else "gradient"

    def is_blind(self) -> bool:
        """Whether differences saw no change at all, as on a plateau or a step."""
        return self.is_final and self.differenced and not self.gradient.any()

    def gains_at_most(self, share: float) -> bool:
        """Whether the last step gained at most this share of the values' span."""
        span = span_of(self.cost, self.divergence_guard.first_cost)
        return not self.previous_cost - self.cost > share * span

    def is_at_zero(self) -> bool:
        """Whether the value has vanished, which a sum of squares or a loss does on no plateau."""
        first_cost, x = self.divergence_guard.first_cost, self.param
        if self.previous_param is None or self.start is None:
            return False
        if not is_zero(self.cost, first_cost, NEARLY_ZERO):
            return False
        if is_beyond_doubt(self.cost, first_cost):
            return True
        shrunk, change = has_shrunk(x, self.start), np.abs(x - self.previous_param)
        if shrunk.any():
            # A function that is nowhere negative bends by at least its slope² / (2 · value).
            pinned = np.abs(self.gradient * x) >= math.sqrt(PINNED) * abs(self.cost)
            if not (pinned.all() or np.where(shrunk, change >= 1e-2 * np.abs(x), pinned).all()):
                return False
        falls = self.slow_steps < 3 and not self.surveys
        is_steady = bool((shrunk | (change <= 1e-3 * np.abs(x))).all())
        return (falls and is_steady) or is_zero(self.cost, first_cost, DOUBLE)

    def needs_no_examination(self) -> bool:
        """Whether a small gradient is evidence enough, or all that can be afforded."""
        if self.is_blind() or self.previous_param is None:
            return False
        return self.is_at_zero() or self.fitted_a_quadratic or not self.can_afford_a_model()

    def can_afford_a_model(self) -> bool:
        """Whether second derivatives are worth their cost."""
        spent = self.counts.nfev if self.differenced else self.counts.njev
        return is_affordable(self.param.size, spent, self.differenced)

    def details(self) -> dict[str, Any]:
        return {"gradient_norm": self.gradient_norm}
