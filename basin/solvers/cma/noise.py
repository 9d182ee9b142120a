"""Two ways to keep noise in the objective from ending a run early."""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.record import Record
from basin.sampling.candidates import Candidates
from basin.sampling.solver import default_popsize

#: The share of chance in the ranking above which the objective counts as noisy.
_NOISY = 0.2
#: The population is then at least this many times the default one,
_NOISY_POPULATION = 4
#: and at most this many times the first, with points that take at most this many numbers.
_MOST_GROWTH, _MOST_NUMBERS = 512, 2**24
#: σ grows by this factor with the population, since noise has made it shrink too soon.
_WIDENING = 2.0


class Expansion(Record):
    """Widens the search whenever a generation's values are too close to be told apart."""

    def __init__(self, first_sigma: float) -> None:
        self.most_sigma = 5 * first_sigma
        self.rest = 0

    def adjust(self, sampler: Any, generation: Candidates, values: Vector) -> None:
        distribution, order = sampler.distribution, ranking(values)
        best, median = values.item(order[0]), values.item(order[values.size // 2])
        sigma = distribution.sigma
        if self.rest:
            self.rest -= 1
        elif abs(median - best) < 1e-3 * max(1.0, abs(best)):
            distribution.sigma = max(sigma, min(1.6 * sigma, self.most_sigma))
            self.rest = 5


class Reevaluation(Record):
    """Measures the noise by evaluating a few points twice, and answers it with more points.

    The distance between a point's two ranks tells how much of the ranking is chance (as in
    UH-CMA-ES: Hansen, Niederberger, Guzzella and Koumoutsakos 2009). While that is much and the
    values do not fall, the population doubles (as in pcCMSA-ES: Hellwig and Beyer 2016). New
    points average the noise as well as repeats of old ones do, and they explore too.

    It is both an evaluation policy and an adjustment.

    Attributes:
        chance: The recent moves in rank, as a share of those that pure noise would give.
        levels: The median value of each recent generation of the present size.
    """

    def __init__(self, popsize: int) -> None:
        self.first_popsize = self.popsize = popsize
        self.values: Vector | None = None
        self.chance = 0.0
        self.levels: list[float] = []

    def begin(self, sampler: Any, points: Matrix) -> None:
        self.popsize, self.values = len(points), None

    def wanted(self) -> Indices:
        rows = np.r_[: self.popsize, : max(1, self.popsize // 20)]
        return rows if self.values is None else rows[:0]

    def record(self, rows: Indices, values: Vector) -> None:
        self.values = values

    def conclude(self, sampler: Any) -> Vector:
        assert self.values is not None
        values, count, order = self.values, self.popsize, ranking(self.values)
        ranks, repeats = np.argsort(order), values.size - count
        moves = (np.abs(ranks[count:] - ranks[:repeats]) - 1) * (values[count:] != values[:repeats])
        self.chance += 0.2 * (3 * moves.mean().item() / values.size - self.chance)
        self.levels = [*self.levels, values.item(order[values.size // 2])][-_span(sampler) :]
        return values[:count].copy()

    def adjust(self, sampler: Any, generation: Candidates, values: Vector) -> None:
        if self.chance < _NOISY:
            return
        n, first = sampler.domain.n, self.first_popsize
        least = first * math.ceil(_NOISY_POPULATION * default_popsize(n) / first)
        if self.popsize < least:
            sampler.resize(least)
        elif len(self.levels) < _span(sampler) or _fall(np.array(self.levels)) > 1:
            return
        elif 2 * self.popsize <= min(_MOST_GROWTH * first, _MOST_NUMBERS / n):
            sampler.resize(2 * self.popsize)
            sampler.distribution.sigma *= _WIDENING
        self.levels = []


def _span(sampler: Any) -> int:
    """The generations in which the values have to fall."""
    return 10 + min(sampler.domain.n, 100)


def _fall(series: Vector) -> float:
    """Mann and Kendall's statistic for a fall, in standard deviations of a series without one."""
    count = series.size
    falls = np.triu(series[:, np.newaxis] > series).sum()
    rises = np.triu(series[:, np.newaxis] < series).sum()
    return float(falls - rises) / math.sqrt(count * (count - 1) * (2 * count + 5) / 18)
