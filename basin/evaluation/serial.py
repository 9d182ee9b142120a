"""Evaluation in the calling thread."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from basin._typing import Vector
from basin.evaluation.batch import Batch, Failure, Task, name_point
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.outputs import read_cost
from basin.evaluation.signals import hold_back_failure


class SerialEvaluator(Evaluator):
    """Calls the function point by point, or once a batch if it is vectorised."""

    def __init__(self, reject: bool) -> None:
        super().__init__(reject)
        self._submitted: list[Batch] = []

    def evaluate(self, batch: Batch) -> None:
        task, points = batch.task, batch.points
        if task.vectorized:
            self._evaluate_rows(batch, 0, len(points))
        elif (task.scalar or task.ndim) and self.listener is None:
            while True:
                try:
                    if task.scalar:
                        batch.call_each(task.function, read_cost)
                    else:
                        batch.call_each_for_array(task.function, task.read, task.ndim)
                    return
                except Exception as error:
                    if not self._rejects(error, task, points[batch.started - 1]):
                        raise
        else:
            for row in range(len(points)):
                self._evaluate_rows(batch, row, row + 1)

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        try:
            return task.at(x)
        except Exception as error:
            if not self._rejects(error, task, x):
                raise
        return math.nan if task.scalar else None

    def submit(self, batch: Batch) -> None:
        self._submitted.append(batch)

    def collect(self) -> Batch:
        batch = self._submitted.pop(0)
        self.evaluate(batch)
        return batch

    def abandon(self) -> None:
        self._submitted.clear()

    def _evaluate_rows(self, batch: Batch, start: int, stop: int) -> None:
        """One call of the function, for these rows."""
        task, points = batch.task, batch.points[start:stop]
        batch.started = stop
        failures: Sequence[Failure | None] = ()
        result: Any
        try:
            batch.put_rows(start, result := task.call(points))
        except Exception as error:
            if not self._rejects(error, task, points if task.vectorized else points[0]):
                raise
            failures, result = self.failures[-len(points) :], error
        if self.listener is not None:
            hold_back_failure(result)
            self.listener([(batch, *each) for each in zip_longest(range(start, stop), failures)])

    def _rejects(self, error: Exception, task: Task, points: Vector) -> bool:
        """Record ``error`` as the failure of one point or of all rows, or else annotate it."""
        if not self.rejects(error, points):
            name_point(error, points, task.names)
            return False
        rows = points.reshape(-1, points.shape[-1])
        self.failures.extend(Failure.from_exception(x, error) for x in rows)
        return True
