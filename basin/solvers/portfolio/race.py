"""Chooses among a few points of a noisy objective, by evaluating each again and again."""

import math
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.sampling.candidates import Candidates, violations_of
from basin.sampling.sampler import Sampler
from basin.sampling.stopping import RunHistory

#: Only the winner is left after this share of the evaluations.
_DECIDED = 0.6


class Finalist(Record):
    """A point, with its ``costs`` so far, its ``constraints`` each time, and its ``failures``."""

    def __init__(self, x: Vector) -> None:
        self.x, self.failures, self.asked = x, 0, 0
        self.costs: list[float] = []
        self.constraints: list[Any] = []

    def averaged(self) -> Candidates:
        """The point with the means of its values."""
        point = Candidates(self.x[np.newaxis], self.x[np.newaxis])
        point.costs = np.array([_mean(np.array(self.costs))])
        if self.constraints:
            sides = zip(*self.constraints, strict=True)
            point.constraints = [tuple(_mean(np.array(side)) for side in sides)]
        return point

    def standing(self, errors: float) -> tuple[float, float]:
        """Its mean violation, and its trimmed mean cost plus so many standard errors."""
        if len(self.costs) <= self.failures // 4:
            return math.inf, math.inf
        costs, cut = np.sort(self.costs), len(self.costs) // 5
        with np.errstate(all="ignore"):
            kept = costs[cut : costs.size - cut]
            error = 2 * kept.std() / math.sqrt(costs.size)
            return violations_of(self.averaged()).item(), _mean(kept) + errors * np.nan_to_num(
                error
            )


class Race(Sampler):
    """Drops the worst finalist at even intervals, as in successive rejects (Audibert et al. 2010).

    The first is the favourite. It averages many points, so it stays unless clearly beaten.

    Args:
        planned: How many evaluations there are to be.
    """

    takes_substitutes = True

    def __init__(self, points: Matrix, planned: float) -> None:
        self.finalists = [Finalist(x) for x in points]
        self.favourite, self.count = self.finalists[0], len(points)
        self.planned, self.evaluations, self.popsize = planned, 0, 1
        self.history = RunHistory(points.shape[1], 1)

    @property
    def leader(self) -> Finalist | None:
        """The best finalist, once one has a value."""
        best = min(self.finalists, key=self._standing)
        return best if best.costs else None

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        rows = []
        for _ in range(self.popsize if count is None else count):
            finalist = min(self.finalists, key=lambda each: each.asked)
            finalist.asked += 1
            rows.append(finalist.x)
        return Candidates(np.array(rows), np.array(rows))

    def tell(self, solver: Any, told: Candidates) -> bool:
        self.inject(solver, told)
        return True

    def inject(self, solver: Any, candidates: Candidates) -> None:
        is_accepted = violations_of(candidates) < math.inf
        for row, x in enumerate(candidates.points):
            for finalist in (each for each in self.finalists if (each.x == x).all()):
                finalist.failures += not is_accepted[row]
                if is_accepted[row]:
                    finalist.costs.append(candidates.costs.item(row))
                    finalist.constraints += (candidates.constraints or [])[row : row + 1]
        self.evaluations += len(candidates)
        share = self.evaluations / (_DECIDED * self.planned)
        if all(each.costs or each.failures for each in self.finalists):
            kept = sorted(self.finalists, key=self._standing)
            self.finalists = kept[: max(math.ceil(self.count - share * (self.count - 1)), 1)]

    def step_of(self, internal: Vector) -> None:
        """Nothing, since a late value is as good as any."""

    def replace(self, row: int, internal: Vector, step: None = None, lag: int = 0) -> None:
        """Nothing, for the same reason."""

    def _standing(self, finalist: Finalist) -> tuple[float, float]:
        return finalist.standing(-1.0 if finalist is self.favourite else 1.0)


@np.errstate(all="ignore")
def _mean(values: Any) -> Any:
    """Along the first axis. Equal values give that very value."""
    return np.where(
        np.isfinite(values[0]), values[0] + (values - values[0]).mean(axis=0), values[0]
    )[()]
