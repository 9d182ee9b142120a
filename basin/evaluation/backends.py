"""Reads ``n_jobs`` and ``backend`` as joblib does, and makes the pool for them."""

from collections.abc import Mapping
from typing import Any

from joblib.parallel import (
    BACKENDS,
    EXTERNAL_BACKENDS,
    LokyBackend,
    MultiprocessingBackend,
    ParallelBackendBase,
    SequentialBackend,
    ThreadingBackend,
    get_active_backend,
)

from basin import _checks, _extras
from basin._core.runtime.native import NativeFunction
from basin.evaluation.batch import Task
from basin.evaluation.cores import usable_cores
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.processes.options import WorkerOptions
from basin.evaluation.processes.pool import ProcessPool
from basin.evaluation.remote.dask_cluster import DaskPool
from basin.evaluation.remote.joblib_backend import BackendPool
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
    compiled = any(isinstance(task.function, NativeFunction) for task in tasks.values())
    if compiled and wanted is None and type(backend) is LokyBackend:
        backend = ThreadingBackend()
    if n_jobs is None:
        n_jobs = backend.default_n_jobs if configured_jobs is None else configured_jobs
    kind = type(backend)
    workers = n_jobs if n_jobs > 0 else max(usable_cores() + 1 + n_jobs, 1)

    local = kind in (*_PROCESSES, ThreadingBackend)
    if timeout is None and (kind is SequentialBackend or (local and workers == 1)):
        return SerialEvaluator(reject)
    if compiled and (timeout is not None or kind is not ThreadingBackend):
        raise ValueError(
            "a compiled objective is an address in this process, so it needs backend='threads' "
            "and no eval_timeout: for other workers, call it from a Python function that loads it"
        )
    if kind in _PROCESSES:
        return ProcessPool(tasks, workers, reject, timeout, WorkerOptions.of(backend, workers))
    if timeout is not None:
        raise ValueError(
            f"eval_timeout cannot be enforced on joblib's {kind.__name__}, where a call cannot be "
            "ended: use backend='processes', or leave it out"
        )
    if kind is ThreadingBackend:
        return ThreadPool(tasks, workers, reject)
    if kind is BACKENDS.get("dask"):
        return DaskPool(tasks, backend, n_jobs, reject)
    if backend.effective_n_jobs(n_jobs) == 1:
        return SerialEvaluator(reject)
    return BackendPool(tasks, backend, n_jobs, reject)


def _backend_named(name: Any, active: Any) -> Any:
    """The backend of that name, with the options that ``parallel_config`` has given it."""
    if isinstance(name, ParallelBackendBase):
        return name
    if not (isinstance(name, str) and name in BACKENDS):
        names = dict.fromkeys([*_ALIASES, *BACKENDS, *EXTERNAL_BACKENDS])
        name = _checks.choice("backend", name, names)
        name = _ALIASES.get(name, name)
    if name == "dask":
        _extras.require("distributed", extra="dask", purpose='backend="dask"')
    if name not in BACKENDS:
        EXTERNAL_BACKENDS[name]()
    factory = BACKENDS[name]
    same = type(active) is factory or (type(active) in _PROCESSES and factory in _PROCESSES)
    return active if same else factory()
