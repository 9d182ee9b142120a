"""The methods of the benchmark of honesty, and SciPy's nearest ones, all with their defaults.

Both get the same function, start, bounds and constraints. A name that ends in ``+jac`` is a method
that also gets the first derivatives of the function and of the constraints.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import basin
from problems.everyday.problem import Constraint, Problem, Vector, slopes_of


class Answer(NamedTuple):
    """What a method returned."""

    x: Vector
    success: bool
    message: str
    calls: int


class Method(NamedTuple):
    """SciPy's counterpart, the kinds of problem that it is run on, and how often it is drawn."""

    counterpart: str
    takes: set[str]
    weight: float = 1.0


#: The defaults of ``curve_fit`` and ``minimize`` are drawn most. Gradient descent is slow.
METHODS = {
    "lm": Method("leastsq", {"fit"}, 4),
    "trf": Method("trf", {"fit", "bounds"}, 2),
    "gauss-newton": Method("dogbox", {"fit"}),
    "fit-dfo": Method("trf", {"fit", "bounds"}),
    "cma-es": Method("Powell", {"fit", "value", "bounds", "constraints", "integers"}, 2),
    "differential-evolution": Method(
        "Powell", {"fit", "value", "bounds", "constraints", "integers"}, 0.5
    ),
    "cma-inject": Method("Powell", {"fit", "value", "bounds"}),
    "lbfgs": Method("L-BFGS-B", {"fit", "value", "bounds"}, 2),
    "bfgs": Method("BFGS", {"fit", "value"}),
    "trust-region": Method("TNC", {"fit", "value", "bounds"}),
    "nelder-mead": Method("Nelder-Mead", {"fit", "value", "bounds"}),
    "gradient-descent": Method("CG", {"fit", "value", "bounds"}, 0.5),
    "dfo": Method("COBYQA", {"fit", "value", "bounds", "constraints"}, 2),
    "sqp": Method("SLSQP", {"fit", "value", "bounds", "constraints"}, 2),
    "augmented-lagrangian": Method("SLSQP", {"bounds", "constraints"}, 2),
    "barrier": Method("trust-constr", {"bounds", "constraints"}, 2),
}
_JAC = "+jac"
METHODS |= {
    name + _JAC: method._replace(weight=method.weight / 2)
    for name, method in METHODS.items()
    if name not in ("fit-dfo", "cma-es", "differential-evolution", "nelder-mead", "dfo")
}
_FITS = ("lm", "trf", "gauss-newton", "fit-dfo")


def applies(name: str, problem: Problem) -> bool:
    """Whether a method is run on a problem."""
    needs = {"constraints" if problem.constraints else "value" if problem.data is None else "fit"}
    if problem.bounds is not None:
        needs.add("bounds")
    if problem.integers is not None:
        needs.add("integers")
    return needs <= METHODS[name].takes


def run_basin(name: str, problem: Problem, seed: int) -> Answer:
    name, has_jac = name.removesuffix(_JAC), name.endswith(_JAC)
    if name in _FITS:
        result = basin.curve_fit(
            lambda _, *x: problem.observed(np.array(x)),
            np.arange(len(problem.data)),
            problem.data,
            problem.x0,
            method=name.removeprefix("fit-"),
            jac=(lambda _, *x: problem.observed_slopes(np.array(x))) if has_jac else None,
            bounds=None if problem.bounds is None else tuple(problem.bounds),
        )
    else:
        result = basin.minimize(
            problem.observed_value,
            problem.x0,
            method=name,
            integrality=problem.integers,
            seed=seed,
            jac=problem.observed_gradient if has_jac else None,
            **_limits(problem, has_jac),
        )
    return Answer(result.x, result.success, result.message, result.nfev)


def counterpart(name: str, problem: Problem) -> str:
    """The name of the method of SciPy's that runs beside one of basin's."""
    if problem.integers is not None:
        return "differential_evolution"
    if name == "differential-evolution" and np.isfinite(problem.box).all():
        return "differential_evolution"
    if name in ("cma-es", "differential-evolution") and problem.constraints:
        return "SLSQP"
    if name.startswith("gradient-descent") and problem.bounds is not None:
        return "L-BFGS-B"  # CG takes no bounds
    return METHODS[name].counterpart


def run_scipy(name: str, problem: Problem, seed: int) -> Answer:
    """The answer of the counterpart of basin's method ``name``."""
    method, x0, has_jac = counterpart(name, problem), problem.x0, name.endswith(_JAC)
    slopes, limits = problem.observed_slopes if has_jac else None, _limits(problem, has_jac)

    def residuals(x: Vector) -> Vector:
        return problem.observed(x) - problem.data

    if method == "leastsq":  # what SciPy's curve_fit calls
        x, _, info, message, status = scipy.optimize.leastsq(
            residuals, x0, Dfun=slopes, full_output=True
        )
        return Answer(x, status in (1, 2, 3, 4), message, info["nfev"])
    if name.removesuffix(_JAC) in _FITS:
        result = scipy.optimize.least_squares(
            residuals, x0, slopes or "2-point", problem.box, method
        )
    elif method == "differential_evolution":
        result = scipy.optimize.differential_evolution(
            problem.observed_value, x0=x0, integrality=problem.integers, rng=seed, **limits
        )
    else:
        jac = problem.observed_gradient if has_jac else None
        result = scipy.optimize.minimize(problem.observed_value, x0, (), method, jac, **limits)
    return Answer(result.x, bool(result.success), str(result.message), result.nfev)


def _limits(problem: Problem, has_jac: bool) -> dict[str, Any]:
    bounds = None if problem.bounds is None else scipy.optimize.Bounds(*problem.bounds)
    constraints = [_as_scipys(c, problem.scale, has_jac) for c in problem.constraints]
    return {"bounds": bounds, "constraints": constraints}


def _as_scipys(constraint: Constraint, scale: Vector, has_jac: bool) -> Any:
    margin, is_equality, unit, row = constraint
    if row is None:
        upper = 0.0 if is_equality else np.inf
        jac = (lambda x: unit * slopes_of(margin, x, scale)) if has_jac else "2-point"
        return scipy.optimize.NonlinearConstraint(lambda x: unit * margin(x), 0.0, upper, jac)
    lower = -unit * margin(np.zeros(row.size))
    return scipy.optimize.LinearConstraint(unit * row, lower, lower if is_equality else np.inf)
