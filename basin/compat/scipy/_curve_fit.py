"""SciPy's ``curve_fit``."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.arguments import refuse_unknown_options
from basin.api.fit.data import Curve, Errors
from basin.api.fit.observations import observations
from basin.compat.scipy._conventions import read_start, warn
from basin.compat.scipy._fit import fit
from basin.compat.scipy._fit_options import FitOptions, box_of_fit
from basin.evaluation.values import is_sparse
from basin.framework.result import Result
from basin.framework.space.box import Box

# With "lm", further keywords are those of SciPy's leastsq, and otherwise of its least_squares.
_TUNE_LEASTSQ = ("epsfcn", "factor", "diag")
_OF_LEASTSQ = ("ftol", "xtol", "gtol", "maxfev", "col_deriv", *_TUNE_LEASTSQ)
_OF_LEAST_SQUARES = {field.name for field in dataclasses.fields(FitOptions)} - {"max_calls"}
# What ``ier`` of leastsq is for each ``status`` of least_squares.
_IER = {1: 4, 2: 1, 3: 2}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **kwargs: Any,
) -> Any:
    """``scipy.optimize.curve_fit``, by :func:`basin.least_squares`.

    It returns ``popt, pcov``, and with ``full_output`` also ``infodict, mesg, ier``. A fit that
    ends without evidence of a minimum raises ``RuntimeError``. If the data do not determine a
    parameter, its variance is ``inf``, with an ``OptimizeWarning``, in every method.

    Args:
        n_jobs, checkpoint: As in :func:`basin.minimize`.
    """
    _checks.function("f", f)
    start = None if p0 is None else read_start("p0", np.ravel(p0))
    box = box_of_fit(bounds, _count_parameters(f) if start is None else start.size)
    start = _default_start(box) if start is None else start
    if method is None:
        method = "lm" if box.is_open else "trf"
    if callable(jac) and kwargs.get("col_deriv"):
        jac = _Transposed(jac)
    options = _options(method, bounds, kwargs | {"n_jobs": n_jobs, "checkpoint": checkpoint})
    x, y, deviations = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if y.size == 1:  # one number may stand for as many as the model returns
        y = np.full(np.size(f(x, *start)), y.item())
    if method == "lm" and y.size < start.size:
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed the number of data "
            f"points={y.size} in method 'lm': choose 'trf'"
        )
    curve = Curve(f, jac, x, y, _errors(deviations, y))
    jacobian = curve.jacobian if callable(jac) else jac or "2-point"
    answer, result = fit(curve.residual, jacobian, start, options)
    if not answer.success:
        error = RuntimeError(f"Optimal parameters not found: {answer.message}")
        error.basin_result = result  # type: ignore[attr-defined]
        raise error

    covariance = _covariance(answer, result, box, options, absolute_sigma)
    if not np.isfinite(covariance).all():
        warn("Covariance of the parameters could not be estimated")
    if not full_output:
        return answer.x, covariance
    info, ier = {"nfev": answer.nfev, "fvec": answer.fun}, answer.status
    if method == "lm":
        info, ier = info | {"nfev": result.nfev} | _factors(answer.jac, answer.fun), _IER[ier]
    return answer.x, covariance, info, answer.message, ier


@dataclasses.dataclass(frozen=True)
class _Transposed:
    jac: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return np.transpose(self.jac(*arguments))


def _count_parameters(model: Callable[..., Any]) -> int:
    kinds = [each.kind for each in inspect.signature(model).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters: give p0")
    return count


def _default_start(box: Box) -> Vector:
    """SciPy's, which is not basin's: the middle of the bounds, 1 inside the only one, or 1."""
    has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
    with np.errstate(invalid="ignore"):
        starts = [0.5 * box.lower + 0.5 * box.upper, box.lower + 1, box.upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], starts, 1.0)


def _options(method: str, bounds: Any, given: dict[str, Any]) -> FitOptions:
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument: bind them to the model")
    known = {*_OF_LEASTSQ, "n_jobs", "checkpoint"} if method == "lm" else _OF_LEAST_SQUARES
    refuse_unknown_options(f"curve_fit with method {method!r}", given, {*known, "maxfev"}, ())
    options = {name: value for name, value in given.items() if name in _OF_LEAST_SQUARES}
    if maxfev := given.get("maxfev"):
        options.setdefault("max_calls" if method == "lm" else "max_nfev", maxfev)
    return FitOptions(method=method, bounds=bounds, **options)


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Vector, Any]:
    """``xdata``, ``ydata`` and ``sigma``. As in SciPy, only a list, tuple or array is converted."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}")
    arrays = {"ydata": np.atleast_1d(_checks.numbers("ydata", ydata))}
    if isinstance(xdata, list | tuple | np.ndarray):
        _checks.without_unit("xdata", xdata)
        arrays["xdata"] = xdata = np.array(xdata, float)
    if not arrays["ydata"].size:
        raise ValueError("ydata is empty: there is nothing to fit")
    for name, values in arrays.items():
        if check_finite or (check_finite is None and nan_policy is None):
            _checks.every(name, np.atleast_1d(values), np.atleast_1d(np.isfinite(values)), "finite")
        elif nan_policy == "raise" and np.isnan(values).any():
            raise ValueError(f"The input contains nan values, in {name}")
    if nan_policy != "omit":
        return xdata, arrays["ydata"], None if sigma is None else _checks.numbers("sigma", sigma)
    x, y, deviations, gaps = observations(xdata, arrays["ydata"], sigma, omit=True)
    if gaps is not None:
        raise ValueError("nan_policy='omit' needs arrays here: leave the missing data out yourself")
    return x, y, deviations


