"""The population and step size of each further run: IPOP (Auger and Hansen 2005) and BIPOP."""

import math
from collections.abc import Sequence

from basin._core.linalg.elementary import exp, log
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.solvers.cma.run import Run

_MOST_DOUBLINGS = 9
#: A population stops doubling before its points would take more numbers than this.
_MOST_NUMBERS = 2**24


class Schedule(Record):
    """Plans restarts, and keeps the accounts of BIPOP's two regimes (Hansen 2009).

    The first runs count as small. A later small run may spend half of what the last large one did.
    """

    def __init__(self) -> None:
        self.restarts = 0
        self.large_restarts = self.doublings = 0
        self.large: list[int] = []
        self.spent_small = self.spent_large = self.last_large = 0
        self.allowances: dict[str, int] = {}

    def allows_more(self, kind: str | None, most: float | None) -> bool:
        """Whether there is another restart: by default, until the largest population has run."""
        if kind is None:
            return False
        return self.large_restarts < _MOST_DOUBLINGS if most is None else self.restarts < most

    def retire(self, run: Run) -> None:
        """Book the evaluations of a run that has ended."""
        if run.number in self.large:
            self.large.remove(run.number)
            self.spent_large += run.evaluations
            self.last_large = run.evaluations
        else:
            self.spent_small += run.evaluations
            self.allowances.pop(str(run.number), None)

    def is_overdrawn(self, run: Run) -> bool:
        """Whether a small run has spent its allowance."""
        return run.evaluations >= self.allowances.get(str(run.number), math.inf)

    def plan(
        self, kind: str, popsize: int, n: int, random: RandomStream, running: Sequence[Run]
    ) -> tuple[int, float]:
        """The population of the run that owns ``random``, and its σ as a share of the first."""
        self.restarts += 1
        lead = self.spent_large - self.spent_small
        lead += sum(run.evaluations * (1 if run.number in self.large else -1) for run in running)
        if kind == "bipop" and lead > 0:
            size, step = random.uniform(2).tolist()
            if self.last_large:
                self.allowances[str(random.stream)] = self.last_large // 2
            growth = exp(size * size * (self.doublings - 1) * log(2))
            return int(popsize * growth), exp(-2 * step * log(10))
        if self.doublings < _MOST_DOUBLINGS and n * popsize * 2**self.doublings < _MOST_NUMBERS:
            self.doublings += 1
        self.large.append(random.stream)
        self.large_restarts += 1
        return popsize * 2**self.doublings, 1.0
