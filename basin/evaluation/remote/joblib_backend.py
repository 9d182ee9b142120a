"""Evaluation on any joblib backend, through the interface that joblib gives them all."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

from joblib import Parallel
from joblib.parallel import BatchedCalls

from basin.evaluation.batch import Task
from basin.evaluation.pool import Job
from basin.evaluation.remote import worker
from basin.evaluation.remote.pool import RemotePool
from basin.evaluation.serialization import pack_tasks, unpack_outcome


class BackendPool(RemotePool):
    """A failure of the backend itself ends the run, since it may not be able to go on."""

    def __init__(self, tasks: Mapping[str, Task], backend: Any, n_jobs: int, reject: bool) -> None:
        super().__init__(tasks, backend.effective_n_jobs(n_jobs), reject)
        self._backend = backend
        self._n_jobs = n_jobs
        self._payload: bytes | None = None
        self._payloads_due = 0

    def close(self) -> None:
        if self._payload is None:
            return
        self._payload = None
        with contextlib.ExitStack() as steps:
            steps.callback(self._backend.terminate)
            steps.callback(self._backend.stop_call)
            if self._out:
                self._out.clear()
                self._backend.abort_everything(ensure_ready=False)
        worker.end(self._run)  # the workers may be threads of this process

    def _dispatch(self) -> None:
        backend = self._backend
        if self._payload is None:
            payload = pack_tasks(self._tasks)
            backend.configure(self._n_jobs, parallel=Parallel(self._n_jobs, backend))
            backend.start_call()
            self._payload, self._payloads_due = payload, self.workers
        while self._waiting and len(self._out) < self.workers:
            job = self._waiting.popleft()
            name, recorded = job.batch.task.name, self.listener is not None
            arguments = self._run, self._next_payload(), name, job.points.copy(), recorded
            calls = BatchedCalls([(worker.call, arguments, {})], backend.get_nested_backend())
            self._out[job] = backend.submit(calls, callback=functools.partial(self._called, job))

    def _next_payload(self) -> bytes | None:
        if not self._payloads_due:
            return None
        self._payloads_due -= 1
        return self._payload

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
        self._payloads_due += outcome.kind == "missing"
        self._conclude(job, unpack_outcome(outcome))
