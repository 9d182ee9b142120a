"""Checks what a user's function returned, and makes a float64 copy that the run owns."""

import reprlib
import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from basin._core.runtime.calls import copy_of
from basin._typing import Matrix, Vector

_FLOAT64 = np.dtype(np.float64)


class ReturnValueError(TypeError, ValueError):
    """A function returned the wrong type or shape. This is never a rejected point."""


def describe(value: Any) -> str:
    """A short account of ``value`` for an error message."""
    if isinstance(value, np.ndarray):
        return f"a {value.dtype} array of shape {value.shape}"
    if value is None:
        return "None"
    return f"the {type(value).__name__} {reprlib.repr(value)}"


def real_array(value: Any) -> Vector | None:
    """A C-contiguous float64 copy of ``value``, or None if it is not made of real numbers."""
    if type(value) is np.ndarray and value.dtype is _FLOAT64:
        return copy_of(value)
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiub":
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "fiub" or (
        array.dtype.kind == "O" and all(isinstance(item, Real | Decimal) for item in array.flat)
    ):
        return np.array(array, dtype=np.float64, order="C")
    return None


def as_cost(value: Any) -> float:
    """The one real number that an objective returned."""
    if isinstance(value, (float, int)):
        return float(value)
    array = real_array(value)
    if array is None or array.size != 1:
        raise ReturnValueError(
            f"the objective must return one real number, but it returned {describe(value)}"
        )
    return array.item()


def as_costs(value: Any, count: int) -> Vector:
    """The ``count`` numbers that a vectorised objective returned."""
    array = real_array(value)
    if array is None or array.size != count or max(array.shape, default=1) != count:
        raise ReturnValueError(
            f"a vectorised objective must return one real number for each of its {count} rows, "
            f"but it returned {describe(value)}"
        )
    return array.reshape(count)


def as_vector(value: Any, source: str, size: int | None = None) -> Vector:
    """The real numbers that ``source`` returned, flattened."""
    array = real_array(value)
    if array is None or (size is not None and array.size != size):
        expected = "real numbers" if size is None else f"{size} real numbers"
        raise ReturnValueError(
            f"{source} must return {expected}, but it returned {describe(value)}"
        )
    return array if array.ndim == 1 else array.reshape(-1)


def refuse_truth_values(source: str, values: Any) -> None:
    """Refuse a comparison in place of a margin. False is 0, so it would satisfy the constraint."""
    if isinstance(values, list | tuple):
        for value in values:
            refuse_truth_values(source, value)
    elif isinstance(values, bool) or getattr(getattr(values, "dtype", None), "kind", "") == "b":
        raise ReturnValueError(
            f"{source} True or False, but a constraint's value must be a margin, such as "
            "x[0] - 1 for x[0] >= 1. For a rule that has no margin, use the option feasible of "
            "method 'cma-es'"
        )


def is_sparse(value: Any) -> bool:
    """Whether ``value`` is a SciPy sparse matrix, without importing them to find out."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def as_matrix(value: Any, source: str, columns: int) -> Matrix | Any:
    """The matrix that ``source`` returned: a dense array, or a CSR array if it was sparse."""
    if is_sparse(value) and value.dtype.kind in "fiub":
        matrix = sys.modules["scipy.sparse"].csr_array(value, dtype=np.float64, copy=True)
    else:
        matrix = real_array(value)
        if matrix is not None and matrix.ndim < 2 and columns in (1, matrix.size):
            matrix = matrix.reshape(-1, columns)
    if matrix is None or matrix.ndim != 2 or matrix.shape[1] != columns:
        raise ReturnValueError(
            f"{source} must return a real matrix with {columns} columns, "
            f"but it returned {describe(value)}"
        )
    return matrix


def as_parts(value: Any, *names: str) -> tuple[Any, ...]:
    """The tuple that a fused function returned, with one part for each of ``names``."""
    if not isinstance(value, tuple | list) or len(value) != len(names):
        raise ReturnValueError(
            f"the function must return ({', '.join(names)}), but it returned {describe(value)}"
        )
    return tuple(value)
