"""The methods of the benchmark of honesty, and SciPy's nearest ones, all with their defaults.

Both get the same function, start, bounds and constraints, and no derivatives.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import basin
from problems.everyday.problem import Constraint, Problem, Vector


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
    "sqp": Method("SLSQP", {"fit", "value", "bounds", "constraints"}, 2),
    "augmented-lagrangian": Method("SLSQP", {"bounds", "constraints"}, 2),
    "barrier": Method("trust-constr", {"bounds", "constraints"}, 2),
}
_FITS = ("lm", "trf", "gauss-newton")


def applies(name: str, problem: Problem) -> bool:
    """Whether a method is run on a problem."""
    needs = {"constraints" if problem.constraints else "value" if problem.data is None else "fit"}
    if problem.bounds is not None:
        needs.add("bounds")
    if problem.integers is not None:
        needs.add("integers")
    return needs <= METHODS[name].takes


def run_basin(name: str, problem: Problem, seed: int) -> Answer:
    if name in _FITS:
        result = basin.curve_fit(
            lambda _, *x: problem.observed(np.array(x)),
            np.arange(len(problem.data)),
            problem.data,
            problem.x0,
            method=name,
            bounds=None if problem.bounds is None else tuple(problem.bounds),
        )
    else:
        result = basin.minimize(
            problem.observed_value,
            problem.x0,
            method=name,
            integrality=problem.integers,
            seed=seed,
            **_limits(problem),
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
    if name == "gradient-descent" and problem.bounds is not None:
        return "L-BFGS-B"  # CG takes no bounds
    return METHODS[name].counterpart


def run_scipy(name: str, problem: Problem, seed: int) -> Answer:
    """The answer of the counterpart of basin's method ``name``."""
    method, x0 = counterpart(name, problem), problem.x0

    def residuals(x: Vector) -> Vector:
        return problem.observed(x) - problem.data

    if method == "leastsq":  # what SciPy's curve_fit calls
        x, _, info, message, status = scipy.optimize.leastsq(residuals, x0, full_output=True)
        return Answer(x, status in (1, 2, 3, 4), message, info["nfev"])
    if name in _FITS:
        result = scipy.optimize.least_squares(residuals, x0, method=method, bounds=problem.box)
    elif method == "differential_evolution":
        result = scipy.optimize.differential_evolution(
            problem.observed_value,
            x0=x0,
            integrality=problem.integers,
            rng=seed,
            **_limits(problem),
        )
    else:
        limits = _limits(problem)
        result = scipy.optimize.minimize(problem.observed_value, x0, method=method, **limits)
    return Answer(result.x, bool(result.success), str(result.message), result.nfev)


def _limits(problem: Problem) -> dict[str, Any]:
    bounds = None if problem.bounds is None else scipy.optimize.Bounds(*problem.bounds)
    return {"bounds": bounds, "constraints": [_as_scipys(c) for c in problem.constraints]}


def _as_scipys(constraint: Constraint) -> Any:
    margin, is_equality, unit, row = constraint
    if row is None:
        upper = 0.0 if is_equality else np.inf
        return scipy.optimize.NonlinearConstraint(lambda x: unit * margin(x), 0.0, upper)
    lower = -unit * margin(np.zeros(row.size))
    return scipy.optimize.LinearConstraint(unit * row, lower, lower if is_equality else np.inf)
