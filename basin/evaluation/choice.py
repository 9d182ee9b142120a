"""Picks the evaluator that a run's settings ask for. A serial run never imports joblib."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from basin import _checks
from basin.evaluation.batch import Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.serial import SerialEvaluator


@dataclass(slots=True)
class EvaluationSettings:
    """Where points are evaluated, and what becomes of one that fails."""

    n_jobs: int | None = None
    backend: Any = None
    on_error: str = "raise"
    eval_timeout: float | None = None
    batch_size: int | str | None = None


def choose_evaluator(tasks: Mapping[str, Task], settings: EvaluationSettings) -> Evaluator:
    """The evaluator for ``tasks``. Settings that it could not honour are refused."""
    reject = _checks.choice("on_error", settings.on_error, ("raise", "reject")) == "reject"
    n_jobs, timeout = settings.n_jobs, settings.eval_timeout
    if n_jobs is not None:
        n_jobs = _checks.whole_number("n_jobs", n_jobs, minimum=-sys.maxsize)
        if n_jobs == 0:
            raise ValueError("n_jobs must not be 0: give a number of workers, or -1 for all cores")
    if timeout is not None:
        timeout = _checks.positive("eval_timeout", timeout)
    unasked = settings.backend is None and timeout is None
    if unasked and (n_jobs == 1 or (n_jobs is None and not _configured())):
        return SerialEvaluator(reject)

    from basin.evaluation.backends import evaluator_on

    return evaluator_on(settings.backend, tasks, n_jobs, reject, timeout)


def batch_size_for(given: Any, workers: int) -> int:
    """The number that the argument ``batch_size`` stands for."""
    if isinstance(given, str):
        if given.lower() != "workers":
            raise ValueError(f"batch_size must be a whole number or 'workers', not {given!r}")
        return max(workers, 1)
    return 1 if given is None else _checks.whole_number("batch_size", given, 1)


def _configured() -> bool:
    """Whether a ``joblib.parallel_config`` may be asking for workers."""
    parallel = sys.modules.get("joblib.parallel")
    if parallel is None:
        return False
    backend, n_jobs = parallel.get_active_backend()
    if n_jobs == -1 and "distributed" in sys.modules and _inside_dask_task():
        return False  # joblib's nested default, by which every task would take the whole cluster
    return (backend.default_n_jobs if n_jobs is None else n_jobs) != 1


def _inside_dask_task() -> bool:
    from basin.evaluation.remote.dask_cluster import inside_dask_task

    return inside_dask_task()
