"""Two ways to keep noise in the objective from ending a run early."""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.record import Record
from basin.sampling.candidates import Candidates

#: The share of chance in the ranking above which the objective counts as noisy.
_NOISY = 0.2
#: Above this share, a search that has stalled before keeps widening, by this over n + 10.
_MOSTLY_CHANCE, _PUSH = 0.5, 2.0
#: A population is at most this many times the first, and takes at most this many numbers.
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
    points average the noise as well as repeats of old ones do, and they explore too. With each
    doubling the samples also spread and the mean slows, so that it averages over generations.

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
        rows = np.r_[: self.popsize, : repeats_in(self.popsize)]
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
        may_widen = self.popsize > self.first_popsize and sampler.history.spread < 1
        if may_widen and self.chance > _MOSTLY_CHANCE:
            sampler.distribution.sigma *= 1 + _PUSH / (sampler.domain.n + 10)
        if self.chance < _NOISY or len(self.levels) < _span(sampler):
            return
        most = min(_MOST_GROWTH * self.first_popsize, _MOST_NUMBERS / sampler.domain.n)
        if _fall(np.array(self.levels)) < 0 and 2 * self.popsize <= most:
            sampler.resize(2 * self.popsize)
            sampler.distribution.sigma *= _WIDENING
            sampler.distribution.mean_rate = self.first_popsize / sampler.popsize
            sampler.history.forget()
            self.levels = []


def repeats_in(popsize: int) -> int:
    """How many points of a generation are evaluated twice."""
    return max(1, popsize // 40)


def _span(sampler: Any) -> int:
    """The generations in which the values have to fall."""
    return 25 + min(sampler.domain.n, 100)


def _fall(series: Vector) -> float:
    """Mann and Kendall's statistic for a fall, in standard deviations of a series without one."""
    count = series.size
    falls = np.triu(series[:, np.newaxis] > series).sum()
    rises = np.triu(series[:, np.newaxis] < series).sum()
    return float(falls - rises) / math.sqrt(count * (count - 1) * (2 * count + 5) / 18)
