"""One method's turn in a portfolio."""

import math
from time import perf_counter

from basin._core.runtime.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.termination import Stop, TerminationReason

OUTCLASSED = Stop(TerminationReason.NO_IMPROVEMENT, "it settled above an earlier stage")


class Stage(Record):
    """A search that is advanced until it stops.

    Attributes:
        x, cost: The best point of this stage alone. The cost is ``inf`` while there is none.
        rival: The least cost of the earlier stages. A stage gives up when it cannot beat that.
        pace: The seconds that an evaluation took in its last batch.
    """

    def __init__(self, x: Vector, rival: float) -> None:
        self.x, self.cost = x, math.inf
        self.rival = rival
        self.pace = math.nan

    def advance(self, problem: Problem) -> Stop | None:
        """Make one step, or say why there are no more."""
        raise NotImplementedError

    def evaluate(self, problem: Problem, points: Matrix) -> Vector:
        """The costs of ``points``, as one batch."""
        began = perf_counter()
        costs = problem.cost_batch(points)
        self.pace = (perf_counter() - began) / len(points)
        if (row := lowest_below(costs, self.cost)) >= 0:
            self.x, self.cost = points[row].copy(), costs.item(row)
        return costs
