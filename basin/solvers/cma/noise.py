"""Two ways to keep noise in the objective from ending a run early."""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.record import Record
from basin.sampling.candidates import Candidates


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
    """The evaluation policy of UH-CMA-ES (Hansen, Niederberger, Guzzella and Koumoutsakos 2009).

    Every point's value is an average over ``repeats`` evaluations, and a few points are averaged
    a second time. While the two averages rank differently, ``repeats`` and σ grow.

    Beyond the paper, the mean takes only 1 / ``repeats`` of its step. The samples stay far enough
    apart to be ranked, while the mean averages over generations.
    """

    MOST_REPEATS = 1000

    def __init__(self, popsize: int) -> None:
        self.popsize = popsize
        self.rows = np.r_[:popsize, : max(2, popsize // 10)]
        self.repeats = 1.0
        self.rounds = 0
        self.sums = np.zeros(self.rows.size)

    def begin(self, sampler: Any, points: Matrix) -> None:
        self.rounds = 0
        self.sums = np.zeros(self.rows.size)

    def wanted(self) -> Indices:
        return self.rows if self.rounds < round(self.repeats) else self.rows[:0]

    def record(self, rows: Indices, values: Vector) -> None:
        self.rounds += 1
        with np.errstate(over="ignore", invalid="ignore"):
            self.sums = self.sums + values

    def conclude(self, sampler: Any) -> Vector:
        first, again = np.split(self.sums / self.rounds, [self.popsize])
        second = np.concatenate([again, first[again.size :]])
        distribution = sampler.distribution
        if _excess_rank_change(first, second, again.size) > 0:
            if self.repeats < self.MOST_REPEATS:
                distribution.sigma *= 1 + 2 / (distribution.n + 10)
            self.repeats = min(1.2 * self.repeats, self.MOST_REPEATS)
        else:
            self.repeats = max(self.repeats / 1.2, 1.0)
        distribution.mean_rate = 1 / self.repeats
        with np.errstate(invalid="ignore"):
            return 0.5 * first + 0.5 * second


def _excess_rank_change(first: Vector, second: Vector, count: int) -> float:
    """By how much the first ``count`` points moved in rank, beyond a tenth of chance's moves."""
    pairs = np.column_stack([first, second])
    ranks = np.argsort(ranking(pairs.ravel())).reshape(-1, 2)
    places = np.arange(pairs.size - 1)

    def allowed(rank: int) -> float:
        return float(np.sort(np.abs(places - rank))[math.floor(0.1 * places.size)])

    return sum(
        2 * (abs(new - old) - 1) - allowed(new - (new > old)) - allowed(old - (old > new))
        for old, new in ranks[:count].tolist()
    )
