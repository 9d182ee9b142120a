"""The interface of every way to evaluate points."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.evaluation.batch import Batch, Failure, Task


class Evaluator(ABC):
    """Evaluates the tasks of one problem.

    An exception from the user's function reaches the caller as itself, with a note that names
    the point. With ``reject``, the point is left without a value and added to ``failures``.
    """

    workers = 1

    def __init__(self, reject: bool) -> None:
        self.reject = reject
        self.failures: list[Failure] = []

    @abstractmethod
    def evaluate(self, batch: Batch) -> None:
        """Fill in ``batch``, counting each call in ``batch.started`` as it begins."""

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        """The value at one point: NaN or None, as in a batch, if it was rejected."""
        batch = Batch(task, x[np.newaxis])
        self.evaluate(batch)
        return float(batch.values[0]) if task.scalar else batch.values[0]

    def close(self) -> None:  # noqa: B027
        """Release the workers. A later evaluation takes them again."""
