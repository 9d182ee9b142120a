"""The methods of the fits by name, and the setup of one local fit."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.api.arguments import refuse_unknown_options
from basin.api.run import Setup
from basin.framework.differences.finite_diff import FiniteDiff, difference_method
from basin.framework.differences.pattern import SparsePattern
from basin.framework.space.box import Box
from basin.solvers.least_squares.dfo import Dfo, NoiseAware, NoiseAwareTrf
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.gauss_newton import GaussNewton
from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from basin.solvers.least_squares.trf import Trf

_METHODS: dict[str, Any] = {
    "lm": LevenbergMarquardt,
    "trf": Trf,
    "gauss-newton": GaussNewton,
    "dfo": Dfo,
}
_DEFAULTS: dict[str, Any] = {"lm": NoiseAware, "trf": NoiseAwareTrf}
#: Each interpolated step takes n³ operations, so the default fit of more keeps to differences.
_MOST_INTERPOLATED = 100


@dataclass(slots=True, kw_only=True)
class FitRequest:
    """The arguments of ``least_squares`` that decide how one local fit runs.

    Attributes:
        is_default: Whether the caller left the method out.
        limits_iterations: Whether the caller's ``max_iter`` replaces the method's own limit.
    """

    method: str
    is_default: bool
    problem: Any
    jac: Any
    jac_sparsity: Any
    precision: float | None
    loss: str
    f_scale: float
    absolute_sigma: bool
    tolerances: dict[str, float]
    limits_iterations: bool


def method_name(
    method: Any, box: Box | None, tolerances: dict[str, float], general: Collection[str]
) -> str:
    """The usual spelling of ``method``, or the default. What it cannot honour is refused."""
    bounded = box is not None and box.has_limits
    if method is None:
        method = "trf" if bounded else "lm"
    name = _checks.choice("method", method, _METHODS)
    if bounded and name not in ("trf", "dfo"):
        raise ValueError(
            f"method {name!r} cannot use bounds: leave them out, or choose 'trf' or 'dfo'"
        )
    known = ("tol_grad",) if name == "gauss-newton" else ("tol_fun", "tol_x", "tol_grad")
    refuse_unknown_options(f"method {name!r}", tolerances, known, general)
    return name


def setup_of(request: FitRequest, x0: Vector) -> Setup:
    """The problem, the solver and a state at ``x0``, which is in the solver's coordinates."""
    kind = _METHODS[request.method]
    if kind is Dfo:
        _refuse_for_dfo(request, x0.size)
    problem = _with_jacobian(request, x0.size)
    if request.is_default and _may_interpolate(request, x0.size):
        kind = _DEFAULTS[request.method]
    solver = kind(
        loss=request.loss,
        f_scale=request.f_scale,
        absolute_sigma=request.absolute_sigma,
        **request.tolerances,
    )
    if isinstance(solver, NoiseAware):
        solver.precision = problem.precision
    criteria = [] if request.limits_iterations else solver.default_criteria()
    return Setup(problem, solver, LeastSquaresState(x0), criteria)


def _may_interpolate(request: FitRequest, n: int) -> bool:
    """Whether the caller has left it to the fit how to do without a Jacobian."""
    jac = request.jac
    is_open = jac is None or jac is False or (isinstance(jac, str) and jac == "auto")
    return is_open and request.jac_sparsity is None and n <= _MOST_INTERPOLATED


def _refuse_for_dfo(request: FitRequest, n: int) -> None:
    if not (request.jac is None or request.jac is False or isinstance(request.jac, str)):
        raise ValueError("method 'dfo' does not use jac: leave it out, or choose 'lm' or 'trf'")
    if request.jac_sparsity is not None:
        raise ValueError(
            "method 'dfo' is dense, and cannot use jac_sparsity: leave it out, or choose 'lm' or "
            "'trf'"
        )
    _checks.fits_in_memory(f"method 'dfo' on {n} parameters", 24 * n * n, "use method='lm'")


def _with_jacobian(request: FitRequest, n: int) -> Any:
    """The problem, with differences if it has no Jacobian of its own."""
    sparsity, precision = request.jac_sparsity, request.precision
    if request.problem._omits_nan and sparsity is not None:
        raise ValueError(
            "nan_policy='omit' cannot be used with jac_sparsity: leave the missing rows out of "
            "the residuals and the pattern"
        )
    scheme = "auto" if request.jac is None or request.jac is False else request.jac
    if not isinstance(scheme, str):
        if sparsity is not None or precision is not None:
            unused = "precision" if sparsity is None else "jac_sparsity"
            raise ValueError(
                f"{unused} is for differences, which jac replaces: leave one of them out"
            )
        return request.problem
    pattern = None if sparsity is None else SparsePattern("jac_sparsity", sparsity)
    if pattern is None:
        _checks.fits_in_memory(f"a dense fit of {n} parameters", 8 * n * n, "pass jac_sparsity")
    elif pattern.shape[1] != n:
        raise ValueError(f"jac_sparsity has {pattern.shape[1]} columns, but x0 has {n} parameters")
    method = difference_method("jac", scheme)
    return FiniteDiff(request.problem, method, precision=precision, sparsity=pattern)
