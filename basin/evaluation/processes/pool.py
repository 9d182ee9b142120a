"""Evaluation in worker processes, which may crash or hang without harm to the run."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from time import monotonic

from basin._core.runtime.threads import allow_threads
from basin.evaluation.batch import Batch, Task
from basin.evaluation.cores import usable_cores
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool
from basin.evaluation.processes.group import WorkerGroup
from basin.evaluation.processes.options import WorkerOptions
from basin.evaluation.processes.reserve import acquire_worker, keep_warm
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.processes.worker import Worker, retire
from basin.evaluation.serialization import pack_tasks, unpack_outcome
from basin.evaluation.signals import wait_for_signal

# A program forked by the objective can hold a dead worker's pipe open, so silence is checked.
_SECONDS_BETWEEN_CHECKS = 0.25
# A point whose worker is ended from outside this often is taken to have sent the signal itself.
_MOST_SIGNALS = 3


class ProcessPool(Pool):
    """Puts a batch in a :class:`SharedBatch`. A lone point or a chunk goes by message."""

    def __init__(
        self,
        tasks: Mapping[str, Task],
        workers: int,
        reject: bool,
        timeout: float | None,
        options: WorkerOptions,
    ) -> None:
        super().__init__(tasks, workers, reject)
        self.cores = min(workers, usable_cores())
        self._timeout = timeout
        self._options = options
        self._pid = os.getpid()
        self._payload: bytes | None = None
        self._group = WorkerGroup()
        self._shared: SharedBatch | None = None
        self._posted: Batch | None = None
        self._spool: tuple[object, ...] | None = None
        self._next_check = self._last_awake = 0.0
        # Per point, and under None for the workers that had not yet begun one.
        self._signals: Counter[Job | None] = Counter()

    @property
    def busy(self) -> int:
        return sum(worker.phase == "working" for worker in self._group.members)

    def close(self) -> None:
        allow_threads(1)
        self._disown_if_forked()
        try:
            self._wait_while(("loading", "working"), GRACE)
        finally:
            self._release_workers()
            self._payload = self._shared = self._posted = self._error = None
            self._signals.clear()

    def _release_workers(self) -> None:
        for worker in self._group.members:
            if worker.phase not in ("idle", "starting"):
                self._remove(worker, ABANDONED)
            elif self._options.shares_workers:
                self._group.remove(worker)
                keep_warm(worker, self._options.idle_seconds)
        self._retire(*self._group.members)

    def _disown_if_forked(self) -> None:
        """A child that is forked during a run unwinds through it, and must leave it as it is."""
        if self._pid != os.getpid():
            self._pid, self._group = os.getpid(), WorkerGroup()
            self._shared = self._posted = None

    def _enqueue(self, batch: Batch) -> None:
        count, n = batch.points.shape
        is_shared = count > 1 and not batch.task.vectorized
        spool = self.spool_for(batch) if is_shared and self.spool_for else None
        # Without a spool, a listener must hear of a worker's point before that begins another.
        if not is_shared or (self.listener is not None and spool is None):
            super()._enqueue(batch)
            return
        shared = self._shared
        if shared is None or len(shared.points) < count or shared.points.shape[1] != n:
            shared = self._shared = SharedBatch(count, n)
        self._posted, self._spool = batch, spool and tuple(spool)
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
                name, points, recorded = job.batch.task.name, job.points, self.listener is not None
                worker.send("call", name, points.shape, points.tobytes(), recorded)
            elif open_rows and shared and batch:
                open_rows -= 1
                worker.phase = "working"
                worker.attach(shared)
                worker.send("work_through", batch.task.name, shared.posting, self._spool)
            else:
                break

    def _add_worker(self) -> None:
        options = self._options
        if self._payload is None:
            self._payload = pack_tasks(self._tasks, options.initializer, options.initargs)
        worker = (acquire_worker if options.shares_workers else Worker)(options.limits)
        self._group.add(worker)
        if worker.phase == "idle":
            worker.load(self._payload, options.max_calls)

    def _receive(self, patience: float = _SECONDS_BETWEEN_CHECKS) -> None:
        if self._timeout is not None:
            deadline = self._first_deadline()
            patience = min(patience, self._longest_gap() / 2, deadline - monotonic())
        answers = [(each, self._read(each)) for each in self._group.readable(max(patience, 0.0))]
        self._tell_listener()
        for worker, is_alive in answers:
            if not is_alive:
                self._remove_dead(worker)
            elif worker.phase == "spent":
                self._retire(worker)
        now = monotonic()
        if self._timeout is not None:
            self._discount_suspension(now)
            self._end_overdue(now - self._timeout)
        if is_due := now > self._next_check:
            self._next_check = now + _SECONDS_BETWEEN_CHECKS
            for worker in self._group.members:
                if not worker.process.is_alive():
                    self._remove_dead(worker)
        # Costs are safe in the spool, and the listener stores many more quickly than each alone.
        if is_due or self._spool is None or not self.busy:
            self._take_costs()

    def _read(self, worker: Worker) -> bool:
        """Act on one message. False if the worker has died."""
        try:
            kind, *content = worker.connection.recv()
        except (EOFError, OSError):
            return False
        if kind == "started":
            assert self._payload is not None
            worker.load(self._payload, self._options.max_calls)
            return True
        if kind == "row":
            assert self._shared is not None
            self._shared.close_row(content[0])
            self._settle_row(content[0], unpack_outcome(Outcome(*content[1])))
            if (kind := content[2]) == "working":
                return True
        job, worker.job = worker.job, None
        spent = kind == "spent" or (kind == "done" and content[1])
        worker.phase, worker.warm = "spent" if spent else "idle", False
        if kind == "done" and job:
            self._take_outcome(job, unpack_outcome(Outcome(*content[0])))
        elif kind == "unusable":
            self._cannot_load(unpack_outcome(content[0]).content)
        return True

    def _take_costs(self) -> None:
        shared, batch = self._shared, self._posted
        if shared and batch and (rows := shared.take_costed()):
            batch.values[rows] = shared.costs[rows]
            batch.started += len(rows)
            if self.listener is not None:
                self._ended += [(batch, row, None) for row in rows]
                self._tell_listener()

    def _settle_row(self, row: int, outcome: Outcome) -> None:
        assert self._posted is not None
        self._settle(Job(self._posted, row, row + 1), outcome)

    def _first_deadline(self) -> float:
        assert self._timeout is not None
        starts = [worker.since for worker in self._group.members if worker.job]
        starts += [since for _, _, since in self._shared.calls()] if self._shared else []
        return min(starts, default=math.inf) + self._timeout

    def _longest_gap(self) -> float:
        """How long this process may stay away from its workers and still count the time."""
        assert self._timeout is not None
        return min(self._timeout / 10, 1.0)

    def _discount_suspension(self, now: float) -> None:
        """Stop the calls' clocks for a long gap, in which the whole job may have been suspended."""
        gap, self._last_awake = now - self._last_awake - self._longest_gap(), now
        if gap <= 0:
            return
        for worker in self._group.members:
            worker.since = min(worker.since + gap, now)
        if shared := self._shared:
            for row, _, since in shared.calls():
                if since < now:
                    shared.set_start(row, min(since + gap, now))

    def _end_overdue(self, cutoff: float) -> None:
        outcome = Outcome("timeout", f"no answer within eval_timeout = {self._timeout:g} s")
        workers = {worker.pid: worker for worker in self._group.members}
        for worker in workers.values():
            if worker.job and worker.since < cutoff and not worker.has_message():
                self._remove(worker, outcome)
        if shared := self._shared:
            for row, pid, since in shared.calls():
                if since < cutoff and shared.revoke(row, pid):
                    self._remove(workers[pid], outcome)
                    self._settle_row(row, outcome)

    def _retire(self, *workers: Worker) -> None:
        """Let workers with nothing in hand exit. The next dispatch replaces them."""
        for worker in workers:
            self._group.remove(worker)
        retire(workers)
        for worker in workers:
            worker.disconnect()

    def _remove_dead(self, worker: Worker) -> None:
        """Remove a worker that has died. The next dispatch replaces it."""
        never_worked = worker.phase in ("starting", "loading") and not worker.warm
        in_hand = self._kill(worker)
        lost = [job for job in in_hand if not self._tries_again(worker, job)]
        self._waiting.extendleft(job for job in in_hand if job not in lost)
        try:
            if lost and self.listener is not None:
                wait_for_signal()
        except BaseException:
            for job in lost:
                self._settle(job, ABANDONED)
            raise
        for job in lost:
            self._settle(job, Outcome("crash", worker.cause_of_death()))
        if never_worked and self._error is None and not self._tries_again(worker, None):
            self._error = RuntimeError(
                f"{worker.cause_of_death()} before its first evaluation, while it was starting "
                "or loading the function: see its output, or use backend='threads'"
            )

    def _tries_again(self, worker: Worker, job: Job | None) -> bool:
        """Whether a worker's death is no fault of its job, or with None, of its start."""
        if not worker.was_ended_from_outside:
            return False
        self._signals[job] += 1
        return self._signals[job] < _MOST_SIGNALS * (1 if job else self.workers)

    def _remove(self, worker: Worker, outcome: Outcome) -> None:
        """Kill a worker, and settle what it had in hand with ``outcome``."""
        for job in self._kill(worker):
            self._settle(job, outcome)

    def _kill(self, worker: Worker) -> list[Job]:
        """Kill and remove a worker, and return the jobs that it had not finished."""
        worker.kill()
        while worker.phase == "working" and worker.has_message() and self._read(worker):
            pass
        self._tell_listener()
        self._group.remove(worker)
        worker.disconnect()
        jobs = [worker.job] if worker.job else []
        if self._shared and (batch := self._posted):
            jobs += [Job(batch, row, row + 1) for row in self._shared.take_from(worker.pid)]
        return jobs

    def _wait_while(self, phases: tuple[str, ...], seconds: float) -> None:
        deadline = monotonic() + seconds
        while any(worker.phase in phases for worker in self._group.members):
            if (left := deadline - monotonic()) <= 0:
                break
            self._receive(left)

    def _halt(self, urgent: bool) -> None:
        self._disown_if_forked()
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
        self._waiting.clear()
        self._shared = self._posted = None
