"""What runs in a worker process.

The parent sends a tuple of a method of :class:`_Server` and its arguments. The worker answers with
a tuple that begins with ``"started"``, ``"unusable"``, ``"row"``, ``"done"``, ``"idle"`` or, if it
should be replaced, ``"spent"``. A call's outcome goes as a plain tuple, which is quicker to pickle.
"""

import contextlib
import gc
import importlib
import io
import math
import os
import pickle
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from basin._core.runtime.sharing import end_group_at_eof
from basin._typing import Matrix
from basin.evaluation.batch import Task
from basin.evaluation.pool import Outcome, attempt
from basin.evaluation.processes.leaks import LeakCheck
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.serialization import pack_outcome, unpack_tasks
from basin.evaluation.spool import Spool, writing


def serve(connection: Connection, lifeline: Connection) -> None:
    """Work for the parent until it says to leave, or dies."""
    _stand_alone(connection, lifeline)
    # What exists so far is never garbage, nor a file of the objective's.
    gc.freeze()
    server = _Server(connection)
    with contextlib.suppress(EOFError, ConnectionError):
        server.answer("started")
        while server.is_serving:
            method, *arguments = connection.recv()
            getattr(server, method)(*arguments)


def _stand_alone(connection: Connection, lifeline: Connection) -> None:
    if sys.platform == "win32":
        import msvcrt

        # The parent acts on the console's Ctrl-C, and its job object ends this process with it.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # A crash must end the process, and not wait for somebody to close a dialog.
        msvcrt.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)
        return
    # In a group of its own, the worker is spared the terminal's Ctrl-C, and one signal reaches
    # all the programs that the objective has started.
    os.setsid()
    # As an exception, a scheduler's SIGINT would look like the objective's own.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.set_inheritable(connection.fileno(), False)
    if sys.platform == "linux":
        # A worker that wakes must not push the parent off its core before it has woken the rest.
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    # The thread has a descriptor of its own, which stays open while Python exits.
    watched = os.dup(lifeline.fileno())
    threading.Thread(target=end_group_at_eof, args=(watched,), daemon=True).start()


class _Server:
    def __init__(self, connection: Connection) -> None:
        self.is_serving = True
        self._connection = connection
        self._tasks: dict[str, Task] = {}
        self._shared: SharedBatch | None = None
        self._pid = os.getpid()
        self._first_load: float | None = None
        self._directory = os.curdir
        self._calls_left = math.inf
        self._within_run, self._between_runs = LeakCheck(), LeakCheck()

    def answer(self, *message: Any) -> None:
        self._connection.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def load(
        self, directory: str, path: list[str], environment: dict[str, str], max_calls: float
    ) -> None:
        """Begin a run as a new process would, with the tasks that follow this message."""
        # This comes first, since the payload is no leak.
        has_leaked = self._first_load is not None and self._between_runs.has_leaked()
        payload = self._connection.recv_bytes()
        if self._first_load is None:
            self._first_load = time.time()
        elif has_leaked or _sources_changed_since(self._first_load):
            self.answer("spent")
            return
        self._directory, self._calls_left, self._within_run = directory, max_calls, LeakCheck()
        try:
            os.chdir(directory)
            sys.path[:] = path
            importlib.invalidate_caches()
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
            os.environ.update(environment)
            self._tasks = unpack_tasks(payload)
        except Exception as error:
            self.answer("unusable", pack_outcome(Outcome("exception", error)))
        else:
            self.answer("idle")

    def unload(self) -> None:
        _flush_files()
        self._tasks, self._shared = {}, None
        if sys.platform == "win32":
            # Windows lets nobody remove or rename a folder that a process is in.
            os.chdir(sys.prefix)

    def leave(self) -> None:
        self.is_serving = False
        _flush_files()
        with contextlib.suppress(OSError):
            os.chdir(self._directory)

    def attach(self) -> None:
        self._shared = SharedBatch.receive(self._connection)

    def call(self, name: str, shape: tuple[int, int], points: bytes, recorded: bool) -> None:
        outcome = _attempt(self._tasks[name], np.frombuffer(points).reshape(shape), recorded)
        _flush()
        self.answer("done", tuple(outcome), self._is_spent_by_call())

    def _is_spent_by_call(self) -> bool:
        self._calls_left -= 1
        return self._calls_left <= 0 or self._within_run.has_leaked()

    def work_through(self, name: str, posting: int, spool: tuple[str, bytes] | None) -> None:
        """Evaluate rows of the shared batch until none is open.

        With a ``spool``, stop at an outcome that is not in it, which the parent must store first.
        """
        shared, task, pid = self._shared, self._tasks[name], self._pid
        assert shared is not None
        row, phase = -1, "working"
        with writing(Spool(*spool)) if spool else contextlib.nullcontext() as put:
            while phase == "working" and (row := shared.claim(posting, row + 1, pid)) >= 0:
                outcome = _attempt(task, shared.points[row : row + 1], recorded=bool(spool))
                cost = outcome.content[0] if task.scalar and outcome.kind == "values" else None
                if isinstance(cost, float) and (put is None or put(row, shared.points[row], cost)):
                    if not shared.leave_cost(row, pid, cost):
                        return
                    phase = "spent" if self._is_spent_by_call() else phase
                elif shared.announce(row, pid):
                    phase = "spent" if self._is_spent_by_call() else "idle" if spool else phase
                    _flush()
                    self.answer("row", row, tuple(outcome), phase)
                    if phase != "working":
                        return
                else:
                    return
        _flush()
        self.answer("spent" if phase == "spent" else "idle")


def _attempt(task: Task, points: Matrix, recorded: bool = False) -> Outcome:
    outcome = attempt(task, points, recorded)
    if isinstance(outcome.content, SystemExit):
        # The objective meant to end its process, which is this one and not the caller's.
        _flush()
        code = outcome.content.code
        os._exit(code if isinstance(code, int) else int(code is not None))
    return pack_outcome(outcome)


def _flush() -> None:
    """Write out what the objective printed, since this process may be killed at any time."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _flush_files() -> None:
    """Write out the files that the objective has left open.

    Python drops the buffer of a file that it collects in a reference cycle, as it does the
    globals of a function from a script.
    """
    kinds = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
    for file in [each for each in gc.get_objects() if type(each) in kinds]:
        with contextlib.suppress(OSError, ValueError):
            if file.seekable():  # a pipe could block
                file.flush()


def _sources_changed_since(moment: float) -> bool:
    """Whether one of the user's modules was edited, so that a warm worker would run old code."""
    library = "Lib" if sys.platform == "win32" else "lib"
    installed = (os.path.join(sys.prefix, library), os.path.join(sys.base_prefix, library))
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and not file.startswith(installed):
            with contextlib.suppress(OSError):
                if os.stat(file).st_mtime > moment:
                    return True
    return False
