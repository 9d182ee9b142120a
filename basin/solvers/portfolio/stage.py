"""One method's turn in a portfolio."""

import math
from time import perf_counter
from typing import Any

from basin._core.runtime.calls import lowest_below
from basin._typing import Vector
from basin.sampling.candidates import Candidates, no_candidates
from basin.sampling.sampler import Sampler, Wrapper


class Stage(Wrapper):
    """A sampler, with the best point that it has found and the time that its points take.

    Attributes:
        x, cost: The best point of this stage alone. The cost is ``inf`` while there is none.
        incumbent_cost: The least cost of the earlier stages.
        pace: The seconds that an evaluation took in its last batch.
    """

    def __init__(self, inner: Sampler, x: Vector, cost: float, incumbent_cost: float) -> None:
        super().__init__(inner)
        self.x, self.cost, self.incumbent_cost = x, cost, incumbent_cost
        self.pace = self.asked_at = math.nan

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if count is not None:
            return no_candidates(self.x.size)
        batch = self.inner.ask(solver)
        self.asked_at = perf_counter()
        return batch

    def tell(self, solver: Any, told: Candidates) -> bool:
        self.pace = abs(perf_counter() - self.asked_at) / len(told.points)
        is_probe = told.probes is not None and told.probes.all()
        if not is_probe and (row := lowest_below(told.costs, self.cost)) >= 0:
            self.x, self.cost = told.points[row].copy(), told.costs.item(row)
        return self.inner.tell(solver, told)
