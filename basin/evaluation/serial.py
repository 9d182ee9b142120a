"""Evaluation in the calling thread."""

import math
from typing import Any

from basin._core.calls import call_each
from basin._typing import Vector
from basin.evaluation.batch import Batch, Failure, Task, name_point
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.values import ReturnValueError, as_cost


class SerialEvaluator(Evaluator):
    """Calls the function point by point, or once a batch if it is vectorised."""

    def evaluate(self, batch: Batch) -> None:
        task, points = batch.task, batch.points
        if task.vectorized:
            self._evaluate_together(batch)
            return
        while batch.started < len(points):
            if task.scalar:
                try:
                    call_each(task.function, as_cost, batch)
                except Exception as error:
                    if not self._rejects(error, points[batch.started - 1]):
                        raise
            else:
                row = batch.started
                batch.started += 1
                batch.values[row] = self.evaluate_one(task, points[row])

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        try:
            return task.at(x)
        except Exception as error:
            if not self._rejects(error, x):
                raise
        return math.nan if task.scalar else None

    def _evaluate_together(self, batch: Batch) -> None:
        batch.started = len(batch.points)
        try:
            batch.values[:] = batch.task.at_rows(batch.points)
        except Exception as error:
            if not self._rejects(error, batch.points):
                raise

    def _rejects(self, error: Exception, points: Vector) -> bool:
        """Record ``error`` as the failure of one point or of all rows, or else annotate it."""
        if not self.reject or isinstance(error, ReturnValueError):
            name_point(error, points)
            return False
        rows = points.reshape(-1, points.shape[-1])
        self.failures.extend(Failure.from_exception(x, error) for x in rows)
        return True
