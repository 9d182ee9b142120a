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

from basin.evaluation.batch import Task
from basin.evaluation.blas import BLAS_LIMIT, limit_openmp, threads_for_each
from basin.evaluation.pool import ABANDONED, GRACE, Job, Outcome, Pool, attempt


def interrupt_thread(ident: int) -> None:
    """Raise ``KeyboardInterrupt`` in a thread, as soon as it next runs Python code."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(ident), ctypes.py_object(KeyboardInterrupt)
    )


class _Crew:
    """Long-lived tasks on a thread pool, each taking the next job as soon as it is free."""

    def __init__(self, size: int) -> None:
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
                self.outcomes[job] = attempt(job.batch.task, job.points)
                self.calling.discard(ident)
                self.ended.put(job)

    def dismiss(self) -> None:
        for _ in range(self._size):
            self.jobs.put(None)
        self._backend.terminate()


class ThreadPool(Pool):
    """Threads cannot be killed: a call that is under way is interrupted, or else waited for."""

    def __init__(self, tasks: Mapping[str, Task], workers: int, reject: bool) -> None:
        super().__init__(tasks, workers, reject)
        self._crew: _Crew | None = None
        self._out: set[Job] = set()

    @property
    def busy(self) -> int:
        crew = self._crew
        return len(crew.calling) if crew else 0

    def close(self) -> None:
        crew, self._crew = self._crew, None
        BLAS_LIMIT.release(self)
        if crew:
            crew.dismiss()

    def _dispatch(self) -> None:
        if not self._waiting:
            return
        crew = self._crew = self._crew or _Crew(self.workers)
        # Only calls side by side are limited: the solver's algebra is that of a serial run.
        if len(self._waiting) + len(self._out) > 1:
            BLAS_LIMIT.hold(self, crew.inner_threads)
        # A listener must have heard of a thread's point before that thread begins another.
        while self._waiting and (self.listener is None or len(self._out) < self.workers):
            job = self._waiting.popleft()
            self._out.add(job)
            crew.jobs.put(job)

    def _receive(self) -> None:
        if self._crew is None:
            return
        with contextlib.suppress(Empty):
            job = self._crew.ended.get(timeout=0.05)
            self._out.remove(job)
            self._settle(job, self._crew.outcomes.pop(job))
        if not self._out:
            BLAS_LIMIT.release(self)

    def _halt(self, urgent: bool) -> None:
        crew = self._crew
        if crew is None:
            return
        with contextlib.suppress(Empty):
            while True:
                self._out.discard(crew.jobs.get_nowait())
        if urgent:
            for ident in tuple(crew.calling):
                interrupt_thread(ident)
        deadline = monotonic() + GRACE if urgent else math.inf
        while self._out and monotonic() < deadline:
            self._receive()
        while self._out:
            job = self._out.pop()
            self._settle(job, crew.outcomes.get(job, ABANDONED))
        self.close()
