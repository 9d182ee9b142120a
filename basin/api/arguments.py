"""Reads the arguments that the front doors share."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxCostEvals, MaxIter, MaxTime, TargetCost
from basin.framework.space.box import Box

# What other libraries call basin's options, where the spelling alone would not lead there.
_NAMES_ELSEWHERE = {
    "maxfev": "max_evals",
    "maxfevals": "max_evals",
    "max_nfev": "max_evals",
    "ftarget": "target",
    "xtol": "tol_x",
    "ftol": "tol_fun",
    "gtol": "tol_grad",
    "workers": "n_jobs",
    "verbose": "progress",
    "disp": "progress",
    "rng": "seed",
    "random_state": "seed",
}


def box_from_pairs(bounds: Any, x0: Vector) -> Box | None:
    """The box of ``(min, max)`` pairs or a ``scipy.optimize.Bounds``, which must hold ``x0``."""
    if bounds is None:
        return None
    box = read_box(bounds, x0.size)
    box.require_inside("x0", x0)
    return None if box.is_open else box


def read_box(bounds: Any, n: int) -> Box:
    """The box of ``(min, max)`` pairs or a ``scipy.optimize.Bounds``."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(np.squeeze(bounds.lb), np.squeeze(bounds.ub), n)
    return Box(*_sides_of_pairs(bounds, n), n)


def _sides_of_pairs(bounds: Any, n: int) -> tuple[list[Any], list[Any]]:
    try:
        pairs = list(bounds)
    except TypeError:
        raise TypeError(
            f"bounds must be (min, max) pairs or a scipy.optimize.Bounds, not {bounds!r}"
        ) from None
    lower, upper = [], []
    for i, pair in enumerate(pairs):
        try:
            low, high = pair
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds[{i}] is {pair!r}, but bounds must be one (min, max) pair for each "
                f"variable, as in [(0, 1)] * {n}"
            ) from None
        lower.append(-np.inf if low is None else low)
        upper.append(np.inf if high is None else high)
    if len(pairs) != n:
        raise ValueError(
            f"bounds has {len(pairs)} (min, max) pairs, but x0 has {n} variables: give one each"
        )
    return lower, upper


def step_sizes(sigma: Any, x0: Vector, box: Box | None) -> Vector:
    """The spread of the first search along each variable.

    Left out, it is a quarter of the width between two finite bounds, and otherwise half the
    size of the starting value. A variable that starts at 0, or within the others' rounding of it,
    takes their largest, or 1. Bounds of 1e20 and beyond are a common way to write none.
    """
    if sigma is not None:
        if np.ndim(sigma) == 0:
            return np.full(x0.size, _checks.positive("sigma", np.asarray(sigma).item()))
        steps = _checks.per_variable("sigma", sigma, x0.size)
        usable = (steps > 0) if box is None else (steps > 0) | (box.fixed & (steps == 0))
        _checks.every("sigma", steps, usable & np.isfinite(steps), "positive and finite")
        return np.where(steps > 0, steps, 1.0)
    steps = 0.5 * np.abs(x0)
    longest = steps.max()
    steps[steps <= 1e-14 * longest] = longest or 1.0
    if box is not None:
        quarter = 0.25 * box.upper - 0.25 * box.lower
        steps = np.where((quarter > 0) & (quarter < 1e19), quarter, steps)
    return steps


def limits(
    max_evals: int | None, max_iter: int | None, max_time: float | None, target: float | None
) -> list[Criterion]:
    """The criteria for the caller's target and budgets, the target first."""
    criteria: list[Criterion] = []
    if target is not None:
        criteria.append(TargetCost(target))
    if max_evals is not None and not _is_unlimited(max_evals):
        criteria.append(MaxCostEvals(max_evals))
    if max_iter is not None and not _is_unlimited(max_iter):
        criteria.append(MaxIter(max_iter))
    if max_time is not None and not _is_unlimited(max_time):
        criteria.append(MaxTime(max_time))
    return criteria


def _is_unlimited(budget: Any) -> bool:
    return isinstance(budget, float) and budget == np.inf


def refuse_unknown_options(
    owner: str, given: Mapping[str, Any], known: Collection[str], general: Collection[str]
) -> None:
    """Refuse an option that is not ``known``, and offer the nearest, or a ``general`` argument."""
    for name in given:
        if name not in known:
            names = [*known, *general]
            usual = _NAMES_ELSEWHERE.get(name)
            hint = _checks.nearest_name(usual if usual in names else name, names)
            listed = f" Its options are {', '.join(sorted(known))}." if known else ""
            raise TypeError(f"{owner} has no option {name!r}.{hint or listed}")
