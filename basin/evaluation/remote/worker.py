"""What runs on the workers of Dask or of another joblib backend, which basin does not own."""

import contextlib
import pickle
import threading

from basin._typing import Matrix
from basin.evaluation.batch import Task
from basin.evaluation.pool import Outcome, attempt
from basin.evaluation.serialization import pack_outcome
from basin.evaluation.threads import interrupt_thread

# A run that was killed never says that it has ended, so only the latest few are kept.
_RUNS_KEPT = 4
_lock = threading.Lock()
_tasks_of_run: dict[str, dict[str, Task]] = {}
_run_of_thread: dict[int, str] = {}


def call(run: str, payload: bytes | None, name: str, points: Matrix) -> Outcome:
    """Make one call for a run, whose tasks stay here once they have come in a ``payload``.

    Without them the outcome is ``"missing"``, and ``"unusable"`` if they cannot be loaded.
    """
    with _lock:
        tasks = _tasks_of_run.get(run)
        if tasks is None:
            if payload is None:
                return Outcome("missing")
            try:
                tasks = _tasks_of_run[run] = pickle.loads(payload)
            except Exception as error:
                return pack_outcome(Outcome("unusable", error))
            if len(_tasks_of_run) > _RUNS_KEPT:
                del _tasks_of_run[next(iter(_tasks_of_run))]
    ident = threading.get_ident()
    with contextlib.suppress(KeyboardInterrupt):
        try:
            _run_of_thread[ident] = run
            return pack_outcome(attempt(tasks[name], points))
        finally:
            _run_of_thread.pop(ident, None)
    return Outcome("abandoned")


def end(run: str) -> None:
    """Forget a run's tasks, and interrupt its calls."""
    _tasks_of_run.pop(run, None)
    for ident, owner in list(_run_of_thread.items()):
        if owner == run:
            interrupt_thread(ident)
