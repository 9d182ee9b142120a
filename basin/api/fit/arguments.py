"""Reads the arguments that only fits have."""

from collections.abc import Mapping, Sized
from numbers import Integral
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Mask, Vector
from basin.api.variables import Variables, named_variables, read_start
from basin.framework.space.box import Box
from basin.framework.space.space import UNNAMED, Space


def fit_variables(argument: str, x0: Any, bounds: Any, names: Any, fixed: Any) -> Variables:
    """The parameters of a fit, whose start is called ``argument``."""
    if isinstance(x0, Mapping):
        variables = named_variables(argument, x0, bounds=bounds, names=names)
    else:
        start = _start_within(argument, bounds, names, fixed) if x0 is None else x0
        start = read_start(argument, start)
        labels = parameter_names(names, start.size)
        space = UNNAMED if labels is None else Space(labels)
        variables = Variables(space, start, box_from_sides(bounds, start, argument))
        variables = variables._replace(is_guess=x0 is not None)
    box = with_fixed(variables.box, fixed, variables.space.names, variables.x0)
    free = np.ones(variables.x0.size, bool) if box is None else ~box.fixed
    if variables.integrality is not None and (integer := variables.integrality & free).any():
        raise ValueError(
            f"a fit cannot take integers, such as {variables.space.label(int(integer.argmax()))}: "
            "fix it, or give the sum of squares to minimize"
        )
    if variables.sigma is not None:
        label = variables.space.label(int(np.isnan(variables.sigma).argmin()))
        raise ValueError(f"a fit cannot use sigma, which {label} has: leave it out")
    return variables._replace(box=box)


def _start_within(argument: str, bounds: Any, names: Any, fixed: Any) -> Vector:
    """The start of a call that has none."""
    named = len(names) if isinstance(names, Sized) and not isinstance(names, str) else None
    if bounds is None or not (n := named or count_in_bounds(bounds)):
        raise TypeError(
            f"{argument} is needed, unless bounds has a lower and an upper one for each parameter"
        )
    start = default_start(n, bounds)
    if with_fixed(None, fixed, parameter_names(names, n), start) is not None:
        raise ValueError("fixed keeps parameters where they start: give a guess, or equal bounds")
    return start


def count_in_bounds(bounds: Any) -> int | None:
    """How many parameters there are bounds for, or None if they are the same for any number."""
    sides = () if bounds is None else _sides(bounds)
    counts = [len(side) for side in sides if isinstance(side, Sized) and np.iterable(side)]
    return max(counts, default=None)


def omits_nan(nan_policy: Any) -> bool:
    """Whether the argument ``nan_policy`` asks to leave out missing data."""
    return _checks.choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"


def default_start(n: int, bounds: Any) -> Vector:
    """Ones. Where 1 is not within the bounds, their middle, or a point beyond the only one."""
    if (box := box_from_sides(bounds, np.ones(n), None)) is None:
        return np.ones(n)
    with np.errstate(all="ignore"):
        above, below = (
            side + sign * np.maximum(1.0, 0.1 * np.abs(side))
            for side, sign in ((box.lower, 1), (box.upper, -1))
        )
        middle = 0.5 * box.lower + 0.5 * box.upper
    inside = np.where(np.isfinite(middle), middle, np.where(np.isfinite(box.lower), above, below))
    return np.where((box.lower < 1) & (box.upper > 1), 1.0, inside)


def box_from_sides(bounds: Any, x0: Vector, start: str | None = "x0") -> Box | None:
    """The box of ``(lower, upper)`` or a ``scipy.optimize.Bounds``, which must hold ``x0``.

    That is not checked without a name for the ``start``.
    """
    if bounds is None:
        return None
    lower, upper = _sides(bounds)
    try:
        box = Box(_side(lower, -np.inf), _side(upper, np.inf), x0.size)
        if start is not None:
            box.require_inside(start, x0)
    except ValueError as error:
        if x0.size == 2:  # two (min, max) pairs have the same shape
            error.add_note("A fit's bounds are (all lower, all upper), not (min, max) pairs.")
        raise
    return None if box.is_open else box


def _sides(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            "the bounds of a fit must be (lower, upper), each a number or one for each "
            f"parameter, or a scipy.optimize.Bounds, not {bounds!r}"
        ) from None
    return lower, upper


def _side(given: Any, open_side: float) -> Any:
    if isinstance(given, list | tuple):
        return [open_side if bound is None else bound for bound in given]
    return open_side if given is None else given


def parameter_names(names: Any, n: int) -> tuple[str, ...] | None:
    """``n`` different strings, or None."""
    if names is None:
        return None
    labels = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(f"names must be a list of strings, not {names!r}")
    if len(labels) != n or len(set(labels)) != n:
        raise ValueError(f"names must be {n} different names, one for each parameter: {names!r}")
    return tuple(map(str, labels))


def with_fixed(
    box: Box | None, fixed: Any, names: tuple[str, ...] | None, x0: Vector
) -> Box | None:
    """``box`` with equal bounds on the ``fixed`` parameters."""
    if fixed is None or not (mask := _mask(fixed, names, x0.size)).any():
        return box
    lower, upper = (-np.inf, np.inf) if box is None else (box.lower, box.upper)
    return Box(np.where(mask, x0, lower), np.where(mask, x0, upper), x0.size)


def _mask(fixed: Any, names: tuple[str, ...] | None, n: int) -> Mask:
    if isinstance(fixed, Mapping):
        raise TypeError("fixed takes no values: list the parameters, and start them at the values")
    items = list(fixed) if np.iterable(fixed) and not isinstance(fixed, str) else [fixed]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != n:
            raise ValueError(f"fixed has {len(items)} flags, but there are {n} parameters")
        return np.array(items, bool)
    mask = np.zeros(n, bool)
    for item in items:
        if isinstance(item, str) and names is not None:
            if item not in names:
                hint = _checks.nearest_name(item, names)
                raise ValueError(f"fixed names {item!r}, but the parameters are {names}.{hint}")
            item = names.index(item)
        elif isinstance(item, bool) or not isinstance(item, Integral) or not -n <= int(item) < n:
            raise ValueError(
                f"fixed holds {item!r}, but it must be indices below {n}, names that are given "
                "in names, or True or False for each parameter"
            )
        if mask[item]:  # as in [0, 1, 0], which is meant as a mask
            raise ValueError(f"fixed lists parameter {item} twice: write a mask as True and False")
        mask[item] = True
    return mask
