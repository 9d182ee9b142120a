"""The parent's handle on one worker process, and the reserve of warm ones between runs."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import selectors
import shutil
import signal
import sys
import threading
import weakref
from importlib.util import find_spec
from multiprocessing.connection import wait
from typing import Any

from joblib.externals.loky.backend import get_context
from joblib.externals.loky.backend.utils import kill_process_tree

from basin.evaluation.pool import Job
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.processes.worker_loop import serve

_lock = threading.Lock()
_reserve: list["Worker"] = []
_alive: "weakref.WeakSet[Worker]" = weakref.WeakSet()


class Worker:
    """A process of joblib's loky, which needs no ``__main__`` guard, with a pipe of its own.

    It is in no loky executor, since there the death of one worker ends all the others.

    Attributes:
        phase: ``"starting"``, ``"loading"``, ``"idle"`` or ``"working"``.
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
            self.connection, far_end = context.Pipe()
            lifeline, self._lifeline = context.Pipe(duplex=False)
            _alive.add(self)
            self.process = context.Process(
                target=serve, args=(far_end, lifeline), name="basin", daemon=True, env=limits
            )
            with far_end, lifeline:
                _start(self.process)
        self.pid: int = self.process.pid

    def send(self, *message: Any) -> None:
        """Call a method in the worker. If that is dead, the next read will show it."""
        with contextlib.suppress(OSError):
            self.connection.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def load(self, payload: bytes) -> None:
        """Send the tasks of a run, and what has changed around this process since it started."""
        self.phase = "loading"
        self.send("load", os.getcwd(), sys.path, {**os.environ, **self.limits})
        with contextlib.suppress(OSError):
            self.connection.send_bytes(payload)

    def attach(self, shared: SharedBatch) -> None:
        """Give the worker ``shared``, unless it has it."""
        if self.shared is not shared:
            self.shared = shared
            self.send("attach")
            with contextlib.suppress(OSError):
                shared.share(self.connection, self.pid)

    def kill(self) -> None:
        """End the process and every program that it started. Its last messages stay readable."""
        if self.process.exitcode is None:
            # Stopped, it cannot go on to another point when it sees its programs die.
            self._signal_group("SIGSTOP")
            # Only the tree shows a program that has left the group, and only the group an orphan.
            if _can_list_programs():
                kill_process_tree(self.process)
            self.process.terminate()
        self._signal_group("SIGKILL")
        self.process.join()

    def _signal_group(self, name: str) -> None:
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.Signals[name])

    def cause_of_death(self) -> str:
        """How the process ended, in words."""
        code = self.process.exitcode
        if code is None or code >= 0:
            return f"the worker process exited with code {code}"
        return f"the worker process was killed by signal {-code} ({signal.strsignal(-code)})"

    def disconnect(self) -> None:
        """Close the pipes, at which the process ends if it still runs."""
        self.connection.close()
        self._lifeline.close()


class WorkerGroup:
    """The workers of one run.

    Attributes:
        members: A tuple, so that it can be gone through while it is replaced.
    """

    def __init__(self) -> None:
        self.members: tuple[Worker, ...] = ()
        # multiprocessing's wait() builds this anew each time, which costs more than the wait.
        self._selector: selectors.BaseSelector | None = None
        if sys.platform != "win32":
            self._selector = selectors.PollSelector()

    def add(self, worker: Worker) -> None:
        self.members += (worker,)
        if self._selector:
            self._selector.register(worker.connection, selectors.EVENT_READ, worker)

    def remove(self, worker: Worker) -> None:
        self.members = tuple(each for each in self.members if each is not worker)
        if self._selector:
            with contextlib.suppress(KeyError):  # Ctrl-C came between the two steps of add()
                self._selector.unregister(worker.connection)

    def readable(self, seconds: float) -> list[Worker]:
        """The workers that have sent something or died, as soon as there is one."""
        if self._selector:
            return [key.data for key, _ in self._selector.select(seconds)]
        ready = wait([worker.connection for worker in self.members], seconds)
        return [worker for worker in self.members if worker.connection in ready]


@functools.cache
def _can_list_programs() -> bool:
    return sys.platform == "win32" or bool(find_spec("psutil") or shutil.which("pgrep"))


def _start(process: Any) -> None:
    # A daemon, such as a worker of multiprocessing or Dask, may have no children lest they be
    # orphaned. These end with their parent.
    parent = multiprocessing.current_process()
    if not parent.daemon:
        process.start()
        return
    parent.daemon = False
    try:
        process.start()
    finally:
        parent.daemon = True


def acquire_worker(limits: dict[str, str]) -> Worker:
    """A warm worker with these thread limits, or else a new one."""
    while True:
        try:
            worker = _reserve.pop()
        except IndexError:
            return Worker(limits)
        if worker.limits == limits:
            return worker
        worker.disconnect()


def keep_warm(worker: Worker) -> None:
    """Keep a worker that has nothing in hand for the next run."""
    if worker.phase != "starting":
        worker.send("unload")
    worker.warm, worker.shared = True, None
    _reserve.append(worker)


def _forget_workers() -> None:
    """A forked child must neither use its parent's workers nor keep them alive."""
    global _lock
    _lock = threading.Lock()
    _reserve.clear()
    for worker in list(_alive):
        worker.disconnect()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_workers)
