"""Reads the arguments that the front doors share."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxCostEvals, MaxIter, MaxTime, TargetCost
from basin.framework.space.box import Box

#: The options of SciPy's optimisers, and basin's names for them.
SCIPY_NAMES = {
    "maxiter": "max_iter",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "max_nfev": "max_evals",
    "gtol": "tol_grad",
    "xtol": "tol_x",
    "xatol": "tol_x",
    "ftol": "tol_fun",
    "fatol": "tol_fun",
    "maxcor": "memory",
    "initial_trust_radius": "radius",
    "f_target": "target",
    "workers": "n_jobs",
    "rng": "seed",
    "return_all": "history",
}
# An error offers these too. They belong to other libraries, or differ in meaning from basin's.
_NAMES_ELSEWHERE = SCIPY_NAMES | {
    "disp": "progress",
    "verbose": "progress",
    "hessp": "hess",
    "maxfevals": "max_evals",
    "ftarget": "target",
    "random_state": "seed",
}
_SCIPY_SPELLINGS = {
    *SCIPY_NAMES,
    *("options", "tol", "disp", "hessp", "verbose", "kwargs", "full_output", "check_finite"),
    *("x_scale", "diff_step", "tr_solver", "tr_options", "epsfcn"),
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
        if _checks.numbers("sigma", sigma).ndim == 0:
            return np.full(x0.size, _checks.positive("sigma", np.asarray(sigma).item()))
        steps = _checks.per_variable("sigma", sigma, x0.size)
        usable = (steps > 0) if box is None else (steps > 0) | (box.fixed & (steps == 0))
        _checks.every("sigma", steps, usable & np.isfinite(steps), "positive and finite")
        return np.where(steps > 0, steps, 1.0)
    steps = 0.5 * np.abs(x0)
    longest = steps.max()
    # A start of exactly 1 is no rounding error, and is where every log scale begins.
    steps[(steps <= 1e-14 * longest) & (x0 != 1)] = longest or 1.0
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
    for name, value in given.items():
        if name not in known:
            names = [*known, *general]
            listed = f" Its options are {', '.join(sorted(known))}." if known else ""
            hint = _our_spelling(name, value, names) or listed
            if "callback" in general and name in _SCIPY_SPELLINGS:  # AskTell has no counterpart
                hint += " To keep SciPy's spellings, import the function from basin.compat.scipy."
            raise TypeError(f"{owner} has no option {name!r}.{hint}")


def tolerances_for_tol(known: Collection[str]) -> list[str]:
    """The options that SciPy's ``tol`` stands for, in a method that has the ``known`` ones."""
    names = ("tol_grad",) if "tol_grad" in known else ("tol_x", "tol_fun")
    return [name for name in names if name in known]


def _our_spelling(name: str, value: Any, names: Collection[str]) -> str:
    """A sentence that says what to write in place of an unknown option, or nothing."""
    if name == "options":
        keys = value if isinstance(value, Mapping) else ()
        ours: list[Any] = [
            usual for key in keys if (usual := _NAMES_ELSEWHERE.get(key, key)) in names
        ]
        example = ", ".join(f"{usual}=..." for usual in ours)
        return f" Give each option as a keyword argument{example and ', as in '}{example}."
    if name == "tol":
        tolerances = " and ".join(map(repr, tolerances_for_tol(names)))
        return f" Did you mean {tolerances}?" if tolerances else ""
    if name in _NAMES_ELSEWHERE:
        return f" Did you mean {usual!r}?" if (usual := _NAMES_ELSEWHERE[name]) in names else ""
    return _checks.nearest_name(name, names)
