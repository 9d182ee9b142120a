"""Where a run stands."""

import math
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.framework.problem.evaluation_log import EvalCounts, EvaluationLog
from basin.framework.record import Record


class State(Record):
    """What every solver's state has. Each solver adds what it needs in a subclass.

    A state holds all that changes during a run, so a new :class:`Executor` can take it up
    where the last one stopped. Iterations, evaluations and time then count on.

    Attributes:
        param: The current point.
        cost: Its cost, or NaN if it has not been evaluated.
        nit: Iterations completed.
        elapsed: Seconds spent running.
        seed: The seed of the run, if the solver draws random numbers.
    """

    #: Whether the caller asked only for the best point that a budget can buy.
    _succeeds_at_budget = False

    def __init__(self, param: ArrayLike) -> None:
        self.param = _checks.point("the starting point", param)
        self.cost = math.nan
        self.previous_param: Vector | None = None
        self.previous_cost = math.nan
        self.nit = 0
        self.elapsed = 0.0
        self.seed: int | None = None
        self.started = False
        self.improved_at = 0
        self.evaluation_log = EvaluationLog()

    @property
    def ledger(self) -> EvaluationLog:
        """Another name for ``evaluation_log``."""
        return self.evaluation_log

    @property
    def counts(self) -> EvalCounts:
        """The evaluations made so far."""
        return self.evaluation_log.counts

    @property
    def best_param(self) -> Vector:
        """The best point evaluated, or the current one while no cost is finite."""
        best = self.evaluation_log.best.x
        return self.param if best is None else best

    @property
    def best_cost(self) -> float:
        """The cost of ``best_param``, or ``inf`` while no cost is finite."""
        return self.evaluation_log.best.cost

    def move_to(self, param: Vector, cost: float) -> None:
        """Step to a new point, keeping the last for the tolerances on cost and parameters."""
        self.previous_param, self.previous_cost = self.param, self.cost
        self.param, self.cost = param, cost

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.nit} iterations, best cost {self.best_cost:g}>"

    def details(self) -> dict[str, Any]:
        """Numbers and arrays of this solver's own, for the history and the progress display."""
        return {}
