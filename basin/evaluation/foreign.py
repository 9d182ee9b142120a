"""Evaluation on any joblib backend, through the interface that joblib gives them all."""

import contextlib
import functools
import uuid
from collections.abc import Mapping
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from joblib import Parallel
from joblib.parallel import BatchedCalls

from basin.evaluation import remote
from basin.evaluation.batch import Task
from basin.evaluation.parcels import opened, pack_tasks
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool


class RemotePool(Pool):
    """Workers that are somebody else's. ``_out`` has each job's handle until its answer arrives.

    A job names its run, and carries the function only where that is not known to be yet.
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


class BackendPool(RemotePool):
    """A failure of the backend itself ends the run, since it may not be able to go on."""

    def __init__(self, tasks: Mapping[str, Task], backend: Any, n_jobs: int, reject: bool) -> None:
        super().__init__(tasks, backend.effective_n_jobs(n_jobs), reject)
        self._backend = backend
        self._n_jobs = n_jobs
        self._parcel: bytes | None = None
        self._parcels_due = 0

    def close(self) -> None:
        if self._parcel is None:
            return
        self._parcel = None
        with contextlib.ExitStack() as steps:
            steps.callback(self._backend.terminate)
            steps.callback(self._backend.stop_call)
            if self._out:
                self._out.clear()
                self._backend.abort_everything(ensure_ready=False)
        remote.end(self._run)  # the workers may be threads of this process

    def _dispatch(self) -> None:
        backend = self._backend
        if self._parcel is None:
            parcel = pack_tasks(self._tasks)
            backend.configure(self._n_jobs, parallel=Parallel(self._n_jobs, backend))
            backend.start_call()
            self._parcel, self._parcels_due = parcel, self.workers
        while self._waiting and len(self._out) < self.workers:
            job = self._waiting.popleft()
            arguments = self._run, self._next_parcel(), job.batch.task.name, job.points.copy()
            calls = BatchedCalls([(remote.call, arguments, {})], backend.get_nested_backend())
            self._out[job] = backend.submit(calls, callback=functools.partial(self._called, job))

    def _next_parcel(self) -> bytes | None:
        if not self._parcels_due:
            return None
        self._parcels_due -= 1
        return self._parcel

    def _called(self, job: Job, answer: Any = None, **_: Any) -> None:
        self._arrivals.put((job, answer))

    def _arrive(self, job: Job, answer: Any) -> None:
        if job not in self._out:
            return
        if self._backend.supports_retrieve_callback:
            (outcome,) = self._backend.retrieve_result_callback(answer)
        else:
            (outcome,) = self._backend.retrieve_result(self._out[job])
        del self._out[job]
        self._parcels_due += outcome.kind == "missing"
        self._conclude(job, opened(outcome))
