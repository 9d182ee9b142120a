"""Ends a local search that runs away, well before its arithmetic overflows."""

import math

from basin._core.local.steps import largest
from basin._typing import Vector
from basin.framework.record import Record
from basin.framework.termination import Stop, TerminationReason

#: The iterations after which a local method gives up, if it has been given no other limit.
ITERATION_LIMIT = 100_000


class DivergenceGuard(Record):
    """How far a run may get from its start before the problem counts as unbounded."""

    def __init__(self, start: Vector, factor: float = 1e30) -> None:
        self.reach = min(factor * max(1.0, largest(start)), 1e300)
        self.first_cost = math.nan

    def passed(self, x: Vector, cost: float) -> Stop | None:
        """The stop of a run that has come to ``x``, if that is too far."""
        if cost > -1e100 and largest(x) < self.reach:
            return None
        if cost > self.first_cost:
            return Stop(
                TerminationReason.SOLVER_FAILED,
                f"the run diverged to the value {cost:.3g}: take smaller steps",
            )
        if cost > 1e20 * self.first_cost and largest(x) < self.reach:
            return None
        return Stop(
            TerminationReason.UNBOUNDED,
            f"the value fell to {cost:.3g}, with a variable of size {largest(x):.3g}: "
            "the function seems to have no minimum",
        )
