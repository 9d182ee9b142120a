"""Checks of single arguments. Each error names the argument and says what it should be."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from basin._core.runtime.calls import all_finite, lowest_below
from basin._typing import Mask, Vector

_T = TypeVar("_T")


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """An integer of at least ``minimum``. A whole float, such as ``1e4``, will do."""
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a whole number, not {value!r}")
        if not isinstance(value, Integral) and not float(value).is_integer():
            raise ValueError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    """A number that is not NaN."""
    if type(value) is not float:
        value = value.item() if type(value) is np.ndarray and value.size == 1 else value
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            raise TypeError(f"{name} must be a real number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for float64") from None
    if math.isnan(number):
        raise ValueError(f"{name} must be a real number, not NaN")
    return number


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return number


def tolerance(name: str, value: Any) -> float:
    """A finite number that is not negative."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    number = real_number(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be positive, or 0 to switch its test off, not {value!r}")
    return number


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if type(value) is bool:
        return value
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def function(name: str, value: Any) -> Callable[..., Any]:
    """Something that can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}")
    return value


def nearest_name(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to ``name``, or nothing."""
    matches = difflib.get_close_matches(name.lower(), known, n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def choice(name: str, value: Any, choices: Collection[_T]) -> _T:
    """One of ``choices``, in any letter case."""
    wanted = value.lower() if isinstance(value, str) else value
    if wanted is None or isinstance(wanted, str):
        for candidate in choices:
            if candidate == wanted:
                return candidate
    hint = nearest_name(str(value), [item for item in choices if isinstance(item, str)])
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def unit_of(value: Any) -> str:
    """The unit of a quantity such as astropy's or pint's, or nothing."""
    if type(value) is np.ndarray or not (
        isinstance(value, np.ndarray) or hasattr(type(value), "magnitude")
    ):
        return ""
    unit = getattr(value, "unit", getattr(value, "units", None))
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def without_unit(name: str, value: Any) -> None:
    """Refuse a quantity, since its number would be compared with others in other units."""
    if unit := unit_of(value):
        raise ValueError(
            f"{name} has the unit {unit}, which would be dropped: give plain numbers in units "
            "that agree, as with to_value(unit)"
        )


def numbers(name: str, value: Any) -> Vector:
    """A float64 copy of real numbers of any shape."""
    without_unit(name, value)
    try:
        array = np.asarray(value)
        real = array.dtype.kind in "fiub" or (
            array.dtype.kind == "O" and all(isinstance(item, Real | Decimal) for item in array.flat)
        )
    except ValueError:
        real = False
    if not real:
        raise TypeError(f"{name} must be an array of real numbers, not {value!r}")
    return np.array(array, dtype=np.float64, order="C")


def every(name: str, values: Vector, holds: Mask, requirement: str) -> None:
    """Refuse the first of ``values`` for which ``holds`` is false."""
    if not holds.all():
        index = tuple(np.argwhere(~holds)[0])
        place = ", ".join(map(str, index))
        raise ValueError(f"{name}[{place}] is {values[index]}, but it must be {requirement}")


def point(name: str, value: Any) -> Vector:
    """A finite vector with at least one element. A number counts as one variable."""
    x = numbers(name, value)
    if x.ndim == 1 and x.size and all_finite(x):
        return x
    if x.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {x.shape}: flatten it")
    x = x.reshape(-1)
    if x.size == 0:
        raise ValueError(f"{name} is empty: give a starting value for each variable")
    every(name, x, np.isfinite(x), "finite")
    return x


def per_variable(name: str, value: Any, n: int) -> Vector:
    """One number for all ``n`` variables, or one each, as a vector."""
    array = numbers(name, value)
    if array.ndim == 0:
        return np.full(n, array)
    if array.shape != (n,):
        raise ValueError(
            f"{name} must be one number, or one for each of the {n} variables, "
            f"but its shape is {array.shape}"
        )
    return array


def step_sizes(name: str, value: Any, n: int) -> Vector:
    """A positive, finite number for all ``n`` variables, or one each, as a vector."""
    steps = per_variable(name, value, n)
    if not all_finite(steps) or steps.item(lowest_below(steps)) <= 0:
        every(name, steps, (steps > 0) & (steps < math.inf), "positive and finite")
    return steps


def fits_in_memory(what: str, doubles: float, alternative: str) -> None:
    """Refuse a workspace of ``doubles`` float64 numbers that this process may not hold."""
    needed = 8 * min(doubles, 1e300)  # a larger int would not convert to a float
    if needed <= 2**27:
        return
    from basin._system.memory import tightest_limit

    limit = tightest_limit()
    if needed > limit.size:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB, but {limit.source} "
            f"{limit.size / 2**30:,.1f} GiB of memory: {alternative}"
        )
