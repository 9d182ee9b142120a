"""The objective along one direction, as a line search sees it."""

import math
import sys
from typing import NamedTuple

from basin._core.lines import dot, longest_step, point_along
from basin._typing import Vector
from basin.framework.problem import Problem

#: Two costs that differ by less than this share of their size may differ by rounding alone.
ROUNDING = 4 * sys.float_info.epsilon


class Trial(NamedTuple):
    """A point on the line. Its slope is NaN while its gradient is unknown."""

    step: float
    cost: float
    slope: float
    x: Vector
    gradient: Vector | None


class Line:
    """The points ``x + step * direction`` inside the problem's box.

    Attributes:
        origin: The trial at step 0.
        longest: The step at which the line leaves the box.
        rejections: How many trials had no finite cost or slope.
    """

    __slots__ = ("_direction", "_problem", "longest", "origin", "rejections")

    def __init__(
        self, problem: Problem, x: Vector, cost: float, gradient: Vector, direction: Vector
    ) -> None:
        self._problem = problem
        self._direction = direction
        self.origin = Trial(0.0, cost, dot(gradient, direction), x, gradient)
        self.longest = longest_step(x, direction, problem.box)
        self.rejections = 0

    def at(self, step: float, ceiling: float, want_slope: bool = False) -> Trial | None:
        """Evaluate one step, or return None if it does not move. A rejected point costs ``inf``.

        A cost above ``ceiling`` is of no use to the search, so its gradient is taken only if
        ``want_slope``, and never by differences.
        """
        problem = self._problem
        x = point_along(self.origin.x, step, self._direction, problem.box)
        if x is None:
            return None
        if problem.defines("cost_and_gradient") or (want_slope and problem.defines("gradient")):
            cost, gradient = problem.cost_and_gradient(x)
        else:
            cost = problem.cost(x)
            if not -math.inf < cost <= ceiling:
                return self._without_slope(step, cost, x)
            gradient = problem.gradient(x, cost)
        slope = dot(gradient, self._direction)
        if math.isfinite(slope + cost):
            return Trial(step, cost, slope, x, gradient)
        return self._without_slope(step, cost if cost < -1e308 or cost > ceiling else math.inf, x)

    def _without_slope(self, step: float, cost: float, x: Vector) -> Trial:
        if not cost < math.inf:
            cost = math.inf
            self.rejections += 1
        return Trial(step, cost, math.nan, x, None)

    def ceiling(self, step: float, decrease: float) -> float:
        """The highest cost that meets Armijo's condition, as far as rounding can tell."""
        origin = self.origin
        return origin.cost + decrease * step * origin.slope + ROUNDING * abs(origin.cost)

    def is_too_short(self, step: float) -> bool:
        """Whether the decrease that the slope promises for this step is lost in rounding."""
        return -step * self.origin.slope <= ROUNDING * abs(self.origin.cost)
