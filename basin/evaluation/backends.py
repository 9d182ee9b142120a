"""Reads ``n_jobs`` and ``backend`` as joblib does, and makes the pool for them."""

from collections.abc import Mapping
from typing import Any

from joblib import cpu_count
from joblib.parallel import (
    BACKENDS,
    EXTERNAL_BACKENDS,
    LokyBackend,
    MultiprocessingBackend,
    ParallelBackendBase,
    ThreadingBackend,
    get_active_backend,
)

from basin import _checks
from basin.evaluation.batch import Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.processes import ProcessPool
from basin.evaluation.serial import SerialEvaluator
from basin.evaluation.threads import ThreadPool

_ALIASES = {"processes": "loky", "threads": "threading"}
_PROCESSES = (LokyBackend, MultiprocessingBackend)


def evaluator_on(
    wanted: Any, tasks: Mapping[str, Task], n_jobs: int | None, reject: bool, timeout: float | None
) -> Evaluator:
    """The evaluator on the ``wanted`` backend, or on that of ``joblib.parallel_config``."""
    active, configured_jobs = get_active_backend()
    backend = active if wanted is None else _backend_named(wanted, active)
    if wanted is None and timeout is not None and backend.nesting_level:
        # Inside its own workers joblib defaults to threads, which nobody has asked for.
        backend = LokyBackend()
    if n_jobs is None:
        n_jobs = backend.default_n_jobs if configured_jobs is None else configured_jobs
    kind = type(backend)
    workers = n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)

    if timeout is not None and kind not in _PROCESSES:
        raise ValueError(
            f"eval_timeout cannot be enforced on joblib's {kind.__name__}, where a call cannot be "
            "ended: use backend='processes', or leave it out"
        )
    if kind in _PROCESSES and (workers > 1 or timeout is not None):
        return ProcessPool(tasks, workers, reject, timeout, backend.inner_max_num_threads)
    if kind is ThreadingBackend and workers > 1:
        return ThreadPool(tasks, workers, reject)
    return SerialEvaluator(reject)


def _backend_named(name: Any, active: Any) -> Any:
    """The backend of that name, with the options that ``parallel_config`` has given it."""
    if isinstance(name, ParallelBackendBase):
        return name
    if not (isinstance(name, str) and name in BACKENDS):
        names = dict.fromkeys([*_ALIASES, *BACKENDS, *EXTERNAL_BACKENDS])
        name = _checks.choice("backend", name, names)
        name = _ALIASES.get(name, name)
    if name not in BACKENDS:
        EXTERNAL_BACKENDS[name]()
    factory = BACKENDS[name]
    return active if type(active) is factory else factory(nesting_level=0)
