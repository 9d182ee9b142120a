"""A quasi-Newton run, which finds the nearest minimum of a smooth function cheaply.

It is BFGS (Nocedal and Wright 2006, 6.1), set up for gradients that cost n evaluations and may
be meaningless. Unlike :class:`Bfgs`, it searches each line by values alone and takes a single
gradient at the end; it starts from a covariance matrix, so that the variables' units do not
matter; and it projects its steps onto the box.
"""

import math
import sys

import numpy as np

from basin._core.local.bfgs import newton_direction, update_inverse
from basin._core.local.steps import dot, free_gradient, largest
from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.portfolio.stage import OUTCLASSED, Stage

#: BFGS is quick to shrink an inverse Hessian and slow to enlarge one, so it starts this much too
#: large, and is scaled up by at most the second factor whenever it proves too small.
_BOLDNESS, _MOST_SCALING = 10.0, 10.0
#: A step is at most this many times as long as the last one, or as a first step.
_MOST_GROWTH = 3.0
#: A run gives up when its rival is this many times its last three gains away.
_HOPE = 10.0
_RETREATS, _REFINEMENTS = 8, 2

_STUCK = Stop(TerminationReason.SOLVER_CONVERGED, "no step lowers the value")
_OVERDRAWN = Stop(TerminationReason.MAX_ITER, "it has taken its share of steps")


class Descent(Stage):
    """At most ``most_steps`` steps from ``x``, of which the first has the covariance ``shape``.

    Attributes:
        costs: Those of the last four points.
        longest: The limit on the next step's length, in first steps.
    """

    def __init__(
        self, x: Vector, cost: float, shape: Matrix, rival: float, most_steps: float = math.inf
    ) -> None:
        super().__init__(x, rival)
        self.cost, self.shape, self.steps_left = cost, shape, most_steps
        self.costs: list[float] = []
        self.last: tuple[Vector, Vector] | None = None
        self.inverse_hessian: Matrix | None = None
        self.longest = 0.5

    def advance(self, problem: Problem) -> Stop | None:
        if self.cost == math.inf:
            self.evaluate(problem, self.x[np.newaxis])
            return None if self.cost < math.inf else _STUCK
        if problem.max_nfev - problem.counts.nfev <= self.x.size:
            return _OVERDRAWN  # a gradient would leave nothing to take a step with
        if not self.costs:
            problem.ledger.refined = False
            problem.ledger.probing.clear()  # what was learnt near an earlier minimum
        x, cost = self.x, self.cost
        gradient = problem.gradient(x, cost)
        with np.errstate(all="ignore"):
            self._learn(x, gradient)
            direction = self._aim(gradient, free_gradient(x, gradient, problem.box))
        self._search_line(problem, direction, dot(gradient, direction))

        self.costs = [*self.costs[-3:], self.cost]
        self.steps_left -= 1
        if cost - self.cost <= 1e3 * sys.float_info.epsilon * abs(cost):
            # Central differences are worth their price only for the best point of all.
            return None if self.cost <= self.rival and problem.refine_differences() else _STUCK
        self.longest = _MOST_GROWTH * max(self._length(self.x - x), 0.5)
        if len(self.costs) > 3 and _HOPE * (self.costs[0] - self.cost) < self.cost - self.rival:
            return OUTCLASSED
        return None if self.steps_left > 0 and self.longest < 1e6 else _OVERDRAWN

    def _learn(self, x: Vector, gradient: Vector) -> None:
        last, self.last = self.last, (x, gradient)
        if last is None or self.inverse_hessian is None:
            return
        step = x - last[0]
        # The curvature along a variable that a bound holds must not leak into the others.
        change = np.where(step == 0, 0.0, gradient - last[1])
        if dot(step, change) > 0:
            update_inverse(self.inverse_hessian, step, change, _MOST_SCALING)
        elif step.any():
            self.inverse_hessian *= 2  # the cost is straight or concave, so go further

    def _aim(self, gradient: Vector, free: Vector) -> Vector:
        if self.inverse_hessian is None:
            unit = free / largest(free)
            slope = np.sqrt(-dot(unit, newton_direction(self.shape, unit))) * largest(free)
            if not 0 < slope < math.inf:
                return np.zeros(free.size)
            self.inverse_hessian = _BOLDNESS / slope * self.shape
        direction = np.where(free == gradient, newton_direction(self.inverse_hessian, free), 0.0)
        return direction / max(1.0, self._length(direction) / self.longest)

    def _search_line(self, problem: Problem, direction: Vector, slope: float) -> None:
        """Move to the minimum of a parabola along ``direction``, as long as that pays."""
        origin, first_cost, box = self.x, self.cost, problem.box
        step, retreats, refinements = 1.0, _RETREATS, _REFINEMENTS
        while -math.inf < slope < 0 and retreats and refinements >= 0:
            point, least = origin + step * direction, self.cost
            point = point if box is None else box.clip(point)
            if np.array_equal(point, self.x):
                return
            cost = self.evaluate(problem, point[np.newaxis]).item()
            bend = cost - first_cost - slope * step
            factor = -0.5 * slope * step / bend if bend > 0 else math.inf
            if least == first_cost and not cost < least:
                step *= min(max(factor, 0.05), 0.5) if cost < math.inf else 0.25
                retreats -= 1
            elif cost < least and abs(factor - 1) > 0.2:
                step *= min(factor, 4.0)
                refinements -= 1
            else:
                return

    def _length(self, step: Vector) -> float:
        """The root mean square of a step, in first steps."""
        return math.hypot(*(step / np.sqrt(self.shape.diagonal() * step.size)).tolist())
