"""Evaluation on joblib's threads, for functions that release the GIL or wait for a program."""

import contextlib
import contextvars
import ctypes
import functools
import math
import threading
from collections.abc import Mapping
from queue import Empty, SimpleQueue
from time import monotonic

from joblib.parallel import ThreadingBackend

from basin._core.runtime.threads import allow_threads
from basin.evaluation.batch import Task
from basin.evaluation.blas import BLAS_LIMIT, limit_openmp, threads_for_each
from basin.evaluation.cores import usable_cores
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool, attempt


def interrupt_thread(ident: int) -> None:
    """Raise ``KeyboardInterrupt`` in a thread, as soon as it next runs Python code."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(ident), ctypes.py_object(KeyboardInterrupt)
    )


class _ThreadGroup:
    """Long-lived tasks on a thread pool, each taking the next job as soon as it is free."""

    def __init__(self, size: int) -> None:
        self.recorded = False
        self.jobs: SimpleQueue[Job | None] = SimpleQueue()
        # Ctrl-C can strike just as something is taken from a queue, so the outcome is not in it.
        self.ended: SimpleQueue[Job] = SimpleQueue()
        self.outcomes: dict[Job, Outcome] = {}
        self.calling: set[int] = set()
        self.inner_threads = threads_for_each(size)
        self._size = size
        self._backend = ThreadingBackend(nesting_level=0)
        self._backend.configure(size)
        for _ in range(size):
            # The caller's context carries settings such as numpy.errstate.
            self._backend.submit(functools.partial(contextvars.copy_context().run, self._serve))

    def _serve(self) -> None:
        ident = threading.get_ident()
        limit_openmp(self.inner_threads)
        with contextlib.suppress(KeyboardInterrupt):
            while (job := self.jobs.get()) is not None:
                self.calling.add(ident)
                self.outcomes[job] = attempt(job.batch.task, job.points, self.recorded)
                self.calling.discard(ident)
                self.ended.put(job)

    def shut_down(self) -> None:
        for _ in range(self._size):
            self.jobs.put(None)
        self._backend.terminate()


class ThreadPool(Pool):
    """Threads cannot be killed: a call that is under way is interrupted, or else waited for."""

    def __init__(self, tasks: Mapping[str, Task], workers: int, reject: bool) -> None:
        super().__init__(tasks, workers, reject)
        self.cores = min(workers, usable_cores())
        self._group: _ThreadGroup | None = None
        self._out: set[Job] = set()

    @property
    def busy(self) -> int:
        group = self._group
        return len(group.calling) if group else 0

    def close(self) -> None:
        allow_threads(1)
        group, self._group = self._group, None
        BLAS_LIMIT.release(self)
        if group:
            group.shut_down()

    def _dispatch(self) -> None:
        if not self._waiting:
            return
        group = self._group = self._group or _ThreadGroup(self.workers)
        group.recorded = self.listener is not None
        # Only calls side by side are limited: the solver's algebra is that of a serial run.
        if len(self._waiting) + len(self._out) > 1:
            BLAS_LIMIT.hold(self, group.inner_threads)
        # A listener must have heard of a thread's point before that thread begins another.
        while self._waiting and (self.listener is None or len(self._out) < self.workers):
            job = self._waiting.popleft()
            self._out.add(job)
            group.jobs.put(job)

    def _receive(self) -> None:
        if self._group is None:
            return
        with contextlib.suppress(Empty):
            job = self._group.ended.get(timeout=0.05)
            self._out.remove(job)
            self._settle(job, self._group.outcomes.pop(job))
        if not self._out:
            BLAS_LIMIT.release(self)

    def _halt(self, urgent: bool) -> None:
        group = self._group
        if group is None:
            return
        with contextlib.suppress(Empty):
            while True:
                self._out.discard(group.jobs.get_nowait())
        if urgent:
            for ident in tuple(group.calling):
                interrupt_thread(ident)
        deadline = monotonic() + GRACE if urgent else math.inf
        while self._out and monotonic() < deadline:
            self._receive()
        while self._out:
            job = self._out.pop()
            self._settle(job, group.outcomes.get(job, ABANDONED))
        self.close()
