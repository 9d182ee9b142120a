"""Differential evolution with success-history adaptation and a shrinking population.

It is jSO (Brest, Maučec and Bošković 2017), which refines L-SHADE (Tanabe and Fukunaga 2014).
Those are made for 10,000 evaluations a variable. To suit any budget, the first population here
grows with its square root, and shrinks with the square of the share that is left.
"""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._core.space.folding import fold
from basin._typing import Indices, Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.sampling.budgets import UNLIMITED, Budgets
from basin.sampling.population import PopulationSampler, PopulationState
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver

#: The first means of F and CR in each cell of the memory. The last cell never changes.
_FIRST_MEMORY = [(0.3, 0.8)] * 4 + [(0.9, 0.9)]
#: A trial needs its parent, a leader and two further members.
_FEWEST = 4
#: Without a budget, the settings change over this many generations as they would over a budget.
_GENERATIONS = 300
#: The first population is this many times the square root of the evaluations.
_MEMBERS = 0.9
#: It is chosen for these evaluations per variable if there is no limit to them,
_AMPLE = 2000
#: or for these under a limit of time, until the pace is known.
_SCARCE = 100
#: The population grows only by this factor or more, so that an uneven pace does not stir it up.
_LEAST_GROWTH = 1.5


class DifferentialSampler(PopulationSampler):
    """One run, with the mutation current-to-pbest-w/1 and binomial crossover.

    Attributes:
        progress: The share of its budget that the run has spent.
        began_at: The share of the search's budget that had gone when it began.
        usual_size: The population that it began with.
        first_size, last_size: The population at a progress of 0 and of 1.
        memory: Rows of the means of F and CR that have been successful, and ``cell`` the next.
        beaten: Parents that have been beaten, which the paper calls the archive.
    """

    def __init__(self, start: Start) -> None:
        super().__init__(start)
        self.usual_size = self.first_size = self.last_size = start.popsize
        self.progress, self.began_at = 0.0, math.inf

    def narrow(self, mean: Vector, spread: float) -> None:
        super().narrow(mean, spread)
        self.memory, self.cell = np.array(_FIRST_MEMORY), 0
        self.beaten = np.empty((0, mean.size))

    def breed(self, parents: Indices) -> tuple[Matrix, Matrix]:
        members, count, progress = self.members.internal, parents.size, self.progress
        factors, rates = self._factors_and_rates(count)
        weight = 0.7 if progress < 0.2 else 0.8 if progress < 0.4 else 1.2
        leaders = max(2, round(0.25 * (1 - progress / 2) * len(members)))
        leaders = min(leaders, int(np.count_nonzero(self.scores < math.inf)))
        pool = np.concatenate([members, self.beaten])
        best = ranking(self.scores)[self._below(leaders, count)]
        one = (parents + 1 + self._below(len(members) - 1, count)) % len(members)
        other = self._below(len(pool) - 2, count)
        other += other >= np.minimum(parents, one)
        other += other >= np.maximum(parents, one)

        x = members[parents]
        steps = weight * (members[best] - x) + (members[one] - pool[other])
        crosses = self.random.uniform(x.shape) < rates[:, np.newaxis]
        crosses[np.arange(count), self._below(x.shape[1], count)] = True
        trials = np.where(crosses, x + factors[:, np.newaxis] * steps, x)
        return self._inside(trials), np.column_stack([factors, rates])

    def learn(self, parents: Matrix, gains: Vector, notes: Matrix) -> None:
        gains = np.minimum(gains, 1e300)  # a parent may have been rejected
        weights = (gains / gains.max())[:, np.newaxis]
        sums = (weights * notes).sum(axis=0)
        lehmer_means = (weights * notes * notes).sum(axis=0) / np.where(sums > 0, sums, 1.0)
        self.memory[self.cell] = (self.memory[self.cell] + lehmer_means) / 2
        self.cell = (self.cell + 1) % (len(self.memory) - 1)
        beaten = np.concatenate([self.beaten, parents])
        self.beaten = beaten[ranking(self.random.uniform(len(beaten)))[: self.size]]

    def next_size(self) -> int:
        surplus = (self.first_size - self.last_size) * (1 - self.progress) ** 2
        size = self.last_size + round(surplus)
        return size if size >= _LEAST_GROWTH * self.size else min(size, self.size)

    def will_shrink(self) -> bool:
        return self.size > self.last_size

    def _factors_and_rates(self, count: int) -> tuple[Vector, Vector]:
        """F from a Cauchy and CR from a normal distribution, around a random cell's means."""
        means, progress = self.memory[self._below(len(self.memory), count)], self.progress
        factors = np.zeros(count)
        while (rows := np.flatnonzero(factors <= 0)).size:
            above, below = self.random.normal((2, rows.size))
            factors[rows] = means[rows, 0] + 0.1 * above / below
        least_rate = 0.7 if progress < 0.25 else 0.6 if progress < 0.5 else 0.0
        rates = np.clip(means[:, 1] + 0.1 * self.random.normal(count), least_rate, 1.0)
        return np.minimum(factors, 0.7 if progress < 0.6 else 1.0), rates

    def _inside(self, trials: Matrix) -> Matrix:
        """By default, a variable that passes a bound is drawn again within the members' range.

        The paper's rule, to go halfway to the bound, gathers the population there.
        """
        domain = self.domain
        if domain.limits is None or domain.clips:
            return domain.clip(trials)
        if domain.boundary == "mirror":
            return fold(trials, domain.limits)
        (lower, upper), members = domain.span(), self.members.internal
        if not (is_outside := (trials < lower) | (trials > upper)).any():
            return trials
        anywhere = members.min(axis=0) + np.ptp(members, axis=0) * self.random.uniform(trials.shape)
        return np.where(is_outside, anywhere, trials)

    def _below(self, limit: int, count: int) -> Indices:
        return (self.random.uniform(count) * limit).astype(np.intp)


