"""The one place that counts evaluations, enforces the budget and keeps the best point."""

from collections.abc import Callable

import numpy as np

from basin._core.runtime.counting import Counter
from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.values import ReturnValueError
from basin.framework.problem.budget import Budget
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.tasks import outcomes_of
from basin.framework.space.log_scale import LogScale


def _plain_cost(residual: Vector) -> float:
    # That kernel's module loads SciPy's linear algebra, which only a fit should pay for.
    from basin._core.least_squares.linear_model import half_squared_norm

    return half_squared_norm(residual)


class CountingEvaluator(Counter):
    """Stands between a :class:`Problem` and its evaluator, and writes the run's log.

    Attributes:
        slack: How far above 0 an inequality may be at a feasible point.
        cost_of_residual: The loss by which residuals are compared.
        residual_size: How many residuals the first call returned.
    """

    budget: Budget
    log: EvaluationLog
    log_scale: LogScale | None
    evaluator: Evaluator

    def __init__(self, log: EvaluationLog) -> None:
        self.log, self.budget = log, Budget(log.counts)
        self.slack = FEASIBILITY_TOLERANCE
        self.cost_of_residual: Callable[[Vector], float] = _plain_cost
        self.residual_size: int | None = None
        self._submitted: dict[Batch, int] = {}

    def resume_from(self, log: EvaluationLog) -> None:
        """Count on from ``log``."""
        self.log, self.budget.counts = log, log.counts
        self.log_scale = log.space.log_scale
        if self.evaluator is not None:
            self.evaluator.failures = log.failures

    def consider_batch(
        self, points: Matrix, batch: Batch, penalties: Vector | None, before: int
    ) -> None:
        """Let the points of an evaluated batch compete for the best."""
        self.consider(points, *outcomes_of(batch), penalties, before)

    def consider(
        self,
        points: Matrix,
        costs: Vector,
        values: ConstraintValues | None,
        penalties: Vector | None,
        before: int,
    ) -> None:
        """Let points compete for the best. ``before`` is the count that precedes the first."""
        if values is None and self.constrained:
            return
        if values is None and penalties is None:
            self.consider_rows(points, costs, before)
        else:
            self.log.best.consider_batch(points, costs, before, values, self.slack, penalties)

    def check_size(self, residual: Vector) -> None:
        """Refuse residuals that are not as many as the first."""
        if len(residual) != self.residual_size:
            if self.residual_size is not None:
                raise ReturnValueError(
                    f"the residual function returned {len(residual)} values, "
                    f"after {self.residual_size} on its first call"
                )
            self.residual_size = len(residual)

    def submit(self, task: Task, x: Vector, penalty: float) -> int:
        """Begin to evaluate ``x``, and return its ticket, which is its place in ``nfev``."""
        self._resubmit(task)
        in_flight = self.log.in_flight
        ticket = max(self.budget.spend(task), max(in_flight, default=0)) + 1
        in_flight[ticket] = x.copy(), float(penalty)
        self._send(task, ticket)
        return ticket

    def collect(self, task: Task) -> tuple[int, float, ConstraintValues | None]:
        """Wait for any point in flight. Return its ticket, its cost and its constraint values."""
        self._resubmit(task)
        if not self._submitted:
            raise RuntimeError("collect() has nothing to wait for: submit a point first")
        try:
            batch = self.evaluator.collect()
        except BaseException:
            self.abandon()
            raise
        return self._receive(batch)

    def abandon(self) -> None:
        """End the evaluation of the points in flight. A call that never began is not counted."""
        if not self._submitted:
            return
        try:
            self.evaluator.abandon()
        finally:
            for batch in list(self._submitted):
                self.budget.count(batch.task, batch.started - 1)
                self._receive(batch)

    def _resubmit(self, task: Task) -> None:
        """Send the points that were in flight when the log was saved."""
        if not self._submitted:
            for ticket in self.log.in_flight:
                self._send(task, ticket)

    def _send(self, task: Task, ticket: int) -> None:
        x = self.log.space.to_user(self.log.in_flight[ticket][0])
        batch = Batch(task, x[np.newaxis])
        self._submitted[batch] = ticket
        self.evaluator.submit(batch)

    def _receive(self, batch: Batch) -> tuple[int, float, ConstraintValues | None]:
        ticket = self._submitted.pop(batch)
        x, penalty = self.log.in_flight.pop(ticket)
        costs, values = outcomes_of(batch)
        penalties = np.array([penalty]) if penalty else None
        self.consider(x[np.newaxis], costs, values, penalties, ticket - 1)
        if values is not None:
            values = ConstraintValues(values.inequalities[0], values.equalities[0])
        return ticket, costs.item(0), values
