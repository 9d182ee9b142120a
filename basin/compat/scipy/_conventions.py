"""What SciPy's functions have in common: starts, limits, workers, warnings and messages."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.framework.termination import TerminationReason

#: Scripts compare ``message`` with these, so they are SciPy's to the letter.
SUCCEEDED = "Optimization terminated successfully."
MESSAGES = {
    TerminationReason.MAX_ITER: "Maximum number of iterations has been exceeded.",
    TerminationReason.MAX_COST_EVALS: "Maximum number of function evaluations has been exceeded.",
    TerminationReason.USER_STOP: "`callback` raised `StopIteration`.",
}


def warn(message: str, category: type[Warning] | None = None) -> None:
    """Warn at the line that called the adapter, by default with an ``OptimizeWarning``."""
    from scipy.optimize import OptimizeWarning

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category or OptimizeWarning, stacklevel=level)


def read_start(name: str, given: Any) -> Vector:
    """A start as a vector. SciPy's error for any bad one is a ``ValueError``."""
    try:
        start = _checks.numbers(name, given)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if start.ndim > 1:
        raise ValueError(f"'{name}' must only have one dimension. Its shape is {start.shape}")
    return _checks.point(name, start)


def read_limit(name: str, given: Any, least: int) -> Any:
    """A limit on a count, which SciPy lets be any number. None gives ``inf``."""
    limit = math.inf if given is None else _checks.real_number(name, given)
    return limit if limit == math.inf else math.ceil(max(limit, least))


def scheme_of(name: str, given: Any) -> str:
    """basin's differences for SciPy's. Its own are forward too, until they limit the digits."""
    scheme = _checks.choice(name, given, ("2-point", "3-point", "cs"))
    return "auto" if scheme == "2-point" else scheme


def as_matrix(returned: Any) -> Any:
    """A ``LinearOperator`` as an array, from its product with each axis. Anything else stays."""
    if not hasattr(returned, "matvec"):
        return returned
    rows, columns = returned.shape
    size = columns * (rows + columns)
    _checks.fits_in_memory("a LinearOperator as an array", size, "return a sparse matrix")
    return returned @ np.eye(columns)


@dataclass(frozen=True)
class _Mapped:
    """Evaluates a batch through the caller's ``map``, such as ``multiprocessing.Pool.map``."""

    map: Callable[..., Any]
    function: Callable[[Vector], Any]

    def __call__(self, points: Matrix) -> Any:
        return [np.ravel(value) for value in self.map(self.function, list(points))]


def on_workers(
    function: Callable[[Vector], Any], workers: Any, n_jobs: int | None
) -> tuple[Callable[[Any], Any], int | None, bool]:
    """basin's function, ``n_jobs`` and ``vectorized`` for SciPy's ``workers``."""
    if workers is None or workers == 1:
        return function, n_jobs, False
    if n_jobs is not None:
        raise ValueError("workers and n_jobs both say where to evaluate: give only one of them")
    if callable(workers):
        return _Mapped(workers, function), 1, True
    return function, _checks.whole_number("workers", workers, -1), False
