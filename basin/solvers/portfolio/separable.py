"""Finds out whether the cost is a sum of one term for each variable, and makes use of it."""

import math
import sys

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.portfolio.axis import Axis
from basin.solvers.portfolio.stage import Stage

#: How far to look along each variable at first, in first steps.
_RADIUS = 2.0
#: Rounds without a gain after which the search ends.
_PATIENCE = 60
_ROUNDING = 1e3 * sys.float_info.epsilon

_SEPARABLE = Stop(TerminationReason.SOLVER_CONVERGED, "the variables do not interact")
_COUPLED = Stop(TerminationReason.SOLVER_FAILED, "the variables interact")
_EXHAUSTED = Stop(TerminationReason.NO_IMPROVEMENT, "no variable improves any more")


class SeparabilityTest(Stage):
    """Swaps variables between two points: if the cost is separable, their sum stays the same.

    Swap k takes the variables whose index has bit k set, so that ⌈log₂ n⌉ swaps part every
    pair. Most problems fail the first, after four evaluations.

    Attributes:
        separable: Whether every swap has been made and passed.
    """

    def __init__(self, start: Vector, other: Vector) -> None:
        super().__init__(start, math.inf)
        self.pair = np.array([start, other])
        self.pair_costs: list[float] = []
        self.swaps = 0
        self.separable = False

    def advance(self, problem: Problem) -> Stop | None:
        differing = self.pair[0] != self.pair[1]
        bits = (np.cumsum(differing) - 1) >> self.swaps
        if not self.pair_costs:
            self.pair_costs = self.evaluate(problem, self.pair).tolist()
            return None if math.isfinite(sum(self.pair_costs)) else _COUPLED
        if not bits[differing].any():
            self.separable = True
            return _SEPARABLE
        swapped = self.evaluate(problem, np.where(bits & 1, self.pair[::-1], self.pair)).tolist()
        self.swaps += 1
        costs = self.pair_costs + swapped
        defect = abs(sum(swapped) - sum(self.pair_costs))
        # Equal values, as on a plateau, prove nothing.
        allowed = min(_ROUNDING * max(map(abs, costs)), 1e-3 * (max(costs) - min(costs)))
        return None if defect < allowed else _COUPLED


class CoordinateSearch(Stage):
    """Searches along all variables at once, with one point for each in a batch.

    The gains of a separable cost add up, so each round starts from the best position along
    every axis. That point is evaluated in the same batch, which also checks the assumption.
    """

    def __init__(self, x: Vector, cost: float, steps: Vector, box: Box | None) -> None:
        super().__init__(x, cost)
        box = box or Box(-np.inf, np.inf, x.size)
        columns = (x, _RADIUS * steps, box.lower, box.upper)
        self.axes = [Axis(*row) for row in np.transpose(columns).tolist()]
        self.cost = self.base_cost = cost
        self.promised = 0.0
        self.idle_rounds = 0

    def advance(self, problem: Problem) -> Stop | None:
        resolution = 4 * sys.float_info.epsilon * abs(self.base_cost)
        with np.errstate(all="ignore"):
            proposals = [axis.propose(resolution) for axis in self.axes]
        moves = [(i, position) for i, position in enumerate(proposals) if position is not None]
        if not moves and not self.promised:
            return _EXHAUSTED
        costs = self.evaluate(problem, self._points(moves)).tolist()
        if self.promised:
            gained = self.base_cost - costs[-1]
            if not gained >= 0.5 * self.promised - _ROUNDING * abs(self.base_cost):
                return _COUPLED
            self.base_cost = costs.pop()
        with np.errstate(over="ignore"):
            self.promised = sum(
                self.axes[i].record(position, cost - self.base_cost)
                for (i, position), cost in zip(moves, costs, strict=True)
            )
        idle = self.promised <= _ROUNDING * abs(self.base_cost)
        self.idle_rounds = self.idle_rounds + 1 if idle else 0
        return _EXHAUSTED if self.idle_rounds >= _PATIENCE else None

    def _points(self, moves: list[tuple[int, float]]) -> Matrix:
        """The base with each move made, and then the base itself if it is new."""
        points = np.tile([axis.best for axis in self.axes], (len(moves) + bool(self.promised), 1))
        for row, (i, position) in enumerate(moves):
            points[row, i] = position
        return points
