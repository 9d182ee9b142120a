"""Evaluation in worker processes, which may crash or hang without harm to the run."""

import math
from collections.abc import Mapping
from time import monotonic

from basin.evaluation.batch import Batch, Task
from basin.evaluation.blas import worker_environment
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.processes.worker import Worker, WorkerGroup, acquire_worker, keep_warm
from basin.evaluation.serialization import pack_tasks, unpack_outcome

# A program forked by the objective can hold a dead worker's pipe open, so silence is checked.
_SECONDS_BETWEEN_CHECKS = 0.25


class ProcessPool(Pool):
    """Puts a batch in a :class:`SharedBatch`. A lone point or a chunk goes by message."""

    def __init__(
        self,
        tasks: Mapping[str, Task],
        workers: int,
        reject: bool,
        timeout: float | None,
        inner_threads: int | None,
    ) -> None:
        super().__init__(tasks, workers, reject)
        self._timeout = timeout
        self._limits = worker_environment(workers, inner_threads)
        self._payload: bytes | None = None
        self._group = WorkerGroup()
        self._shared: SharedBatch | None = None
        self._posted: Batch | None = None
        self._next_check = 0.0

    @property
    def busy(self) -> int:
        return sum(worker.phase == "working" for worker in self._group.members)

    def close(self) -> None:
        try:
            self._wait_while(("loading", "working"), GRACE)
        finally:
            for worker in self._group.members:
                if worker.phase in ("idle", "starting"):
                    self._group.remove(worker)
                    keep_warm(worker)
                else:
                    self._remove(worker, ABANDONED)
            self._payload = self._shared = self._posted = self._error = None

    def _enqueue(self, batch: Batch) -> None:
        count, n = batch.points.shape
        # A listener must have heard of a worker's point before that worker begins another.
        if count < 2 or batch.task.vectorized or self.listener is not None:
            super()._enqueue(batch)
            return
        shared = self._shared
        if shared is None or len(shared.points) < count or shared.points.shape[1] != n:
            shared = self._shared = SharedBatch(count, n)
        self._posted = batch
        shared.post(batch.points)

    def _dispatch(self) -> None:
        while len(self._group.members) < self.workers:
            self._add_worker()
        shared, batch = self._shared, self._posted
        open_rows = shared.open_rows() if shared and batch else 0
        for worker in self._group.members:
            if worker.phase != "idle":
                continue
            if self._waiting:
                worker.job = job = self._waiting.popleft()
                worker.phase, worker.since = "working", monotonic()
                worker.send("call", job.batch.task.name, job.points.shape, job.points.tobytes())
            elif open_rows and shared and batch:
                open_rows -= 1
                worker.phase = "working"
                worker.attach(shared)
                worker.send("work_through", batch.task.name, shared.posting)
            else:
                break

    def _add_worker(self) -> None:
        if self._payload is None:
            self._payload = pack_tasks(self._tasks)
        worker = acquire_worker(self._limits)
        self._group.add(worker)
        if worker.phase == "idle":
            worker.load(self._payload)

    def _receive(self, patience: float = _SECONDS_BETWEEN_CHECKS) -> None:
        if self._timeout is not None:
            patience = min(patience, self._timeout, self._first_deadline() - monotonic())
        for worker in self._group.readable(max(patience, 0.0)):
            if not self._read(worker):
                self._remove_dead(worker)
        now = monotonic()
        if self._timeout is not None:
            self._end_overdue(now - self._timeout)
        if now > self._next_check:
            self._next_check = now + _SECONDS_BETWEEN_CHECKS
            for worker in self._group.members:
                if not worker.process.is_alive():
                    self._remove_dead(worker)
        self._take_costs()

    def _read(self, worker: Worker) -> bool:
        """Act on one message. False if the worker is of no more use."""
        try:
            kind, *content = worker.connection.recv()
        except (EOFError, OSError):
            return False
        if kind == "started":
            assert self._payload is not None
            worker.load(self._payload)
            return True
        if kind == "row":
            assert self._shared is not None
            self._shared.close_row(content[0])
            self._settle_row(content[0], unpack_outcome(content[1]))
            return True
        if kind == "stale":
            return False
        job, worker.job = worker.job, None
        worker.phase, worker.warm = "idle", False
        if kind == "done" and job:
            self._settle(job, unpack_outcome(content[0]))
        elif kind == "unusable":
            self._cannot_load(unpack_outcome(content[0]).content)
        return True

    def _take_costs(self) -> None:
        shared, batch = self._shared, self._posted
        if shared and batch and (rows := shared.take_costed()):
            batch.values[rows] = shared.costs[rows]
            batch.started += len(rows)

    def _settle_row(self, row: int, outcome: Outcome) -> None:
        assert self._posted is not None
        self._settle(Job(self._posted, row, row + 1), outcome)

    def _first_deadline(self) -> float:
        assert self._timeout is not None
        starts = [worker.since for worker in self._group.members if worker.job]
        starts += [since for _, _, since in self._shared.calls()] if self._shared else []
        return min(starts, default=math.inf) + self._timeout

    def _end_overdue(self, cutoff: float) -> None:
        outcome = Outcome("timeout", f"no answer within eval_timeout = {self._timeout:g} s")
        workers = {worker.pid: worker for worker in self._group.members}
        for worker in workers.values():
            if worker.job and worker.since < cutoff and not worker.connection.poll():
                self._remove(worker, outcome)
        if shared := self._shared:
            for row, pid, since in shared.calls():
                if since < cutoff and shared.revoke(row, pid):
                    self._remove(workers[pid], outcome)
                    self._settle_row(row, outcome)

    def _remove_dead(self, worker: Worker) -> None:
        """Remove a worker that has died. The next dispatch replaces it."""
        never_worked = worker.phase in ("starting", "loading") and not worker.warm
        self._remove(worker, None)
        if never_worked and self._error is None:
            self._error = RuntimeError(
                f"{worker.cause_of_death()} before its first evaluation, while it was starting "
                "or loading the function: see its output, or use backend='threads'"
            )

    def _remove(self, worker: Worker, outcome: Outcome | None) -> None:
        """Kill a worker, and settle what it had in hand with ``outcome``, or as a crash."""
        worker.kill()
        while worker.phase == "working" and worker.connection.poll() and self._read(worker):
            pass
        self._group.remove(worker)
        worker.disconnect()
        outcome = outcome or Outcome("crash", worker.cause_of_death())
        if worker.job:
            self._settle(worker.job, outcome)
        for row in self._shared.take_from(worker.pid) if self._shared else ():
            self._settle_row(row, outcome)

    def _wait_while(self, phases: tuple[str, ...], seconds: float) -> None:
        deadline = monotonic() + seconds
        while any(worker.phase in phases for worker in self._group.members):
            if (left := deadline - monotonic()) <= 0:
                break
            self._receive(left)

    def _halt(self, urgent: bool) -> None:
        if self._shared:
            self._shared.withdraw()
        if not urgent:
            self._wait_while(("working",), GRACE)
        for worker in self._group.members:
            if urgent:
                # Ctrl-C may have come in the middle of a message, so no pipe can be trusted.
                worker.phase = "idle"
            if urgent or worker.phase == "working":
                self._remove(worker, ABANDONED)
        self._take_costs()
        self._shared = self._posted = None