class DifferentialEvolution(SamplingSolver[PopulationState]):
    """Plans its runs for the ``budgets``. The other arguments are those of :class:`CmaEs`.

    ``popsize`` is the first population.
    """

    state_type = PopulationState
    least_popsize = _FEWEST
    #: Whether the population shrinks as the budget is spent.
    shrinks = True

    def __init__(
        self, seed: int | None = None, *, budgets: Budgets = UNLIMITED, **options: Any
    ) -> None:
        super().__init__(seed, **options)
        self.budgets = budgets

    def new_sampler(self, start: Start) -> Sampler:
        return DifferentialSampler(start)

    def default_popsize(self, n: int) -> int:
        is_timed = self.budgets.seconds < self.budgets.evaluations == math.inf
        return self._popsize_for(n, _SCARCE * n if is_timed else math.inf)

    def next_iter(self, problem: Problem, state: PopulationState) -> Stop | None:
        if state.sampler is not None:
            self.before_asking(problem, state)
        return super().next_iter(problem, state)

    def before_asking(self, problem: Problem, state: PopulationState) -> None:
        """Tell each run how far it has come, and how many members it is to have."""
        super().before_asking(problem, state)
        assert state.start is not None
        budgets, first = self.budgets, state.start
        spent, affordable = budgets.share_spent(state), budgets.affordable(state)
        growth, share = 1.0, self.share_of_round(problem)
        if self.popsize is None:  # the pace, or a resumed run's budget, may call for another
            n = first.domain.n
            size = self._popsize_for(n, affordable) if spent else self.default_popsize(n)
            growth = max(size, share) / first.popsize
        for run in state.sampler.runs:
            core = run.core
            core.fill_rounds(share)
            core.began_at = min(core.began_at, spent)
            core.first_size = max(round(growth * core.usual_size), _FEWEST)
            if budgets.are_limited:
                core.progress = (spent - core.began_at) / (1 - core.began_at) if spent < 1 else 1.0
                core.last_size = _FEWEST
            else:
                core.progress = min(run.batches / _GENERATIONS, 1.0)
                core.last_size = max(core.first_size // 2, _FEWEST)
            if not self.shrinks:
                core.last_size = core.first_size

    def _popsize_for(self, n: int, evaluations: float) -> int:
        evaluations = min(evaluations, self.budgets.evaluations)
        evaluations = _AMPLE * n if evaluations == math.inf else min(evaluations, 5 * _AMPLE * n)
        return max(round(_MEMBERS * math.sqrt(evaluations)), 2 * _FEWEST)
