"""What an evaluator is asked to do, and where it leaves the outcome."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._core.runtime.calls import Batch as Batch
from basin._core.runtime.calls import call_for_array, copy_of
from basin._typing import Matrix, Vector


@dataclass(slots=True, eq=False)
class Task:
    """One of the user's functions, with the check of what it returns.

    ``function`` takes a point, or all the rows of a matrix if ``vectorized``. ``read(returned,
    x)`` turns its answer into a checked value that shares no memory with it; for a vectorised
    task, into a sequence with one value a row. A ``scalar`` task's values are floats. Any
    value with a cost may come inside ``CheckedOutputs``. If ``ndim`` is 1 or 2, ``read`` would only
    copy a float64 vector, or a matrix with a column a variable.

    ``kinds`` are the kinds of value that one call gives, in order, and ``counters`` those of the
    run's counts that it raises. ``names`` are the variables', for messages.
    """

    name: str
    function: Callable[[Any], Any]
    read: Callable[[Any, Any], Any]
    vectorized: bool = False
    scalar: bool = False
    ndim: int = 0
    kinds: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()
    names: tuple[str, ...] | None = None

    def at(self, x: Vector) -> Any:
        """The value at one point."""
        if self.ndim:
            return call_for_array(self.function, self.read, x, self.ndim)
        if self.vectorized:
            return self.at_rows(x[np.newaxis])[0]
        return self.read(self.function(copy_of(x)), x)

    def at_rows(self, points: Matrix) -> Sequence[Any]:
        """The values of a vectorised task, from one call."""
        return self.read(self.function(points.copy()), points)

    def call(self, points: Matrix) -> Sequence[Any]:
        """One value a row from one call, so there is one row unless the task is vectorised."""
        return self.at_rows(points) if self.vectorized else [self.at(points[0])]


@dataclass(frozen=True, eq=False)
class Failure:
    """A point that was rejected under ``on_error="reject"``.

    ``cause`` is ``"exception"``, ``"crash"`` or ``"timeout"``; ``message`` gives the details.
    """

    x: Vector
    cause: str
    message: str

    @classmethod
    def from_exception(cls, x: Vector, error: BaseException) -> "Failure":
        """The record of a point at which the function raised ``error``."""
        return cls(x.copy(), "exception", f"{type(error).__name__}: {error}")


def describe_point(x: Vector, names: tuple[str, ...] | None = None) -> str:
    """A point to all its digits, or the rows of a vectorised call, for a message."""
    if x.ndim == 2:
        columns = "" if names is None else f", with the columns {names}"
        return f"these {len(x)} points in one call{columns}:\n{x!r}"
    if names is not None and len(names) == x.size <= 100:
        # Whole numbers are written as int, which is what an integer parameter must be.
        values = [int(v) if v.is_integer() and abs(v) <= 2**53 else v for v in x.tolist()]
        return f"the point {dict(zip(names, values, strict=True))}"
    return f"the point x = {x.tolist() if x.size <= 100 else x!r}"


def name_point(error: BaseException, x: Vector, names: tuple[str, ...] | None = None) -> None:
    """Add a note to ``error`` that says where the function was being evaluated."""
    with contextlib.suppress(AttributeError):  # a frozen exception takes no note
        error.add_note(f"basin was evaluating {describe_point(x, names)}")
