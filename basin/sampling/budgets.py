"""The caller's budgets, for a method that plans by them."""

import math
from typing import NamedTuple

from basin.framework.state import State


class Budgets(NamedTuple):
    """The evaluations, iterations and seconds that a search may take."""

    evaluations: float = math.inf
    iterations: float = math.inf
    seconds: float = math.inf

    @property
    def are_limited(self) -> bool:
        return min(self) < math.inf

    def share_spent(self, state: State) -> float:
        """How much has gone of the budget that is nearest to its end, from 0 to 1."""
        spent = state.evaluation_log.counts.nfev, state.nit, state.elapsed
        pairs = zip(spent, self, strict=True)
        return max(part / whole if part < whole else 1.0 for part, whole in pairs)

    def affordable(self, state: State) -> float:
        """How many evaluations there will be in all, if they go on at the pace so far."""
        nfev = state.evaluation_log.counts.nfev
        if not (nfev and state.elapsed) or self.seconds == math.inf:
            return self.evaluations
        return min(self.evaluations, nfev * self.seconds / state.elapsed)


UNLIMITED = Budgets()
