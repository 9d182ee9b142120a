"""What runs in a worker process.

The parent sends a tuple of a method of :class:`_Server` and its arguments. The worker answers with
a tuple that begins with ``"started"``, ``"stale"``, ``"unusable"``, ``"row"``, ``"done"`` or
``"idle"``.
"""

import contextlib
import importlib
import multiprocessing
import os
import pickle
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
from basin.evaluation.processes.shared_batch import SharedBatch
from basin.evaluation.serialization import pack_outcome


def serve(connection: Connection, lifeline: Connection) -> None:
    """Work for the parent until it closes the connection or dies."""
    _stand_alone(connection, lifeline)
    server = _Server(connection)
    with contextlib.suppress(EOFError, ConnectionError):
        server.answer("started")
        while True:
            method, *arguments = connection.recv()
            getattr(server, method)(*arguments)


def _stand_alone(connection: Connection, lifeline: Connection) -> None:
    # The flag has the parent end this process at exit, but would forbid the objective children.
    multiprocessing.current_process().daemon = False
    if sys.platform != "win32":
        # In a group of its own, the worker is spared the terminal's Ctrl-C, and one signal
        # reaches all the programs that the objective has started.
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
    if sys.platform == "linux":
        # A worker that wakes must not push the parent off its core before it has woken the rest.
        with contextlib.suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    threading.Thread(target=_die_with_parent, args=(lifeline,), daemon=True).start()


def _die_with_parent(lifeline: Connection) -> None:
    if sys.platform == "win32":
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os.system(f"taskkill /F /T /PID {os.getpid()} >NUL")
    end_group_at_eof(lifeline.fileno())


class _Server:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._tasks: dict[str, Task] = {}
        self._shared: SharedBatch | None = None
        self._pid = os.getpid()
        self._first_load: float | None = None

    def answer(self, *message: Any) -> None:
        self._connection.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def load(self, directory: str, path: list[str], environment: dict[str, str]) -> None:
        """Begin a run as a new process would, with the tasks that follow this message."""
        payload = self._connection.recv_bytes()
        if self._first_load is None:
            self._first_load = time.time()
        elif _sources_changed_since(self._first_load):
            self.answer("stale")
            return
        try:
            os.chdir(directory)
            sys.path[:] = path
            importlib.invalidate_caches()
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
            os.environ.update(environment)
            self._tasks = pickle.loads(payload)
        except Exception as error:
            self.answer("unusable", pack_outcome(Outcome("exception", error)))
        else:
            self.answer("idle")

    def unload(self) -> None:
        self._tasks, self._shared = {}, None

    def attach(self) -> None:
        self._shared = SharedBatch.receive(self._connection)

    def call(self, name: str, shape: tuple[int, int], points: bytes) -> None:
        outcome = _attempt(self._tasks[name], np.frombuffer(points).reshape(shape))
        _flush()
        self.answer("done", outcome)

    def work_through(self, name: str, posting: int) -> None:
        """Evaluate rows of the shared batch until none is open."""
        shared, task, pid = self._shared, self._tasks[name], self._pid
        assert shared is not None
        row = -1
        while (row := shared.claim(posting, row + 1, pid)) >= 0:
            outcome = _attempt(task, shared.points[row : row + 1])
            if task.scalar and outcome.kind == "values":
                if not shared.leave_cost(row, pid, outcome.content[0]):
                    return
            elif shared.announce(row, pid):
                self.answer("row", row, outcome)
            else:
                return
        _flush()
        self.answer("idle")


def _attempt(task: Task, points: Matrix) -> Outcome:
    outcome = attempt(task, points)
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


def _sources_changed_since(moment: float) -> bool:
    """Whether one of the user's modules was edited, so that a warm worker would run old code."""
    installed = (os.path.join(sys.prefix, "lib"), os.path.join(sys.base_prefix, "lib"))
    for module in list(sys.modules.values()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and not file.startswith(installed):
            with contextlib.suppress(OSError):
                if os.stat(file).st_mtime > moment:
                    return True
    return False
