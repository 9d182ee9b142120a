"""What runs on the workers of Dask or of another joblib backend, which basin does not own."""

import contextlib
import threading
from collections.abc import Callable

from basin._typing import Matrix
from basin.evaluation.batch import Task
from basin.evaluation.pool import Outcome, attempt
from basin.evaluation.serialization import pack_outcome, unpack_tasks
from basin.evaluation.threads import interrupt_thread

# A run that was killed never says that it has ended, so only the latest few are kept.
_RUNS_KEPT = 4
_lock = threading.Lock()
_tasks_of_run: dict[str, dict[str, Task]] = {}
_run_of_thread: dict[int, str] = {}


def load(run: str, fetch: Callable[[], bytes | None]) -> Outcome | None:
    """Have a run's tasks here, from the payload that ``fetch`` gives if they are not yet.

    Without one the outcome is ``"missing"``, and ``"unusable"`` if they cannot be loaded.
    """
    with _lock:
        if run in _tasks_of_run:
            return None
        if (payload := fetch()) is None:
            return Outcome("missing")
        try:
            _tasks_of_run[run] = unpack_tasks(payload)
        except Exception as error:
            return pack_outcome(Outcome("unusable", error))
        if len(_tasks_of_run) > _RUNS_KEPT:
            del _tasks_of_run[next(iter(_tasks_of_run))]
        return None


def call(run: str, payload: bytes | None, name: str, points: Matrix, recorded: bool) -> Outcome:
    """Make one call for a run, whose tasks stay here once they have come in a ``payload``."""
    if failure := load(run, lambda: payload):
        return failure
    if (tasks := _tasks_of_run.get(run)) is None:  # another thread has just dropped them
        return Outcome("missing")
    ident = threading.get_ident()
    with contextlib.suppress(KeyboardInterrupt):
        try:
            _run_of_thread[ident] = run
            return pack_outcome(attempt(tasks[name], points, recorded))
        finally:
            _run_of_thread.pop(ident, None)
    return Outcome("abandoned")


def end(run: str) -> None:
    """Forget a run's tasks, and interrupt its calls."""
    _tasks_of_run.pop(run, None)
    for ident, owner in list(_run_of_thread.items()):
        if owner == run:
            interrupt_thread(ident)
