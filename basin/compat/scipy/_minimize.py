"""SciPy's ``minimize``."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import basin
from basin import _checks
from basin.api.arguments import read_box
from basin.api.methods.choice import choose_method
from basin.api.methods.table import TABLE
from basin.api.objective import objective_problem
from basin.api.run import RunOptions, run
from basin.api.variables import Variables
from basin.compat.scipy._constraints import as_objects
from basin.compat.scipy._conventions import on_workers, read_start, warn
from basin.compat.scipy._functions import functions_for, usable_derivatives
from basin.compat.scipy._hess_inv import ScipyBfgsState, ScipyLbfgsState
from basin.compat.scipy._methods import METHODS, TRUST_CONSTR_TOLERANCE
from basin.compat.scipy._options import read_options, translate
from basin.compat.scipy._results import Report
from basin.compat.scipy._trust_constr import SqpToShortSteps
from basin.framework.problem.constraints import constraints_of
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.framework.space.space import UNNAMED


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
    derivatives = usable_derivatives(method, {"jac": jac or None, "hess": hess, "hessp": hessp})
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
    limits = as_objects(constraints, start.size)
    arguments = functions_for(name, fun, args, derivatives, start.size)
    is_differenced = isinstance(arguments.get("jac"), str)
    arguments |= translate(name, given, box.clip(start), box, is_differenced)
    report = Report(
        name=name,
        options=given,
        arguments=arguments,
        constraints=limits,
        box=box,
        has_bounds=bounds is not None,
        callback=callback,
    )
    run_options = {
        "callback": None if callback is None else report.observe,
        "progress": given.get("verbose", 0) > 1,
        "history": bool(given.get("return_all")),
        "checkpoint": checkpoint,
    }
    answer = report.result(_run(report, n_jobs, run_options))
    if given.get("disp") or given.get("verbose"):
        _display(answer, METHODS[name].warning)
    return answer


def _run(call: Report, n_jobs: int | None, run_options: dict[str, Any]) -> Result:
    """What :func:`basin.minimize` does, but some methods get a solver or state of their own."""
    options = dict(call.arguments)
    method, fun, x0 = (options.pop(name) for name in ("method", "fun", "x0"))
    jac, hess, sigma = (options.pop(name, None) for name in ("jac", "hess", "sigma"))
    run_options |= {name: options.pop(name, None) for name in ("max_evals", "max_iter", "target")}
    workers = call.options.get("workers")
    if jac is True and callable(workers):  # there are no probes to hand to a map
        workers = None
    function, n_jobs, vectorized = on_workers(fun, workers, n_jobs)
    variables = Variables(UNNAMED, x0, None if call.box.is_open else call.box, None, sigma)
    limits = constraints_of(call.constraints, x0.size)
    choice = choose_method(method, variables, limits, jac, hess, options, ())
    problem = objective_problem(function, jac, hess, (), vectorized, variables, limits)
    settings = RunOptions(n_jobs=n_jobs, **run_options)
    setup = choice.build(problem, None, settings)
    if call.name == "trust-constr" and method == "sqp":
        xtol = _checks.tolerance("xtol", call.options.get("xtol", TRUST_CONSTR_TOLERANCE))
        setup = setup._replace(solver=SqpToShortSteps(xtol))
    elif "hess_inv" in METHODS[call.name].fields:
        setup = setup._replace(state=(ScipyBfgsState if method == "bfgs" else ScipyLbfgsState)(x0))
    return run(setup, settings, lambda: choice.identity(None) | {"fun": fun})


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


def _display(answer: Any, category: str | None) -> None:
    if answer.success or category is None:
        print(answer.message)
    else:
        warn(answer.message, RuntimeWarning if category == "RuntimeWarning" else None)
    figures = {"Current function value": "fun", "Iterations": "nit", "Function evaluations": "nfev"}
    for label, field in figures.items():
        print(f"         {label}: {answer[field]}")
