"""Finds out whether the cost is a sum of one term for each variable, and makes use of it."""

import math
import sys
from typing import Any

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.sampler import Sampler, Start
from basin.sampling.stopping import RunHistory
from basin.solvers.portfolio.axis import Axis

#: How far to look along each variable at first, in first steps.
_RADIUS = 2.0
#: Rounds without a gain after which the search ends.
_PATIENCE = 60
_ROUNDING = 1e3 * sys.float_info.epsilon

_SEPARABLE = Stop(TerminationReason.SOLVER_CONVERGED, "the variables do not interact")
_COUPLED = Stop(TerminationReason.SOLVER_FAILED, "the variables interact")
_EXHAUSTED = Stop(TerminationReason.NO_IMPROVEMENT, "no variable improves any more")


class _AxisSampler(Sampler):
    """A sampler that moves the variables that are not fixed, within their bounds."""

    lagrangian = None

    def __init__(self, start: Start) -> None:
        self.domain, self.random, self.popsize = start.domain, start.random, 1
        self.history = RunHistory(start.domain.n, 1)
        self.verdict: Stop | None = None

    def stop(self, solver: Any) -> Stop | None:
        return self.verdict

    def candidates(self, rows: Matrix) -> Candidates:
        return Candidates(rows, self.domain.complete(rows))


class SeparabilityTest(_AxisSampler):
    """Swaps variables between two points: if the cost is separable, their sum stays the same.

    Swap k takes the variables whose index has bit k set, so that ⌈log₂ n⌉ swaps part every
    pair. Most problems fail the first, after four evaluations.

    Attributes:
        separable: Whether every swap has been made and passed.
    """

    def __init__(self, start: Start, x: Vector) -> None:
        super().__init__(start)
        self.pair = self.domain.searched(np.array([x, self.domain.point(start.mean)]))
        self.pair_costs: list[float] = []
        self.swaps = 0
        self.separable = False

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if count is not None:
            return self.candidates(self.pair[:0])
        swapped = np.where(self._bits() & 1, self.pair[::-1], self.pair)
        return self.candidates(swapped if self.pair_costs else self.pair.copy())

    def tell(self, solver: Any, told: Candidates) -> bool:
        if not self.pair_costs:
            self.pair_costs = told.costs.tolist()
            passed = math.isfinite(sum(self.pair_costs))
        else:
            self.swaps += 1
            costs = self.pair_costs + told.costs.tolist()
            defect = abs(sum(costs[2:]) - sum(costs[:2]))
            # Equal values, as on a plateau, prove nothing.
            passed = defect < min(
                _ROUNDING * max(map(abs, costs)), 1e-3 * (max(costs) - min(costs))
            )
        if not passed:
            self.verdict = _COUPLED
        elif not self._bits()[self.pair[0] != self.pair[1]].any():
            self.separable, self.verdict = True, _SEPARABLE
        return True

    def _bits(self) -> Indices:
        """The index of each variable among those that differ, less the bits that are done."""
        return (np.cumsum(self.pair[0] != self.pair[1]) - 1) >> self.swaps


class CoordinateSearch(_AxisSampler):
    """Searches along all variables at once, with a point for each, or more to fill ``popsize``.

    The gains of a separable cost add up, so each round starts from the best position along
    every axis. That point is evaluated in the same batch, which also checks the assumption.
    """

    def __init__(self, start: Start, x: Vector, cost: float) -> None:
        super().__init__(start)
        domain = self.domain
        open_side = np.full(domain.n, np.inf)
        bounds = (-open_side, open_side) if domain.limits is None else (domain.lower, domain.upper)
        columns = (domain.searched(x), _RADIUS * domain.scale, *bounds)
        whole = np.zeros(domain.n, bool) if domain.integer is None else domain.integer
        rows = zip(*(column.tolist() for column in (*columns, whole)), strict=True)
        self.axes = [Axis(*row) for row in rows]
        self.base_cost, self.promised = cost, 0.0
        self.idle_rounds = 0
        self.moves: list[tuple[int, float]] = []
        self._propose()

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        """The base with each move made, and then the base itself if it is new."""
        if count is not None:
            return self.candidates(np.empty((0, len(self.axes))))
        rows = len(self.moves) + bool(self.promised)
        points = np.tile([axis.best for axis in self.axes], (rows, 1))
        for row, (i, position) in enumerate(self.moves):
            points[row, i] = position
        return self.candidates(points)

    def tell(self, solver: Any, told: Candidates) -> bool:
        costs = told.costs.tolist()
        if self.promised:
            gained = self.base_cost - costs[-1]
            if not gained >= 0.5 * self.promised - _ROUNDING * abs(self.base_cost):
                self.verdict = _COUPLED
                return True
            self.base_cost = costs.pop()
        with np.errstate(over="ignore"):
            gains = [0.0] * len(self.axes)
            for (i, position), cost in zip(self.moves, costs, strict=True):
                gains[i] += self.axes[i].record(position, cost - self.base_cost + gains[i])
        self.promised = sum(gains)
        idle = self.promised <= _ROUNDING * abs(self.base_cost)
        self.idle_rounds = self.idle_rounds + 1 if idle else 0
        self._propose()
        return True

    def _propose(self) -> None:
        each = max(round(self.popsize / len(self.axes)), 1)
        resolution = 4 * sys.float_info.epsilon * abs(self.base_cost)
        with np.errstate(all="ignore"):
            proposals = [axis.propose(resolution, each) for axis in self.axes]
        self.moves = [(i, place) for i, places in enumerate(proposals) for place in places]
        if self.idle_rounds >= _PATIENCE or not (self.moves or self.promised):
            self.verdict = _EXHAUSTED
