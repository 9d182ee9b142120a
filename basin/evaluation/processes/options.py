"""The options of ``joblib.parallel_config`` that apply to worker processes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

from basin import _checks
from basin.evaluation.blas import worker_environment

_HONOURED = ("initializer", "initargs", "maxtasksperchild", "idle_worker_timeout")
# These say how joblib itself starts workers and sends them arrays. No call can tell.
_WITHOUT_EFFECT = ("context", "temp_folder", "max_nbytes", "mmap_mode", "prewarm", "verbose")


@dataclass(frozen=True)
class WorkerOptions:
    """How the workers of a run are set up, and how long they serve.

    Attributes:
        limits: The environment variables that limit a worker's threads.
        max_calls: How many calls a worker makes before it is replaced.
        idle_seconds: How long a worker waits for the next run.
    """

    limits: dict[str, str]
    initializer: Callable[..., Any] | None
    initargs: tuple[Any, ...]
    max_calls: float
    idle_seconds: float

    @classmethod
    def of(cls, backend: Any, workers: int) -> Self:
        """Those of joblib's loky or multiprocessing backend."""
        given = {name: value for name, value in backend.backend_kwargs.items() if value is not None}
        if unknown := [name for name in given if name not in _HONOURED + _WITHOUT_EFFECT]:
            raise ValueError(
                f"worker processes cannot honour parallel_config's option {unknown[0]!r}: they "
                f"take {', '.join(_HONOURED)}.{_checks.nearest_name(unknown[0], _HONOURED)}"
            )
        initializer, initargs = given.get("initializer"), given.get("initargs", ())
        if initializer is not None:
            _checks.function("initializer", initializer)
        if not isinstance(initargs, Iterable):
            raise TypeError(f"initargs must be a tuple of arguments, not {initargs!r}")
        max_calls = math.inf
        if "maxtasksperchild" in given:
            max_calls = _checks.whole_number("maxtasksperchild", given["maxtasksperchild"], 1)
        idle = _checks.real_number("idle_worker_timeout", given.get("idle_worker_timeout", 300))
        if idle < 0:
            raise ValueError(f"idle_worker_timeout must not be negative, but it is {idle:g}")
        limits = worker_environment(workers, backend.inner_max_num_threads)
        return cls(limits, initializer, tuple(initargs), max_calls, idle)

    @property
    def shares_workers(self) -> bool:
        """Whether workers may come from an earlier run and go on to a later one."""
        return self.initializer is None and self.max_calls == math.inf
