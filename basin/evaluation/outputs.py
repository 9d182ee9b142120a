"""What an objective returns when one simulation gives the value, the constraints and more."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin._core.runtime.calls import CheckedOutputs as CheckedOutputs
from basin._typing import Matrix, Vector
from basin.evaluation.plain_data import plain_copy
from basin.evaluation.values import (
    ReturnValueError,
    as_cost,
    as_costs,
    describe,
    real_array,
    refuse_truth_values,
)

_CONSTRAINTS = ("nonpositive", "zero")


@dataclass(frozen=True, eq=False)
class Outputs:
    """An objective's value, with the constraints and other results of the same simulation.

    Return it in place of the number; nothing has to be declared. Every point must have as many
    constraints as the first, except that a plain NaN or ``inf`` rejects a point as ever. With
    ``jac=True``, return ``Outputs(...), gradient``.

    A vectorised objective returns a list with one of these for each point, or one of these for
    all. In that one, ``value`` and each item of ``info`` have an entry for each point, and the
    constraints are a list of such NumPy arrays. One array, or a list of numbers or of lists, is
    read as a row for each point instead.

    Attributes:
        value: The number to minimise.
        nonpositive: Numbers that must be at most 0, such as ``[stress - limit]``.
        zero: Numbers that must be 0.
        info: Plain data, usually a dict: None, numbers, strings, bytes, NumPy arrays, and lists,
            tuples and dicts of these. That of the best point is the result's ``info``, and a
            checkpoint keeps every point's. With noise the result is an estimate, whose ``info`` is
            None unless that point has just been evaluated.

    .. rubric:: How the constraints join a run

    At the first value that is not rejected, the run begins again as if its constraints had been
    declared, and reuses the evaluations that it has made. An asynchronous run waits once for its
    points in flight. If ``method`` was left out, it becomes the default for constraints. A method
    that cannot take any raises a ``ValueError`` that names those that can, and carries
    ``basin_result``.

    Every simulation counts in ``nfev``, also one that a method wants only for its constraints.
    Their derivatives are taken by differences, even with ``jac``. ``"barrier"`` has to simulate a
    point to see whether it is inside, so there the objective does see points outside: give NaN as
    the ``value``, with the constraints.
    """

    value: Any
    _: KW_ONLY
    nonpositive: ArrayLike = ()
    zero: ArrayLike = ()
    info: Any = None


def read_cost(returned: Any) -> float | CheckedOutputs:
    """A checked copy of what an objective returned for one point."""
    if not isinstance(returned, Outputs):
        return as_cost(returned)
    nonpositive, zero = (_margins(name, getattr(returned, name)) for name in _CONSTRAINTS)
    return CheckedOutputs(as_cost(returned.value), nonpositive, zero, plain_copy(returned.info))


def read_costs(returned: Any, count: int) -> Vector | list[float | CheckedOutputs]:
    """The same for ``count`` points."""
    if not holds_outputs(returned):
        return as_costs(returned, count)
    if isinstance(returned, Outputs):
        costs, infos = as_costs(returned.value, count).tolist(), _infos(returned.info, count)
        g, h = (_margin_rows(name, getattr(returned, name), count) for name in _CONSTRAINTS)
        return list(map(CheckedOutputs, costs, g, h, map(plain_copy, infos)))
    if len(returned) != count:
        raise ReturnValueError(
            f"there must be one Outputs for each of the {count} points, not {len(returned)}"
        )
    return [read_cost(each) for each in returned]


def holds_outputs(values: Any) -> bool:
    """Whether the values of some points are one ``Outputs``, or a sequence with some in it."""
    if isinstance(values, np.ndarray) and not (values.dtype.hasobject and values.ndim):
        return False
    if isinstance(values, list | tuple | np.ndarray):
        return any(isinstance(each, Outputs) for each in values)
    return isinstance(values, Outputs)


def value_in(value: Any) -> Any:
    """A task's value without any outputs."""
    return value.value if type(value) is CheckedOutputs else value


def joined(first: Any, *others: Any) -> Any:
    """The tuple of a fused call's values. Outputs that came with the first move around it all."""
    return with_outputs_of(first, (value_in(first), *others))


def with_outputs_of(other: Any, value: Any) -> Any:
    """``value`` with the outputs that ``other`` has, if any."""
    if type(other) is not CheckedOutputs:
        return value
    return CheckedOutputs(value, other.nonpositive, other.zero, other.info)


def _parts(name: str, given: Any) -> list[Vector]:
    """The arrays in a list of constraints, or the one array that stands in its place."""
    refuse_truth_values(f"{name} in Outputs holds", given)
    arrays = []
    for item in given if isinstance(given, list | tuple) else () if given is None else [given]:
        if (array := real_array(item)) is None:
            raise ReturnValueError(
                f"{name} in Outputs must hold real numbers, but it holds {describe(item)}"
            )
        arrays.append(array)
    return arrays


def _margins(name: str, given: Any) -> Vector:
    return np.concatenate([np.empty(0), *_parts(name, given)], axis=None)


def _margin_rows(name: str, given: Any, count: int) -> Matrix:
    parts = _parts(name, given)
    if _spells_out_an_array(given) and len({part.shape for part in parts}) == 1:
        parts = [np.array(parts)]
    columns = [np.empty((count, 0))]
    for part in parts:
        if part.size and part.shape[:1] != (count,) and not (count == 1 and part.ndim < 2):
            raise ReturnValueError(
                f"{name} in the Outputs of {count} points must be an array with a row for each, or "
                f"a list of such arrays, but it holds one of shape {part.shape}"
            )
        columns.append(part.reshape(count, part.size // max(count, 1)))
    return np.hstack(columns)


def _spells_out_an_array(given: Any) -> bool:
    """Whether this is a list of numbers or of lists, and so not a list of columns."""
    is_list = isinstance(given, list | tuple)
    return is_list and all(np.isscalar(item) or isinstance(item, list | tuple) for item in given)


def _infos(info: Any, count: int) -> list[Any]:
    if not isinstance(info, Mapping):
        return _column("info", info, count)
    columns = {name: _column(f"info[{name!r}]", item, count) for name, item in info.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def _column(name: str, item: Any, count: int) -> list[Any]:
    """An entry for each point. What is no sequence is the same for all of them."""
    if not (isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0):
        return [item] * count
    if len(item) != count:
        raise ReturnValueError(
            f"{name} in the Outputs of {count} points must have an entry for each, not {len(item)}"
        )
    return list(item)
