"""The front door for the confidence band of a fitted curve."""

import math
import sys
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.api.fit.data import Curve, refuse_unit
from basin.api.fit.estimate import doubts_of, freedom_of, quantile_of, range_of, warn_of
from basin.api.fit.observations import predictors
from basin.api.fit.origin import Origin, finished_fit, origin_of
from basin.evaluation.values import ReturnValueError, describe, is_sparse
from basin.framework.differences.finite_diff import FiniteDiff
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.result import Result
from basin.framework.space.space import Space
from basin.solvers.least_squares.loss import loss_named

#: A value is not determined if this share of its gradient lies where the data say nothing.
_UNDETERMINED = 1e-4


def confidence_band(
    fit: Result,
    xdata: Any,
    level: float = 0.95,
    *,
    n_jobs: int | None = None,
    backend: str | None = None,
) -> tuple[Any, Any]:
    """The lower and upper confidence limits of the fitted curve at ``xdata``.

    At each place, they hold the true curve in a share ``level`` of repeated experiments. New data
    scatter more widely. The model is linearised at the fit, which takes about 2n + 2 evaluations.
    A value that the data do not determine has infinite limits.

    Args:
        fit: The result of :func:`curve_fit`.
        xdata: Where to evaluate the model, in any form that :func:`curve_fit` takes.
        n_jobs, backend: As for :func:`confidence_intervals`.

    Returns:
        Two arrays in the shape of the model's values. If those are complex, so are these, and
        they hold the limits of the real and of the imaginary parts.
    """
    result = finished_fit(fit)
    band = band_of(result, xdata, level, n_jobs, backend)
    warn_of(doubts_of(result))
    return band


def band_of(
    result: Result, xdata: Any, level: float, n_jobs: int | None = None, backend: str | None = None
) -> tuple[Any, Any]:
    """The same for a finished fit, without a warning."""
    quantile, origin = quantile_of(result, level), origin_of(result, "fit again")
    if origin.curve is None:
        raise ValueError("a band needs a model: give the result of curve_fit, not of least_squares")
    is_vectorized = hasattr(origin.request.problem, "residual_batch")
    model = _Model(origin.curve, predictors(xdata, omit=True), origin.args, is_vectorized)
    centre = model.values(result.x)
    flat = _flat(centre)
    finite, reach = np.isfinite(flat), np.full(flat.size, np.nan)
    if finite.any():
        gradients = _gradients(result, origin, model, finite, n_jobs, backend)
        errors = _errors(result, origin, gradients)
        reach[finite] = np.multiply(quantile, errors, out=errors, where=errors != 0)
    lower, upper = (
        limit.view(np.result_type(centre, np.float64)).reshape(centre.shape)
        for limit in (flat - reach, flat + reach)
    )
    return lower, upper


@dataclass(frozen=True, eq=False)
class _Model:
    """A curve's model at other ``xdata``. Called, it gives the ``rows`` of its flat values."""

    curve: Curve
    xdata: Any
    args: tuple[Any, ...]
    is_vectorized: bool
    rows: Mask | None = None

    def __call__(self, parameters: Vector) -> Vector:
        return _flat(self.values(parameters))[self.rows]

    def values(self, parameters: Vector) -> Any:
        curve = self.curve
        xdata = self.xdata.copy() if type(self.xdata) is np.ndarray else self.xdata
        shape = (-1, *[1] * (1 + curve.ydata.ndim)) if self.is_vectorized else (-1,)
        returned = curve.model(xdata, *parameters.reshape(shape), *self.args)
        returned = returned[0] if curve.jac is True or self.is_vectorized else returned
        refuse_unit(returned)
        if (values := np.asarray(returned)).dtype.kind not in "fciu":
            raise ReturnValueError(f"the model must return numbers, not {describe(returned)}")
        if values.size == 1 and type(xdata) is np.ndarray and xdata.ndim == 1:  # a constant
            values = np.full(xdata.shape, values.item())
        return values.astype(complex) if curve.ydata.dtype.kind == "c" else values


def _flat(values: Any) -> Vector:
    """A vector of real numbers, with the two parts of a complex one side by side."""
    doubles = np.array(values, np.result_type(values, np.float64), order="C")
    return doubles.reshape(-1).view(np.float64)


def _gradients(
    result: Result,
    origin: Origin,
    model: _Model,
    rows: Mask,
    n_jobs: int | None,
    backend: str | None,
) -> Matrix:
    """Those of the model's values, by central differences within the bounds."""
    box, log = range_of(result), result.state.evaluation_log
    if (scale := log.space.log_scale) is not None:
        box.lower[scale.columns] = np.maximum(box.lower[scale.columns], sys.float_info.min)
    values = _Model(model.curve, model.xdata, model.args, model.is_vectorized, rows)
    precision = log.differences.precision("residual")
    definition = FiniteDiff(
        SimpleNamespace(residual=values, lower=box.lower, upper=box.upper),
        "central",
        precision=precision if precision > DOUBLE else None,
    )
    with origin.evaluating(definition, Space(), n_jobs, backend) as problem:
        problem.counter.residual_size = int(rows.sum())
        return np.asarray(problem.jacobian(result.x.copy()))


@np.errstate(all="ignore")
def _errors(result: Result, origin: Origin, gradients: Matrix) -> Vector:
    """The standard error of each value with one of these gradients.

    The result's covariance will not do: it has nothing on parameters that the data cannot tell
    apart, though the curve may be well determined. So it is taken again, within the fit's rank.
    """
    residuals, free = result.residuals, ~range_of(result).fixed
    assert residuals is not None
    loss, freedom = loss_named(origin.request.loss, origin.request.f_scale), freedom_of(result)
    jacobian = (result.jac.toarray() if is_sparse(result.jac) else result.jac)[:, free]
    if (weights := loss.weights(residuals)) is not None:
        jacobian = np.sqrt(weights)[:, np.newaxis] * jacobian
    norms = np.linalg.norm(np.nan_to_num(jacobian), axis=0)
    is_felt = norms > 0
    unit = jacobian[:, is_felt] / norms[is_felt]
    scaled = gradients[:, free][:, is_felt] / norms[is_felt]
    _, singular, right = np.linalg.svd(np.nan_to_num(unit), full_matrices=False)
    singular, right = singular[: result.rank], right[: result.rank]
    along = scaled @ right.T
    beyond = np.linalg.norm(scaled - along @ right, axis=1)
    is_open = beyond > _UNDETERMINED * np.linalg.norm(scaled, axis=1)
    is_open |= gradients[:, free][:, ~is_felt].any(axis=1)
    variance = 1.0 if freedom == math.inf else loss.variance(residuals, max(int(freedom), 1))
    errors = np.linalg.norm(along / singular, axis=1)
    return np.where(is_open | (freedom <= 0) & (errors > 0), np.inf, math.sqrt(variance) * errors)
