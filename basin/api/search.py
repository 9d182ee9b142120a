"""The front door for the best point that a budget can buy."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin.api.arguments import read_box
from basin.api.minimize import solve
from basin.api.run import RunOptions
from basin.api.variables import Variables, named_variables, read_start, read_variables
from basin.framework.result import Result
from basin.framework.space.domain import integer_mask
from basin.framework.space.parameter import Parameter
from basin.observers.callback import Progress


def search(
    fun: Any,
    bounds: Any,
    *,
    max_evals: int | None = None,
    max_time: float | None = None,
    x0: ArrayLike | Mapping[str, float] | None = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    noisy: bool = False,
    batch_size: int | str | None = None,
    asynchronous: bool = False,
    args: Any = (),
    seed: int | None = None,
    max_iter: int | None = None,
    target: float | None = None,
    vectorized: bool = False,
    n_jobs: int | None = None,
    backend: str | None = None,
    on_error: str = "raise",
    eval_timeout: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the least value of ``fun`` in a box that a budget can buy. It needs no guess.

    Several methods share the budget, and those that make progress get most of it. An iteration is
    one round of ``batch_size`` points. The arguments that are not described here are those of
    :func:`minimize`.

    Args:
        fun: As for :func:`minimize`. It may return :class:`Outputs`.
        bounds: A ``(min, max)`` pair for each variable, a ``scipy.optimize.Bounds``, or a dict of
            pairs and :class:`Parameter` by name. A variable with an open side needs a start.
        max_evals: The most calls of ``fun``. This or ``max_time`` must be given.
        max_time: Seconds after which no new round starts. The clock then steers the search, so a
            seed no longer fixes it.
        x0: A point to evaluate first, in place of the middle of the box. With named parameters it
            may be a dict of some of them.
        noisy: Whether ``fun`` gives another value each time. ``x`` is then the best estimate and
            not the luckiest draw, and ``fun`` is the mean of repeated calls there.
        batch_size: How many points are evaluated at a time. The default is the number of workers.
            Together with ``seed`` it fixes the run.
        asynchronous: Whether a worker gets a new point as soon as it is free, so that none waits
            for a slow one. A seed then no longer fixes the run.

    Returns:
        The best feasible point. ``success`` says that the search has reached its budget or target
        with such a point, and is no claim that it is a minimum.
    """
    flags = {"noisy": noisy, "asynchronous": asynchronous}
    options = RunOptions(
        max_evals=max_evals,
        max_iter=max_iter,
        max_time=max_time,
        target=target,
        n_jobs=n_jobs,
        backend=backend,
        batch_size="workers" if batch_size is None else batch_size,
        on_error=on_error,
        eval_timeout=eval_timeout,
        callback=callback,
        progress=progress,
        history=history,
        checkpoint=checkpoint,
        succeeds_at_budget=True,
    )
    read = _named_box if isinstance(bounds, Mapping) else _box
    given = {name: True for name, flag in flags.items() if _checks.flag(name, flag)}
    variables = read(bounds, x0, integrality)
    return solve(fun, variables, constraints, "portfolio", given, options, seed, args, vectorized)


def _box(bounds: Any, x0: Any, integrality: Any) -> Variables:
    if isinstance(x0, Mapping):
        raise TypeError("x0 is a dict, but the variables have no names: give bounds as a dict too")
    if x0 is not None:
        read_box(bounds, (start := read_start("x0", x0)).size)
        return read_variables(start, bounds, integrality, None)
    bounds, n = _counted(bounds)
    box = read_box(bounds, n)
    if (is_open := ~(np.isfinite(box.lower) & np.isfinite(box.upper))).any():
        i = int(is_open.argmax())
        raise ValueError(
            f"bounds[{i}] is ({box.lower[i]}, {box.upper[i]}), but search needs a finite box: "
            "close it, or give x0"
        )
    middle = box.clip(0.5 * box.lower + 0.5 * box.upper)
    if (integer := integer_mask(integrality, n)) is not None:
        middle = box.clip(np.where(integer, np.rint(middle), middle))
    return read_variables(middle, bounds, integrality, None)


def _counted(bounds: Any) -> tuple[Any, int]:
    """The bounds, in a form that can be read again, and the number of variables."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds, max(np.size(bounds.lb), np.size(bounds.ub))
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise TypeError(
            "bounds must be (min, max) pairs, a scipy.optimize.Bounds or a dict of parameters, "
            f"not {bounds!r}"
        )
    if not (pairs := list(bounds)):
        raise ValueError("bounds is empty: give a (min, max) pair for each variable")
    if Parameter in map(type, pairs):
        raise TypeError(
            'each basin.Parameter needs a name: give bounds as a dict, as in {"rate": ...}'
        )
    return pairs, len(pairs)


def _named_box(bounds: Mapping[str, Any], x0: Any, integrality: Any) -> Variables:
    variables = named_variables("bounds", bounds, integrality=integrality)
    if x0 is None:
        return variables
    space, box = variables.space, variables.box
    if isinstance(x0, Mapping):
        x0 = space.in_order(dict(zip(bounds, variables.x0.tolist(), strict=True)) | dict(x0), "x0")
    start = _checks.point("x0", x0)
    if start.size != variables.x0.size:
        raise ValueError(f"x0 has {start.size} values, but bounds has {len(bounds)} parameters")
    for i, (name, value) in enumerate(zip(bounds, start.tolist(), strict=True)):
        if box is not None and not box.lower[i] <= value <= box.upper[i]:
            limits = f"({box.lower[i]}, {box.upper[i]})"
            raise ValueError(f"x0 has {name!r} at {value}, outside its bounds {limits}")
        if space.integer is not None and space.integer[i] and not value.is_integer():
            raise ValueError(f"x0 has {name!r} at {value}, but that parameter is an integer")
        if space.log_scale is not None and i in space.log_scale.columns and value <= 0:
            raise ValueError(f"x0 has {name!r} at {value}, but its log scale needs it above 0")
    return variables.starting_at(start)