def _errors(sigma: Any, ydata: Vector) -> Errors:
    """SciPy divides by standard deviations whatever their sign, as in ``sigma=0.05 * ydata``."""
    if sigma is None or sigma.ndim > 1 or not sigma.all():
        return Errors.of(sigma, ydata)
    return Errors(Errors.of(np.abs(sigma), ydata).deviations * np.sign(sigma))


def _covariance(
    answer: Any, result: Result, box: Box, options: FitOptions, absolute: bool
) -> Matrix:
    """(JᵀJ)⁻¹, scaled by 2 cost / (m - n) unless the errors are ``absolute``."""
    n, free = answer.x.size, ~box.fixed
    covariance, freedom = result.covariance, answer.fun.size - free.sum()
    if covariance is None or not (absolute or freedom > 0):
        return np.full((n, n), np.inf)
    known = np.isfinite(covariance)
    if options.method == "lm" and not known.all():
        return np.full((n, n), np.inf)
    if options.loss != "linear":
        # basin's is Huber's estimate. SciPy's comes from the Jacobian that the loss has scaled.
        jacobian = answer.jac.toarray() if is_sparse(answer.jac) else answer.jac
        norms = np.linalg.norm(jacobian, axis=0)
        scales = np.divide(free, norms, out=np.zeros(n), where=norms > 0)
        half = scales[:, np.newaxis] * np.linalg.pinv(jacobian * scales)
        covariance = half @ half.T
    variance = 1.0 if absolute else 2 * answer.cost / freedom
    return np.where(known, np.where(known, covariance, 0.0) * variance, np.inf)


def _factors(jacobian: Matrix, residual: Vector) -> dict[str, Any]:
    """The pivoted QR factorisation of the Jacobian, as ``leastsq`` reports it."""
    from scipy.linalg import qr

    q, r, pivots = qr(jacobian, mode="economic", pivoting=True)
    stored_by_columns = np.zeros(jacobian.shape[::-1])
    stored_by_columns[:, : len(r)] = r.T
    return {"fjac": stored_by_columns, "ipvt": pivots, "qtf": q.T @ residual}
