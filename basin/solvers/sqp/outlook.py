"""What a subproblem says of how near its point is to a solution."""

import numpy as np

from basin._core.local.steps import largest
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.survey import NEGLIGIBLE_GAIN, span_of
from basin.framework.evidence.zero import is_beyond_doubt, is_zero
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.subproblem import Subproblem

#: Two values differ if they are this many times their error apart.
_SIGNIFICANT = 8
#: Steps, as shares of the variables' sizes. From the first on, one of Newton's ends the run. A
#: longer one than the second is not near any minimum, however little it gains.
_NEAR, SHORT = 1e-4, 1e-3
#: The step that a point may still need to meet its constraints, and be called near.
_NEARLY_FEASIBLE = 1e-6
#: A gain below this share of the values' span is taken by one step of a measured model.
_LAST_GAIN = 1e-6
#: While steps gain more than this share, short ones show a narrow valley and no minimum.
_SETTLED = 1e-3
#: The share of the cost's gradient that the multipliers may leave unbalanced at a stationary point.
_STATIONARY = 1e-5


class Outlook:
    """The gain that is left, beside what would matter. ``tol_fun`` is the caller's tolerance.

    Attributes:
        gain: How far the step changes the value, to second order.
        level: The error of the Lagrangian's value.
        unseen: The gain that nobody could tell, or that the caller does not want.
        tolerance: The gain that is negligible.
        has_vanished: Whether the value and the gain are as good as 0.
    """

    def __init__(self, subproblem: Subproblem, first_cost: float, tol_fun: float) -> None:
        self.subproblem, self.first_cost = subproblem, first_cost
        point, linear, pulls = subproblem.point, subproblem.linear, np.abs(subproblem.multipliers)
        self.gain = 0.5 * subproblem.bend + float(pulls @ np.abs(linear.limits))
        self.gain += float(subproblem.bound_multipliers @ subproblem.step)
        self.level, self.span = linear.error_of(pulls), span_of(point.cost, first_cost)
        self.unseen = max(_SIGNIFICANT * self.level, tol_fun)
        # Far less than the constraints' tolerance could gain matters to no value, however small.
        slight = pulls @ np.minimum(1e-11 * linear.terms[1:], 0.01 * FEASIBILITY_TOLERANCE)
        self.tolerance = max(self.unseen, NEGLIGIBLE_GAIN * self.span, float(slight))
        self.has_vanished = self._has_vanished()

    def _has_vanished(self) -> bool:
        subproblem, value = self.subproblem, abs(self.subproblem.point.cost)
        if not is_zero(value + self.gain, self.first_cost):
            return False
        if is_beyond_doubt(value + self.gain, self.first_cost):
            return True
        # A value that is merely small stops falling, or still depends on a variable that is small.
        is_steady = (np.abs(subproblem.step) <= SHORT * np.abs(subproblem.point.x)).all()
        is_tiny = is_zero(value + self.gain, self.first_cost, DOUBLE)
        return bool((is_steady or is_tiny) and self.gain >= 0.3 * value)

    @property
    def is_short(self) -> bool:
        """Whether the step stays where a measured model holds."""
        return self.subproblem.length <= SHORT or self.gain <= self.unseen

    @property
    def is_negligible(self) -> bool:
        """Whether the step is of no account."""
        return self.has_vanished or (self.gain <= self.tolerance and self.is_short)

    @property
    def is_spent(self) -> bool:
        """Whether further steps can do nothing for the value."""
        return self.gain <= max(2 * self.level, 1e-4 * self.tolerance)

    def adds_no_digit(self, is_exact: bool) -> bool:
        """Whether the step is not worth trying. Exact derivatives see further than the values."""
        length = self.subproblem.length
        return length < 1e-12 or (self.gain <= 2 * self.level and (length < 1e-9 or not is_exact))

    def is_really_broken_by(self, point: Point) -> bool:
        """Whether a point breaks a constraint by more than a trace of its terms."""
        terms = self.subproblem.linear.terms[1:]
        return bool(((point.violations > _NEARLY_FEASIBLE * terms) & (terms > 0)).any())

    def is_stationary(self) -> bool:
        """Whether the Lagrangian's gradient has vanished, whatever the Hessian's estimate."""
        subproblem = self.subproblem
        left = largest(subproblem.hessian @ subproblem.step * subproblem.sizes)
        if not (pull := subproblem.linear.terms.item(0)):  # as when only feasibility is wanted
            return subproblem.multipliers.size > 0 or self.span > 0
        return left < _STATIONARY * max(pull, self.span)

    def is_near(self) -> bool:
        """Whether it is time to measure the Lagrangian's bends."""
        subproblem = self.subproblem
        is_settled = self.gain <= _SETTLED * self.span or is_zero(self.gain, self.first_cost, 1e-8)
        is_small = (subproblem.length <= _NEAR and is_settled) or self.is_negligible
        if not is_small:
            return False
        linear = subproblem.linear
        allowed = _NEARLY_FEASIBLE * linear.terms[1:] + _SIGNIFICANT * linear.errors[1:]
        return bool((subproblem.point.violations <= allowed + FEASIBILITY_TOLERANCE).all())

    def is_final(self, is_measured: bool) -> bool:
        """Whether the step leaves nothing to gain, by a measured or an estimated Hessian."""
        if not is_measured:
            return self.is_short and self.gain <= max(self.unseen, 1e-3 * self.tolerance)
        return self.is_short and self._leaves_nothing(self.subproblem.point.cost - self.gain)

    def _leaves_nothing(self, cost: float) -> bool:
        """Whether the run may end with a step of Newton's that comes to this ``cost``."""
        is_small = self.gain <= max(self.tolerance, _LAST_GAIN * self.span)
        has_fallen = abs(cost) <= 1e-3 * self.gain and is_zero(cost, self.first_cost, DOUBLE)
        return is_small or self.has_vanished or has_fallen

    def is_belied_by(self, point: Point) -> bool:
        """Whether a short step has changed an active constraint quite unlike its linearisation."""
        subproblem = self.subproblem
        step = point.x - subproblem.point.x
        if not (subproblem.multipliers.size and subproblem.length_of(step) < SHORT):
            return False
        errors = np.abs(point.values - subproblem.point.values - subproblem.slopes @ step)
        allowed = 0.3 * np.abs(subproblem.slopes) @ np.abs(step) + 1000 * subproblem.linear.errors
        return bool((errors > allowed)[1:][subproblem.multipliers != 0].any())

    def is_borne_out(self, point: Point) -> bool:
        """Whether the Lagrangian has fallen to ``point`` as its model said it would."""
        subproblem, factors = self.subproblem, self.subproblem.factors
        fall = factors @ (subproblem.point.values - point.values)
        expected = -factors @ subproblem.change - 0.5 * subproblem.bend
        is_as_said = abs(fall - expected) <= 0.1 * abs(expected) + self.tolerance
        return bool(is_as_said and self._leaves_nothing(point.cost))
