"""What runs on the workers of Dask or of another joblib backend, which basin does not own."""

import contextlib
import pickle
import threading

from basin._typing import Matrix
from basin.evaluation.batch import Task
from basin.evaluation.parcels import for_the_way_back
from basin.evaluation.pool import Outcome, attempt
from basin.evaluation.threads import interrupt_thread

# A run that was killed never says that it has ended, so only the latest few are kept.
_RUNS_KEPT = 4
_lock = threading.Lock()
_tasks_of_run: dict[str, dict[str, Task]] = {}
_run_of_thread: dict[int, str] = {}


def call(run: str, parcel: bytes | None, name: str, points: Matrix) -> Outcome:
    """Make one call for a run, whose tasks stay here once they have come in a ``parcel``.

    Without them the outcome is ``"missing"``, and ``"unusable"`` if they cannot be loaded.
    """
    with _lock:
        tasks = _tasks_of_run.get(run)
        if tasks is None:
            if parcel is None:
                return Outcome("missing")
            try:
                tasks = _tasks_of_run[run] = pickle.loads(parcel)
            except Exception as error:
                return for_the_way_back(Outcome("unusable", error))
            if len(_tasks_of_run) > _RUNS_KEPT:
                del _tasks_of_run[next(iter(_tasks_of_run))]
    ident = threading.get_ident()
    with contextlib.suppress(KeyboardInterrupt):
        try:
            _run_of_thread[ident] = run
            return for_the_way_back(attempt(tasks[name], points))
        finally:
            _run_of_thread.pop(ident, None)
    return Outcome("abandoned")


def end(run: str) -> None:
    """Forget a run's tasks, and interrupt its calls."""
    _tasks_of_run.pop(run, None)
    for ident, owner in list(_run_of_thread.items()):
        if owner == run:
            interrupt_thread(ident)
