"""The part of a :class:`Problem` that evaluates points without waiting for them."""

import numpy as np

from basin._typing import Vector
from basin.evaluation.batch import Batch, Task
from basin.framework.problem.budget import Meter
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.tasks import outcomes_of


class AsynchronousMeter(Meter):
    """Takes points one at a time, and gives their costs back as they are finished.

    The points in flight are listed in the ledger, so a state that was saved in the middle of a
    run takes them up again. When a run ends there are none, and its tickets are void.
    """

    def __init__(self) -> None:
        super().__init__()
        self._flying: dict[Batch, int] = {}

    def _candidate_task(self) -> tuple[Task, tuple[str, ...]]:
        """The task that judges a candidate, and the counters that it raises."""
        raise NotImplementedError

    @property
    def in_flight(self) -> int:
        """How many points have been submitted and not yet collected."""
        return len(self.ledger.in_flight)

    def submit(self, x: Vector, penalty: float = 0.0) -> int:
        """Begin to evaluate ``x``, and return its ticket, which is its place in ``nfev``."""
        self._take_up()
        kinds = self._candidate_task()[1]
        self._require_budget(kinds, 1)
        ledger = self.ledger
        ticket = max(ledger.counts.nfev, max(ledger.in_flight, default=0)) + 1
        self._count(kinds, 1)
        ledger.in_flight[ticket] = x.copy(), float(penalty)
        self._launch(ticket)
        return ticket

    def collect(self) -> tuple[int, float, ConstraintValues | None]:
        """Wait for any point in flight. Return its ticket, its cost and its constraint values."""
        self._take_up()
        if not self._flying:
            raise RuntimeError("collect() has nothing to wait for: submit a point first")
        try:
            batch = self.evaluator.collect()
        except BaseException:
            self.recall(wait=False)
            raise
        return self._land(batch)

    def recall(self, wait: bool) -> None:
        """Leave no point in flight: ``wait`` for them, or else end their evaluation.

        Values that have arrived count for the best point. A call never begun is not counted.
        """
        while wait and self.ledger.in_flight:
            self.collect()
        if not self._flying:
            return
        try:
            self.evaluator.abandon()
        finally:
            for batch in list(self._flying):
                self._count(self._candidate_task()[1], batch.started - 1)
                self._land(batch)

    def _take_up(self) -> None:
        """Launch the points that were in flight when the ledger was saved."""
        if not self._flying:
            for ticket in self.ledger.in_flight:
                self._launch(ticket)

    def _launch(self, ticket: int) -> None:
        batch = Batch(self._candidate_task()[0], self.ledger.in_flight[ticket][0][np.newaxis])
        self._flying[batch] = ticket
        self.evaluator.submit(batch)

    def _land(self, batch: Batch) -> tuple[int, float, ConstraintValues | None]:
        ticket = self._flying.pop(batch)
        _, penalty = self.ledger.in_flight.pop(ticket)
        costs, values = outcomes_of(batch)
        penalties = np.array([penalty]) if penalty else None
        self.ledger.best.consider_batch(
            batch.points, costs, ticket - 1, values, self.slack, penalties
        )
        if values is not None:
            values = ConstraintValues(values.inequalities[0], values.equalities[0])
        return ticket, costs.item(0), values
