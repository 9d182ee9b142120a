"""The interface of every way to evaluate points."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.evaluation.batch import Batch, Failure, Task
from basin.evaluation.spool import Spool
from basin.evaluation.values import ReturnValueError

#: A batch, a row of it whose call has ended, and the failure if it was rejected.
Ended = tuple[Batch, int, Failure | None]


class Evaluator(ABC):
    """Evaluates the tasks of one problem.

    An exception from the user's function reaches the caller as itself, with a note that names
    the point. With ``reject``, the point is left without a value and added to ``failures``.

    Attributes:
        workers: How many points it can evaluate at once.
        listener: If set, it is told of the rows that have got their value or been rejected, before
            their workers begin other calls. Rows that end together come in one list.
        spool_for: If set, it may give a file in which workers can leave a batch's costs. A worker
            then goes on at once, and the listener hears of those rows later.
        is_optional: If set, it says which points a run can do without. An ``ArithmeticError`` or
            a ``ValueError`` at one of them rejects it, as ``reject`` would.
    """

    workers = 1
    listener: Callable[[list[Ended]], None] | None = None
    spool_for: Callable[[Batch], Spool | None] | None = None
    is_optional: Callable[[Vector], bool] | None = None

    def __init__(self, reject: bool) -> None:
        self.reject = reject
        self.failures: list[Failure] = []

    @property
    def busy(self) -> int:
        """How many workers are at work. Any thread may ask."""
        return 1

    @abstractmethod
    def evaluate(self, batch: Batch) -> None:
        """Fill in ``batch``. ``batch.started`` counts the calls begun, also if this raises."""

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        """The value at one point: NaN or None, as in a batch, if it was rejected."""
        batch = Batch(task, x[np.newaxis])
        self.evaluate(batch)
        return batch.get(0)

    @abstractmethod
    def submit(self, batch: Batch) -> None:
        """Take on a batch of one point, without waiting for it."""

    @abstractmethod
    def collect(self) -> Batch:
        """Wait for the next submitted batch to be finished."""

    @abstractmethod
    def abandon(self) -> None:
        """End the work on all submitted batches. Each keeps its count and any value it has."""

    def rejects(self, error: BaseException, points: Vector) -> bool:
        """Whether the run goes on after this ``error`` in a call for one point, or for rows."""
        if not isinstance(error, Exception) or isinstance(error, ReturnValueError):
            return False
        if self.reject or self.is_optional is None:
            return self.reject
        rows = points.reshape(-1, points.shape[-1])
        return isinstance(error, ArithmeticError | ValueError) and any(map(self.is_optional, rows))

    def close(self) -> None:  # noqa: B027
        """Release the workers. A later evaluation takes them again."""
