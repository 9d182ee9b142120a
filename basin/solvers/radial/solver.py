"""The radial-basis search by itself, for tests and benchmarks."""

from typing import Any

from basin.sampling.budgets import UNLIMITED, Budgets
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState
from basin.solvers.radial.sampler import RadialSampler

#: Without a limit to the evaluations, it plans for this many a variable.
_PLANNED = 30


class RadialSearch(SamplingSolver[SamplerState]):
    """Evaluates one point at a time, or a round of them. It never claims to have converged."""

    least_popsize = 1

    def __init__(
        self, seed: int | None = None, *, budgets: Budgets = UNLIMITED, **options: Any
    ) -> None:
        super().__init__(seed, **options)
        self.budgets = budgets

    def new_sampler(self, start: Start) -> Sampler:
        return RadialSampler(start, min(self.budgets.evaluations, _PLANNED * start.domain.n))

    def default_popsize(self, n: int) -> int:
        return 1
