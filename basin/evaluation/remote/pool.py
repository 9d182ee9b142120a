"""What the pools of Dask's and of joblib's workers share."""

import uuid
from collections.abc import Mapping
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from basin.evaluation.batch import Task
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool


class RemotePool(Pool):
    """Workers that are somebody else's. ``_out`` has each job's handle until its answer arrives.

    A job names its run, so that a worker needs to get the function only once.
    """

    def __init__(self, tasks: Mapping[str, Task], workers: int, reject: bool) -> None:
        super().__init__(tasks, workers, reject)
        self._run = uuid.uuid4().hex
        self._out: dict[Job, Any] = {}
        self._arrivals: SimpleQueue[tuple[Job, Any]] = SimpleQueue()

    @property
    def busy(self) -> int:
        return len(self._out)

    def _arrive(self, job: Job, answer: Any) -> None:
        """Act on what was put in ``_arrivals`` for a job."""
        raise NotImplementedError

    def _receive(self) -> None:
        try:
            job, answer = self._arrivals.get(timeout=0.05)
        except Empty:
            return
        self._arrive(job, answer)

    def _conclude(self, job: Job, outcome: Outcome) -> None:
        if outcome.kind == "missing":
            self._waiting.appendleft(job)
        elif outcome.kind == "unusable":
            self._cannot_load(outcome.content)
        else:
            self._settle(job, outcome)

    def _halt(self, urgent: bool) -> None:
        deadline = monotonic() + (0.0 if urgent else GRACE)
        while self._out and monotonic() < deadline:
            self._receive()
        self._waiting.clear()
        for job in self._out:
            self._settle(job, ABANDONED)
        self.close()
