"""The parent's handle on one worker process."""

import contextlib
import multiprocessing
import multiprocessing.process
import multiprocessing.util
import os
import pickle
import signal
import sys
import threading
import time
import weakref
from collections.abc import Collection
from typing import Any

from joblib.externals.loky.backend import get_context

from basin.evaluation.pool import Job
from basin.evaluation.processes.process_tree import ProcessTree
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.processes.worker_loop import serve
from basin.evaluation.signals import FROM_OUTSIDE

#: Seconds that a worker gets to run its exit handlers and close its files.
SECONDS_TO_EXIT = 5.0

_lock = threading.Lock()
_alive: "weakref.WeakSet[Worker]" = weakref.WeakSet()
_exit_handler: Any = None


class Worker:
    """A process of joblib's loky, which needs no ``__main__`` guard, with a pipe of its own.

    It is in no loky executor, since there the death of one worker ends all the others.

    Attributes:
        phase: ``"starting"``, ``"loading"``, ``"idle"`` or ``"working"``; or ``"spent"`` once it
            has asked to be replaced.
        warm: Whether it has served before, and not yet answered in this run.
        job: The job that it was sent by message, with the time in ``since``.
        shared: The shared batch that it has been given.
    """

    def __init__(self, limits: dict[str, str]) -> None:
        self.limits = limits
        self.phase = "starting"
        self.warm = False
        self.job: Job | None = None
        self.since = 0.0
        self.shared: SharedBatch | None = None
        context = get_context("loky")
        with _lock:
            _retire_all_at_exit()
            self.connection, far_end = context.Pipe()
            lifeline, self._lifeline = context.Pipe(duplex=False)
            self.process = context.Process(
                target=serve, args=(far_end, lifeline), name="basin", daemon=False, env=limits
            )
            with far_end, lifeline:
                _start(self.process)
            self.pid: int = self.process.pid
            self.tree = ProcessTree(self.process)
            _alive.add(self)

    def send(self, *message: Any) -> None:
        """Call a method in the worker. If that is dead, the next read will show it."""
        with contextlib.suppress(OSError):
            self.connection.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def has_message(self) -> bool:
        """Whether reading would return at once, with a message or with the end of the pipe."""
        try:
            return self.connection.poll()
        except OSError:  # how Windows says that the pipe has ended
            return True

    def load(self, payload: bytes, max_calls: float) -> None:
        """Send the tasks of a run, and what has changed around this process since it started."""
        self.phase = "loading"
        self.send("load", os.getcwd(), sys.path, {**os.environ, **self.limits}, max_calls)
        with contextlib.suppress(OSError):
            self.connection.send_bytes(payload)

    def attach(self, shared: SharedBatch) -> None:
        """Give the worker ``shared``, unless it has it."""
        if self.shared is not shared:
            self.shared = shared
            self.send("attach")
            with contextlib.suppress(OSError):
                shared.share(self.connection)

    def kill(self) -> None:
        """End the process and every program that it started. Its last messages stay readable."""
        if self in _alive:
            self.tree.kill()
            self.process.join()
            _alive.discard(self)

    @property
    def was_ended_from_outside(self) -> bool:
        """Whether it died of a signal such as a scheduler sends, and no fault of a call raises."""
        return -(self.process.exitcode or 0) in FROM_OUTSIDE

    def cause_of_death(self) -> str:
        """How the process ended, in words."""
        code = self.process.exitcode
        if code is not None and code < 0:
            return f"the worker process was killed by signal {-code} ({signal.strsignal(-code)})"
        if code is not None and code >= 0xC0000000:  # a Windows exception, known by this form
            return f"the worker process was ended by exception 0x{code:X}"
        return f"the worker process exited with code {code}"

    def disconnect(self) -> None:
        """Close the pipes. On Unix, the process ends at that if it still runs."""
        self.connection.close()
        self._lifeline.close()


def retire(workers: Collection[Worker]) -> None:
    """Let workers with nothing in hand exit as Python does, and then end what is left of them."""
    try:
        leaving = [worker for worker in workers if worker.phase != "starting"]
        for worker in leaving:
            worker.tree.note_programs()
            worker.send("leave")
        deadline = time.monotonic() + SECONDS_TO_EXIT
        for worker in leaving:
            # Not join(), which waits for a pipe that the worker's forked children hold open too.
            while worker.process.exitcode is None and time.monotonic() < deadline:
                time.sleep(0.002)
    finally:
        for worker in workers:
            worker.kill()


def _retire_all_at_exit() -> None:
    global _exit_handler
    # Unlike atexit, this also runs at the end of a process of multiprocessing, and never in a fork.
    if _exit_handler is None:
        _exit_handler = multiprocessing.util.Finalize(None, _retire_all, exitpriority=0)


def _retire_all() -> None:
    # One that is at work belongs to a run on a daemon thread, which must not take its end for a
    # crash. It ends with this process.
    retire([worker for worker in list(_alive) if worker.phase != "working"])


def _start(process: Any) -> None:
    # A daemon, such as a worker of multiprocessing or Dask, may have no children lest they be
    # orphaned. These end with their parent.
    parent = multiprocessing.current_process()
    was_daemon = parent.daemon
    if was_daemon:
        parent.daemon = False
    try:
        process.start()
    finally:
        if was_daemon:
            parent.daemon = True
        # multiprocessing ends or waits for its children at exit, even at that of a forked child.
        multiprocessing.process._children.discard(process)  # type: ignore[attr-defined]


def _forget_workers() -> None:
    """A forked child must neither end its parent's workers nor keep them alive."""
    global _lock, _exit_handler
    _lock, _exit_handler = threading.Lock(), None
    for worker in list(_alive):
        worker.disconnect()
    _alive.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_workers)
