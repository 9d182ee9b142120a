"""Evaluation on a Dask cluster, whose workers may come and go."""

import asyncio
import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from time import monotonic
from typing import Any, NamedTuple

from basin.evaluation.batch import Task
from basin.evaluation.pool import Job, Outcome
from basin.evaluation.remote import worker
from basin.evaluation.remote.pool import RemotePool
from basin.evaluation.serialization import pack_tasks, unpack_outcome

_SECONDS_BETWEEN_COUNTS = 0.25
#: A cluster that has had no worker for this many seconds ends the run.
PATIENCE_FOR_A_WORKER = 600.0


def inside_dask_task() -> bool:
    """Whether the calling thread is one that a Dask worker runs a task on."""
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state")


class _Placement(NamedTuple):
    future: Any
    address: str
    threads: int


class DaskPool(RemotePool):
    """Pins each job to a worker, since Dask would repeat a lost one unseen, on worker after worker.

    Machines vanish for reasons of their own. So a point that was lost with its worker is tried
    once more, with a worker to itself, and has crashed only if that one is lost too.
    """

    def __init__(self, tasks: Mapping[str, Task], backend: Any, n_jobs: int, reject: bool) -> None:
        super().__init__(tasks, 1, reject)
        self._client = backend.client
        self._options = backend.submit_kwargs
        self._n_jobs = n_jobs
        self._payload: Any = None
        self._supplied: set[str] = set()
        self._suspects: set[Job] = set()
        self._threads: dict[str, int] = {}
        self._last_worker_seen = monotonic()
        self._count_workers()
        if inside_dask_task():
            from distributed import secede

            # Give up this thread's place, or the jobs pinned to its worker would wait for ever.
            with contextlib.suppress(KeyError):  # an earlier run of this task has done so
                secede()

    def close(self) -> None:
        self._suspects.clear()
        if self._payload is None:
            return
        futures = [self._payload, *(placement.future for placement in self._out.values())]
        self._payload = None
        self._out.clear()
        self._supplied.clear()
        # A cluster that is gone has nothing left to clean up.
        with contextlib.suppress(Exception):
            self._client.cancel(futures)
            self._client.run(worker.end, self._run, on_error="ignore", callback_timeout=0.5)

    def _count_workers(self) -> None:
        self._threads = self._client.nthreads()
        now = monotonic()
        self._next_count = now + _SECONDS_BETWEEN_COUNTS
        total, n_jobs = sum(self._threads.values()), self._n_jobs
        self.workers = max(min(n_jobs, total) if n_jobs > 0 else total + 1 + n_jobs, 1)
        for job, placement in list(self._out.items()):
            if placement.address not in self._threads:
                self._lose(job)
        if total:
            self._last_worker_seen = now
        elif now - self._last_worker_seen > PATIENCE_FOR_A_WORKER:
            raise RuntimeError(
                f"the Dask cluster has had no worker for {PATIENCE_FOR_A_WORKER:g} s: start some"
            )

    def _dispatch(self) -> None:
        free = Counter(self._threads)
        for placement in self._out.values():
            free[placement.address] -= placement.threads
        while self._waiting and len(self._out) < self.workers:
            job = self._waiting[0]
            alone = job in self._suspects
            needed = {each: threads if alone else 1 for each, threads in self._threads.items()}
            fitting = [each for each in needed if free[each] >= needed[each]]
            if not fitting:
                break
            address = max(fitting, key=free.__getitem__)
            free[address] -= needed[address]
            self._out[job] = _Placement(self._send(job, address), address, needed[address])
            self._waiting.popleft()

    def _send(self, job: Job, address: str) -> Any:
        client = self._client
        payload = None if address in self._supplied else self._scattered()
        arguments = self._run, payload, job.batch.task.name, job.points.copy()
        pinned = {"workers": [address], "allow_other_workers": False, "pure": False}
        future = client.submit(worker.call, *arguments, **self._options | pinned)

        async def fetch() -> None:
            try:
                outcome = await future
            except (Exception, asyncio.CancelledError) as error:
                outcome = error
            self._arrivals.put((job, (future, outcome)))

        client.loop.add_callback(fetch)
        return future

    def _scattered(self) -> Any:
        """The function in the cluster's memory, from where the workers hand it to each other."""
        if self._payload is None or self._payload.status != "finished":
            self._payload = self._client.scatter(pack_tasks(self._tasks), hash=False)
        return self._payload

    def _receive(self) -> None:
        super()._receive()
        if monotonic() > self._next_count:
            self._count_workers()

    def _arrive(self, job: Job, answer: Any) -> None:
        from distributed import KilledWorker

        future, outcome = answer
        if job not in self._out or self._out[job].future is not future:
            return
        if isinstance(outcome, BaseException):
            if not (future.cancelled() or isinstance(outcome, KilledWorker)):
                del self._out[job]
                raise outcome
            self._lose(job)
            self._next_count = -math.inf
            return
        address = self._out.pop(job).address
        if outcome.kind == "missing":
            self._supplied.discard(address)
        else:
            self._supplied.add(address)
            self._suspects.discard(job)
        self._conclude(job, unpack_outcome(outcome))

    def _lose(self, job: Job) -> None:
        placement = self._out.pop(job)
        self._client.cancel(placement.future)
        if job in self._suspects:
            self._suspects.remove(job)
            self._settle(job, Outcome("crash", "two Dask workers in turn were lost"))
        else:
            self._suspects.add(job)
            self._waiting.appendleft(job)
