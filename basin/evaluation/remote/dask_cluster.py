"""Evaluation on a Dask cluster, whose workers may come and go."""

import asyncio
import contextlib
import uuid
from collections.abc import Callable, Iterable, Mapping
from time import monotonic
from typing import Any

from basin.evaluation.batch import Task
from basin.evaluation.pool import Job, Outcome
from basin.evaluation.remote import dask_worker, worker
from basin.evaluation.remote.dask_capacity import Capacity
from basin.evaluation.remote.dask_worker import LOST, Call
from basin.evaluation.remote.pool import RemotePool
from basin.evaluation.serialization import pack_tasks, unpack_outcome

_SECONDS_BETWEEN_COUNTS = 0.5
# Dask's messages cannot hold a string of gigabytes.
_BYTES_IN_A_PART = 2**26
# So many tasks show any cluster enough demand, and are soon submitted and cancelled.
_LONGEST_QUEUE = 1000


def inside_dask_task() -> bool:
    """Whether the calling thread is one that a Dask worker runs a task on."""
    from distributed.worker import thread_state

    return hasattr(thread_state, "execution_state")


class DaskPool(RemotePool):
    """Submits each job as a task that any worker may take, so the scheduler sees all the demand.

    The function is kept on the scheduler. As a dependency it would draw the tasks to the workers
    that have it, and scattering it needs a worker to be there.

    Machines vanish for reasons of their own. So a point that was lost with its worker is tried
    once more, with a worker to itself, and has crashed only if that one is lost too.
    """

    def __init__(self, tasks: Mapping[str, Task], backend: Any, n_jobs: int, reject: bool) -> None:
        super().__init__(tasks, 1, reject)
        self._client = backend.client
        self._options = backend.submit_kwargs
        self._n_jobs = n_jobs
        self._payload: list[Any] = []
        self._suspects: set[Job] = set()
        self._capacity = Capacity(self._client, self._options.get("resources") or {})
        self.workers = self._capacity.calls_to_offer(n_jobs)
        self._next_count = monotonic() + _SECONDS_BETWEEN_COUNTS
        if inside_dask_task():
            from distributed import secede

            # Give up this thread's place, or runs that fill the cluster would wait for ever.
            with contextlib.suppress(KeyError):  # an earlier run of this task has done so
                secede()
            dask_worker.turns.leave()

    @property
    def busy(self) -> int:
        return min(len(self._out), self._capacity.threads)

    def close(self) -> None:
        self._suspects.clear()
        if not self._payload:
            return
        payload, self._payload = self._payload, []
        futures = list(self._out.values())
        self._out.clear()
        run, self._run = self._run, uuid.uuid4().hex
        # A cluster that is gone has nothing left to clean up.
        with contextlib.suppress(Exception):
            self._client.cancel(futures)
            for part in payload:
                part.delete()
            self._take_marks(futures)
            self._on_workers(worker.end, run, 0.5)

    def _on_workers(self, function: Callable[[str], None], run: str, seconds: float) -> None:
        async def run_everywhere() -> None:
            with contextlib.suppress(Exception):
                await self._client.run(function, run, on_error="ignore")

        # A worker whose call holds the GIL answers late. Only the wait ends, not the request.
        request = asyncio.run_coroutine_threadsafe(run_everywhere(), self._client.loop.asyncio_loop)
        with contextlib.suppress(TimeoutError):
            request.result(seconds)

    def _dispatch(self) -> None:
        room = self.workers + _LONGEST_QUEUE if self._n_jobs == -1 else self.workers
        room = max(room, self._n_jobs)
        while self._waiting and len(self._out) < room:
            job = self._waiting[0]
            self._out[job] = self._send(job)
            self._waiting.popleft()

    def _send(self, job: Job) -> Any:
        from distributed import Event

        client, name = self._client, job.batch.task.name
        # Dask learns how long the tasks take from the words at the start of their keys.
        key = f"basin-{name.replace('_', '-')}-{uuid.uuid4().hex}"
        alone, recorded = job in self._suspects, self.listener is not None
        call = Call(key, self._run, self._published(), name, job.points.copy(), alone, recorded)
        future = client.submit(call.make, **self._options | {"key": key, "pure": False})

        async def fetch() -> None:
            try:
                outcome = await future
            except (Exception, asyncio.CancelledError) as error:
                outcome = error
            self._arrivals.put((job, (future, outcome)))
            if isinstance(outcome, Outcome):
                with contextlib.suppress(Exception):
                    await Event(key, client).clear()

        client.loop.add_callback(fetch)
        return future

    def _published(self) -> list[str]:
        """The names under which the scheduler holds the parts of the function."""
        from distributed import Variable

        if not self._payload:
            payload = pack_tasks(self._tasks)
            for start in range(0, len(payload), _BYTES_IN_A_PART):
                self._payload.append(Variable(f"basin-{self._run}-{start}", self._client))
                self._payload[-1].set(payload[start : start + _BYTES_IN_A_PART])
        return [part.name for part in self._payload]

    def _receive(self) -> None:
        super()._receive()
        if monotonic() > self._next_count:
            self._capacity.count()
            self.workers = self._capacity.calls_to_offer(self._n_jobs)
            self._next_count = monotonic() + _SECONDS_BETWEEN_COUNTS

    def _advance(self) -> None:
        super()._advance()
        self._capacity.report_stall()

    def _arrive(self, job: Job, answer: Any) -> None:
        from distributed import KilledWorker

        future, outcome = answer
        if job not in self._out or self._out[job] is not future:
            return
        if isinstance(outcome, KilledWorker):
            # Dask also blames the tasks that were only waiting on the workers that it lost.
            outcome = LOST if self._take_marks([future]) else Outcome("missing")
        elif isinstance(outcome, asyncio.CancelledError) or future.cancelled():
            raise RuntimeError(
                "the Dask cluster has cancelled an evaluation: it was restarted or has gone"
            ) from outcome
        elif isinstance(outcome, BaseException):
            raise outcome
        self._out.pop(job).release()
        if outcome.kind == "lost":
            self._lose(job)
        elif outcome.kind == "abandoned":
            # The run is being stopped, or the worker is shutting down.
            self._waiting.appendleft(job)
        else:
            if outcome.kind != "missing":
                self._suspects.discard(job)
            self._conclude(job, unpack_outcome(outcome))

    def _lose(self, job: Job) -> None:
        if job in self._suspects:
            self._suspects.remove(job)
            self._settle(job, Outcome("crash", "two Dask workers in turn were lost"))
        else:
            self._suspects.add(job)
            self._waiting.appendleft(job)

    def _halt(self, urgent: bool) -> None:
        # Without an answer from the scheduler, every task counts as a call.
        with contextlib.suppress(Exception):
            self._withdraw_queued(0.5 if urgent else 5.0)
        super()._halt(urgent)

    def _withdraw_queued(self, seconds: float) -> None:
        """Cancel the tasks whose calls have not begun, which do not count."""
        if not self._out:
            return
        self._on_workers(dask_worker.stop, self._run, seconds)
        marked = self._marked(self._out.values())
        # The mark of a finished task may have been cleared.
        queued = [job for job, f in self._out.items() if f.key not in marked and not f.done()]
        self._client.cancel([self._out.pop(job) for job in queued])

    def _marked(self, futures: Iterable[Any]) -> set[str]:
        """The keys of those tasks whose calls have begun."""
        keys = [future.key for future in futures]
        return {key for key, is_set in zip(keys, self._ask("is_set", keys), strict=True) if is_set}

    def _take_marks(self, futures: Iterable[Any]) -> set[str]:
        """The same, which the scheduler then forgets."""
        marked = self._marked(futures)
        self._ask("clear", marked)
        return marked

    def _ask(self, method: str, keys: Iterable[str]) -> list[Any]:
        from distributed import Event

        async def ask_all(part: list[str]) -> list[Any]:
            return await asyncio.gather(*(getattr(Event(k, self._client), method)() for k in part))

        # Each request in flight takes a connection. The time limit is for a part, so that a long
        # queue does not look like a scheduler that has gone.
        names = list(keys)
        parts = (names[start : start + 16] for start in range(0, len(names), 16))
        return [
            answer
            for part in parts
            for answer in self._client.sync(ask_all, part, callback_timeout=30)
        ]
