"""Copies the ``info`` of an objective's outputs, and refuses what a checkpoint could not hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basin.evaluation.values import ReturnValueError, describe, real_array

#: No sensible data are nested more deeply, and a list that holds itself is.
_DEEPEST = 32


def plain_copy(value: Any, place: str = "info", depth: int = 0) -> Any:
    """A copy made of None, numbers, text, bytes, arrays of numbers, lists, tuples and dicts.

    NumPy's numbers become Python's, so that a vectorised objective gives the same data.
    """
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if depth > _DEEPEST:
        raise ReturnValueError("info in Outputs holds itself, or is nested too deeply")
    if isinstance(value, Mapping):
        return {
            plain_copy(key, f"a key of {place}", depth + 1): plain_copy(
                item, f"{place}[{key!r}]", depth + 1
            )
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        items = [plain_copy(item, f"{place}[{i}]", depth + 1) for i, item in enumerate(value)]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcOSU":
        if isinstance(value, np.ma.MaskedArray) and (filled := real_array(value)) is not None:
            value = filled
        if value.ndim and value.dtype.kind in "biufc":
            return np.array(value)
        return plain_copy(value.tolist(), place, depth + 1)
    if not isinstance(value, np.timedelta64):  # which NumPy counts among the integers
        for kinds, convert in _SCALARS:
            if isinstance(value, kinds):
                return convert(value)
    raise ReturnValueError(
        f"{place} in Outputs is {describe(value)}, but info must be plain data: convert it to a "
        "number, a string, a NumPy array, a list or a dict"
    )


_SCALARS: tuple[tuple[Any, Any], ...] = (
    (np.bool_, bool),
    (int | np.integer, int),
    (float | np.floating, float),
    (complex | np.complexfloating, np.complex128),
    (str, str.__str__),
    (bytes, bytes),
)
