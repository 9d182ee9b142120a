"""SciPy's ``minimize``."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import basin
from basin import _checks
from basin._typing import Vector
from basin.api.arguments import read_box
from basin.api.methods.table import TABLE
from basin.api.objective import with_args
from basin.api.scipy_habits import HessianFromProducts, by_scipys_convention
from basin.compat.scipy._conventions import as_matrix, on_workers, read_start, scheme_of, warn
from basin.compat.scipy._methods import METHODS
from basin.compat.scipy._options import read_options, translate
from basin.compat.scipy._results import result_of
from basin.framework.space.box import Box

#: Up to this many variables, a Hessian is made from its products or from differences.
_MOST_FOR_A_HESSIAN = 100
_DERIVATIVES = {"jac": "gradient", "hess": "Hessian", "hessp": "Hessian-vector product"}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """``scipy.optimize.minimize``, by the method of :func:`basin.minimize` that does the same job.

    Limits and tolerances that are left out are basin's, so a success has been examined. Bounds or
    constraints that the method cannot use are an error, where SciPy warns and ignores them.

    Args:
        method: One of SciPy's names, a function, or a name of basin's, such as ``"cma-es"``.
        n_jobs, checkpoint: As in :func:`basin.minimize`.
    """
    start = read_start("x0", x0)
    if method is None:
        method = "SLSQP" if constraints else "BFGS" if bounds is None else "L-BFGS-B"
    if not callable(method):
        name = _checks.choice("method", method, METHODS | TABLE)
        method = method if name in METHODS else basin.scipy_method(name)
    if callable(method):  # SciPy only passes the arguments on to it
        from scipy import optimize

        further = {"n_jobs": n_jobs, "checkpoint": checkpoint}
        options = {**(options or {}), **{k: v for k, v in further.items() if v is not None}}
        rest = jac, hess, hessp, bounds, constraints, tol, callback, options
        return optimize.minimize(fun, start, args, method, *rest)

    given = read_options(name, options, tol)
    derivatives = _usable(method, {"jac": jac or None, "hess": hess, "hessp": hessp})
    for argument, is_given in (("bounds", bounds is not None), ("constraints", constraints)):
        if is_given and argument not in METHODS[name].takes:
            able = ", ".join(repr(key) for key, each in METHODS.items() if argument in each.takes)
            raise ValueError(
                f"Method {method} cannot handle {argument}, and SciPy would ignore them: leave "
                f"them out, or choose one of {able}"
            )
    box = _read_bounds(bounds, start.size)
    if name in ("nelder-mead", "powell") and (box.clip(start) != start).any():
        warn("Initial guess is not within the specified bounds")
    arguments = _functions(name, fun, args, derivatives, start.size)
    is_differenced = isinstance(arguments.get("jac"), str)
    arguments |= translate(name, given, box.clip(start), box, is_differenced)
    workers = given.get("workers")
    if arguments.get("jac") is True and callable(workers):  # there is nothing to hand to a map
        workers = None
    arguments["fun"], n_jobs, vectorized = on_workers(arguments["fun"], workers, n_jobs)
    result = basin.minimize(
        **arguments,
        n_jobs=n_jobs,
        vectorized=vectorized,
        bounds=None if box.is_open else np.column_stack([box.lower, box.upper]),
        callback=None if callback is None else by_scipys_convention(callback),
        history=bool(given.get("return_all")),
        checkpoint=checkpoint,
    )
    answer = result_of(name, result, arguments, box)
    if given.get("disp"):
        _display(answer, METHODS[name].warning)
    return answer


def _usable(method: str, derivatives: dict[str, Any]) -> dict[str, Any]:
    """The derivatives that the method uses. As SciPy does, warn of others, and ask for missing."""
    chosen, usable = METHODS[method.lower()], {}
    for argument, value in derivatives.items():
        if value is not None and argument in chosen.takes:
            usable[argument] = value
        elif value is not None:
            what = f"{_DERIVATIVES[argument]} information ({argument})"
            warn(f"Method {method} does not use {what}.", RuntimeWarning)
    if derivatives["jac"] is True:
        usable["jac"] = True  # used or not, fun returns it
    jac, hess = usable.get("jac"), usable.get("hess")
    has_gradient = jac is True or callable(jac)
    if "jac" in chosen.needs and not has_gradient:
        raise ValueError(f"Jacobian is required for method {method}: give jac")
    if "hess" in chosen.needs and hess is None and "hessp" not in usable:
        raise ValueError(f"Hessian is required for method {method}: give hess")
    if isinstance(hess, str) and not has_gradient:
        raise ValueError(
            "Whenever the gradient is estimated via finite-differences, the Hessian cannot be: "
            "leave out hess, or give jac"
        )
    return usable


def _read_bounds(bounds: Any, n: int) -> Box:
    """The box. SciPy lets one pair, or ``Bounds`` of one number each, stand for all variables."""
    if bounds is None:
        return Box(-np.inf, np.inf, n)
    if hasattr(bounds, "lb"):
        count = max(np.size(bounds.lb), np.size(bounds.ub))
    else:
        count = len(bounds := list(bounds))
    if count not in (1, n):
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"There are {count} for {n} variables"
        )
    try:
        box = read_box(bounds, count)
    except ValueError as error:
        if "holds no point" not in str(error):
            raise
        message = f"An upper bound is less than the corresponding lower bound. {error}"
        raise ValueError(message) from None
    return Box(np.resize(box.lower, n), np.resize(box.upper, n), n)


@dataclass(frozen=True)
class _Value:
    """The value alone, of a function that returns its gradient too."""

    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x)[0]


@dataclass(frozen=True)
class _Hessian:
    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        return as_matrix(self.function(x))


def _functions(
    name: str, fun: Any, args: Any, derivatives: dict[str, Any], n: int
) -> dict[str, Any]:
    """``fun``, ``jac`` and ``hess`` as functions of ``x`` alone, and the method that uses them."""
    method, jac = METHODS[name], derivatives.get("jac", "2-point")
    found = {"method": method.ours, "fun": with_args("fun", fun, args)}
    if "jac" not in method.takes:
        return found | {"fun": _Value(found["fun"])} if jac is True else found
    if callable(jac) or jac is True:
        found["jac"] = True if jac is True else with_args("jac", jac, args)
    else:
        found["jac"] = scheme_of("jac", jac)

    hess, hessp = derivatives.get("hess"), derivatives.get("hessp")
    if isinstance(hess, str):
        scheme_of("hess", hess)
    elif not (hess is None or callable(hess) or hasattr(hess, "update")):
        raise ValueError(f"hess must be a function, a difference scheme, BFGS() or SR1(): {hess!r}")
    is_small = n <= _MOST_FOR_A_HESSIAN
    if callable(hess):
        found["hess"] = _Hessian(with_args("hess", hess, args))
    elif hess is None and hessp is not None and is_small:
        products = HessianFromProducts(_checks.function("hessp", hessp))
        found["hess"] = with_args("hessp", products, args)
    elif method.ours == "trust-region" and not (isinstance(hess, str) and is_small):
        found["method"] = "lbfgs"  # it learns the curvature from the gradients
    return found


def _display(answer: Any, category: type[Warning] | None) -> None:
    if answer.success:
        print(answer.message)
    else:
        warn(answer.message, category)
    figures = {"Current function value": "fun", "Iterations": "nit", "Function evaluations": "nfev"}
    for label, field in figures.items():
        print(f"         {label}: {answer[field]}")
