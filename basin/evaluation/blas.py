"""Shares the cores among workers that would each start a BLAS or OpenMP thread for every core."""

import functools
import os
import sys
import threading
from typing import Any

from joblib.parallel import ParallelBackendBase
from threadpoolctl import ThreadpoolController

from basin.evaluation.cores import usable_cores


def threads_for_each(workers: int) -> int:
    """A worker's share of the cores."""
    return max(usable_cores() // workers, 1)


def worker_environment(workers: int, wanted: int | None) -> dict[str, str]:
    """The variables that limit a new process. As in joblib, one that the user has set stands."""
    names = ParallelBackendBase.MAX_NUM_THREADS_VARS
    if wanted is not None:
        return dict.fromkeys(names, str(wanted))
    share = str(threads_for_each(workers))
    return {name: os.environ.get(name, share) for name in names}


@functools.lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> list[Any]:
    """The threaded libraries. The search is slow, and only an import can change its result."""
    return ThreadpoolController().lib_controllers


def limit_openmp(threads: int) -> None:
    """Limit OpenMP, whose setting belongs to the calling thread."""
    for library in _libraries(len(sys.modules)):
        if library.user_api == "openmp" and library.num_threads > threads:
            library.set_num_threads(threads)


class _BlasLimit:
    """BLAS has one setting for the process, so the last run to let go restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._before: list[tuple[Any, int]] = []

    def hold(self, holder: object, threads: int) -> None:
        with self._lock:
            if holder in self._holders:
                return
            self._holders.add(holder)
            for library in _libraries(len(sys.modules)):
                if library.user_api == "blas" and (before := library.num_threads or 1) > threads:
                    self._before.append((library, before))
                    library.set_num_threads(threads)

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            while self._before and not self._holders:
                library, before = self._before.pop()
                library.set_num_threads(before)


BLAS_LIMIT = _BlasLimit()
