"""The Python half of ``basin.h``: turns addresses into a call of :func:`basin.minimize`.

Compiled programs call :func:`minimize` by position, so arguments may only be added at its end.
"""

import math
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_double, c_int, c_int64, c_void_p
from enum import IntEnum

import numpy as np
from scipy import LowLevelCallable

import basin
from basin._typing import Vector

_OBJECTIVE = CFUNCTYPE(c_double, c_int, POINTER(c_double), c_void_p)
_CALLBACK = CFUNCTYPE(c_int, c_int, c_void_p, c_double, c_int64, c_void_p)
_RANDOM_SEED = 2**64 - 1


class Status(IntEnum):
    """The values of ``basin_status`` that a run can end with."""

    SUCCESS = 0
    BUDGET_SPENT = 1
    STOPPED = 2
    NOT_CONVERGED = 3
    INVALID_ARGUMENT = -1
    ERROR = -3


_STATUS_OF_REASON = {
    basin.TerminationReason.MAX_COST_EVALS: Status.BUDGET_SPENT,
    basin.TerminationReason.MAX_ITER: Status.BUDGET_SPENT,
    basin.TerminationReason.MAX_TIME: Status.BUDGET_SPENT,
    basin.TerminationReason.USER_STOP: Status.STOPPED,
    basin.TerminationReason.INTERRUPTED: Status.STOPPED,
    basin.TerminationReason.ERROR: Status.ERROR,
}


def minimize(
    objective: int,
    user_data: int,
    n: int,
    x: int,
    method: bytes | None,
    sigma: float,
    lower: int,
    upper: int,
    seed: int,
    max_evals: int,
    max_time: float,
    target: float,
    n_threads: int,
    callback: int,
) -> tuple[int, bytes, float, int, int, int]:
    """Run, write the best point to ``x``, and return the status and ``basin_result``'s fields."""
    try:
        if n < 1:
            raise ValueError(f"n must be at least 1, not {n}")
        if not (objective and x):
            raise ValueError(f"{'x' if objective else 'objective'} must not be NULL")
        if n_threads < 1 and n_threads != -1:
            raise ValueError(f"n_threads must be at least 1, or -1 for all cores, not {n_threads}")
        sides = (
            _vector_at(lower, n) if lower else np.full(n, -np.inf),
            _vector_at(upper, n) if upper else np.full(n, np.inf),
        )
        result = basin.minimize(
            LowLevelCallable(_OBJECTIVE(objective), c_void_p(user_data)),
            _vector_at(x, n),
            method=None if method is None else method.decode(errors="replace"),
            sigma=sigma or None,
            bounds=np.column_stack(sides) if lower or upper else None,
            seed=None if seed == _RANDOM_SEED else seed,
            max_evals=max_evals or None,
            max_time=max_time or None,
            target=None if target == -math.inf else target,
            # Never processes: these addresses mean nothing in another.
            n_jobs=n_threads,
            backend="threads",
            callback=_callback_at(callback, user_data) if callback else None,
        )
    except BaseException as error:
        if (so_far := getattr(error, "basin_result", None)) is None:
            refused = isinstance(error, TypeError | ValueError)
            status = Status.INVALID_ARGUMENT if refused else Status.ERROR
            return status, _text(str(error) or repr(error)), math.nan, 0, 0, 0
        result = so_far
    _vector_at(x, n)[:] = result.x
    assert result.reason is not None
    status = _STATUS_OF_REASON.get(result.reason, Status.NOT_CONVERGED)
    status = Status.SUCCESS if result.success else status
    return status, _text(result.message), result.fun, result.nfev, result.nit, result.seed or 0


def _vector_at(address: int, n: int) -> Vector:
    return np.ctypeslib.as_array((c_double * n).from_address(address))


def _callback_at(address: int, user_data: int) -> Callable[[basin.Progress], bool]:
    function = _CALLBACK(address)
    return lambda now: bool(function(now.x.size, now.x.ctypes.data, now.fun, now.nfev, user_data))


def _text(message: str) -> bytes:
    """A C string that fits ``basin_result.message``, cut between characters."""
    return (
        message.replace("\0", " ").encode(errors="replace")[:511].decode(errors="ignore").encode()
    )
