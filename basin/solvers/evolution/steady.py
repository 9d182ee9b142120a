"""Differential evolution for a small budget, in which a trial replaces the worst member.

The members are the best points so far, as in a steady-state genetic algorithm (Whitley 1989), and a
batch is a small part of the population. So a good point is used at once, where jSO waits for a
generation and gives it only its parent's place. Some trials change a single variable.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, violations_of
from basin.sampling.design import latin_hypercube
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Start

#: The share of trials that change one variable, and the share of those with a step of any length.
_SINGLE, _JUMPS = 0.2, 0.6
#: The share of the members that lead the others, and the mean of the factor F.
_LEADERS, _FACTOR = 0.1, 0.75
#: A trial keeps up to this share of its parent's variables, which is 1 - CR.
_UNCROSSED = 0.45
#: So many former members are kept for each present one, and this share of differences use one.
_FORMER, _FROM_FORMER = 3, 0.4

_COLLAPSED = Stop(TerminationReason.NO_IMPROVEMENT, "the members have become alike")


class SteadySampler(GenerationSampler):
    """Feasible points rank first, and the others by their violation (Deb 2000).

    Attributes:
        size: How many members there are to be. The owner lowers it as the budget is spent.
        members: Their coordinates, best first, with their ``costs`` and ``violations``.
        former: The latest points that have lost their places.
        design: Its rows that are still to be used, and ``designed`` counts the first members.
    """

    def __init__(self, start: Start) -> None:
        super().__init__(start)
        self.lagrangian = self.incumbent = None
        self.mean, self.sigma, self.size = start.mean, start.sigma, 8
        self.members = self.former = np.empty((0, start.domain.n))
        self.costs = self.violations = np.empty(0)
        self.design = np.empty((0, start.domain.n))
        self.designed = 0

    @property
    def standing(self) -> tuple[float, float]:
        """The violation and the cost of the best member."""
        return (self.violations.item(0), self.costs.item(0)) if self.costs.size else (math.inf,) * 2

    def sample(self, count: int | None) -> Matrix:
        rows = count or self.popsize
        if len(self.members) >= 4 and self.designed >= self.size:
            return self._trials(rows)
        if len(self.design) < rows:
            region = self.domain.region(self.domain.start, self.sigma)
            self.design = latin_hypercube(
                self.random, max(rows, self.size - self.designed), *region
            )
        drawn, self.design = self.design[:rows].copy(), self.design[rows:]
        self.designed += rows
        return drawn

    def update(self, generation: Candidates, values: Vector) -> float:
        self.take(generation)
        if len(self.members) < 2:
            return 1.0
        return float((np.ptp(self.members, axis=0) / self.first_stds).max()) / 4

    def inject(self, solver: Any, candidates: Candidates) -> None:
        """Take evaluated points as members, and in the place of up to half of the design."""
        taken = candidates.take(range(len(candidates)))
        taken.internal = np.array([self.domain.inward(x) for x in taken.points])
        self.take(taken)
        self.designed = max(self.designed, min(self.designed + len(taken), self.size // 2))

    def stop(self, solver: Any) -> Stop | None:
        if self.designed < self.size or self.costs.size < 4:
            return None
        gap = self.costs.item(-1) - self.costs.item(0)
        is_level = not self.violations[-1] and gap <= solver.tol_fun * abs(self.costs.item(0))
        return _COLLAPSED if is_level or self.history.spread < solver.tol_x else None

    def take(self, told: Candidates) -> None:
        """Let evaluated points compete with the members."""
        count = len(self.members)
        points = np.concatenate([self.members, told.internal])
        costs = np.concatenate([self.costs, told.costs])
        violations = np.concatenate([self.violations, violations_of(told)])
        order = np.lexsort((costs, violations))
        order = order[violations[order] < math.inf]
        if order.size > 1:  # equal values are most often one point twice, or a plateau
            is_new = costs[order[1:]] != costs[order[:-1]]
            is_new |= violations[order[1:]] != violations[order[:-1]]
            order = np.concatenate([order[:1], order[1:][is_new], order[1:][~is_new]])
        kept, lost = order[: self.size], order[self.size :]
        self.former = np.concatenate([points[lost[lost < count]], self.former])[
            : _FORMER * self.size
        ]
        self.members, self.costs, self.violations = points[kept], costs[kept], violations[kept]
        if kept.size:
            self.mean = self.members[0]

    def _trials(self, count: int) -> Matrix:
        """Current-to-pbest (Zhang and Sanderson 2009), or a step in one variable of a leader."""
        members, (size, n) = self.members, self.members.shape
        draws = self.random.uniform((10, count))
        normals = self.random.normal((2, count))
        is_single = draws[0] < _SINGLE
        parents = members[_below(np.where(is_single, max(size // 3, 1), size), draws[1])]
        leaders = members[_below(max(int(size * _LEADERS), 2), draws[2])]
        one = _below(size, draws[3])
        other = (one + 1 + _below(size - 1, draws[4])) % size
        ends = members[np.maximum(one, other)]
        if len(self.former):
            is_former = draws[5] < _FROM_FORMER
            ends[is_former] = self.former[
                _below(len(self.former), draws[5, is_former] / _FROM_FORMER)
            ]
        differences = members[np.minimum(one, other)] - ends
        factors = np.clip(_FACTOR + 0.15 * normals[0], 0.2, 1.0)[:, np.newaxis]
        steps = factors * (leaders - parents + differences)

        lengths = 4 * 10 ** (-2 + 1.7 * draws[7]) * normals[1]
        jumps = np.where(
            (draws[6] < _JUMPS)[:, np.newaxis],
            lengths[:, np.newaxis] * self.first_stds,
            np.copysign(0.3 + 0.7 * draws[7], normals[1])[:, np.newaxis] * differences,
        )
        rates = np.where(is_single, 0.0, 1 - _UNCROSSED * draws[8])
        shares = self.random.uniform((2, count, n))
        crosses = shares[0] < rates[:, np.newaxis]
        crosses[np.arange(count), _below(n, draws[9])] = True
        trials = parents + crosses * np.where(is_single[:, np.newaxis], jumps, steps)
        if self.domain.limits is None:
            return trials
        inside = np.clip(trials, *self.domain.span())
        return np.where(inside == trials, trials, inside + shares[1] * (parents - inside))


def _below(limit: Any, shares: Vector) -> Indices:
    return (shares * limit).astype(np.intp)
