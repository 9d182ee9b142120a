"""What a subproblem says of how near its point is to a solution."""

import numpy as np

from basin.framework.evidence.survey import NEGLIGIBLE_GAIN, is_zero, span_of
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
        self.has_vanished = is_zero(abs(point.cost) + self.gain, first_cost)

    @property
    def is_short(self) -> bool:
        """Whether the step stays where a measured model holds."""
        return self.subproblem.length <= SHORT or self.gain <= self.unseen

    def is_near(self) -> bool:
        """Whether it is time to measure the Lagrangian's bends."""
        subproblem = self.subproblem
        is_small = subproblem.length <= _NEAR or (self.gain <= self.tolerance and self.is_short)
        if subproblem.prices is not None or not (is_small or self.has_vanished):
            return False
        linear = subproblem.linear
        allowed = _NEARLY_FEASIBLE * linear.terms[1:] + _SIGNIFICANT * linear.errors[1:]
        return bool((subproblem.point.violations <= allowed + FEASIBILITY_TOLERANCE).all())

    def is_final(self, is_measured: bool) -> bool:
        """Whether the step leaves nothing to gain, by a measured or an estimated Hessian."""
        if not is_measured:
            return self.is_short and self.gain <= max(self.unseen, 1e-3 * self.tolerance)
        left = abs(self.subproblem.point.cost - self.gain) + 1e-3 * self.gain
        is_small = self.gain <= max(self.tolerance, _LAST_GAIN * self.span)
        return self.is_short and (is_small or is_zero(left, self.first_cost))

    def is_borne_out(self, point: Point) -> bool:
        """Whether the Lagrangian has fallen to ``point`` as its model said it would."""
        subproblem = self.subproblem
        factors = np.concatenate([[1.0], subproblem.multipliers])
        fall = factors @ (subproblem.point.values - point.values)
        expected = -factors @ subproblem.change - 0.5 * subproblem.bend
        return bool(abs(fall - expected) <= 0.1 * abs(expected) + self.tolerance)
