"""The figure of a fitted curve."""

import inspect
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import basin
from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.fit.band import band_of
from basin.api.fit.estimate import checked_level
from basin.api.fit.observations import holds_dates, observations
from basin.api.fit.origin import finished_fit
from basin.framework.fit_report import Fit
from basin.plot.figures import result_of, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(
    source: basin.Result | str | os.PathLike[str],
    model: Callable[..., ArrayLike] | None = None,
    xdata: Any = None,
    ydata: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    level: float | None = 0.95,
) -> "Figure":
    """Draw the data and the fitted curve with its confidence band, and below them the residuals.

    The result of :func:`basin.curve_fit` needs no other argument. That of
    :func:`basin.least_squares` gives the residuals alone, unless a model and data are passed.
    Data with several predictors are drawn in their order, and complex data as two series. Missing
    data are left out.

    Args:
        source: The result of a fit, or its checkpoint file.
        model, xdata, ydata, sigma: As for :func:`basin.curve_fit`.
        level: That of the band, which only the result of :func:`basin.curve_fit` has. None leaves
            it out, and saves its evaluations.
    """
    result, level = result_of(source), None if level is None else checked_level(level)
    if model is not None or xdata is not None or ydata is not None:
        data, sigma = _given_data(result, model, xdata, ydata, sigma)
    elif result.fit is not None and result.fit.fitted is not None:
        data = result.fit
    else:
        return _residuals_alone(result)
    assert data.ydata is not None and data.fitted is not None
    errors: Any = data.sigma if sigma is None else _deviations(sigma, data.ydata.size)

    # Each row of a ydata that has a column for each x is a series of its own.
    x = _predictor(data.xdata, data.ydata)
    places = np.arange(data.ydata.size, dtype=float) if x is None else np.asarray(x)
    rows, fitted = data.ydata.reshape(-1, places.size), data.fitted.reshape(-1, places.size)
    grid, curves = (places, fitted) if x is None else _curves(data.model, result, places, fitted)
    errors = None if errors is None else errors.reshape(rows.shape)
    band = None if x is None or data is not result.fit else _band(result, grid, curves, level)
    labels = ["data"]
    if np.iscomplexobj(rows):
        labels = ["real part", *[""] * (len(rows) - 1), "imaginary part"]
        rows, fitted, curves = (np.vstack([z.real, z.imag]) for z in (rows, fitted, curves))
        band = None if band is None else np.concatenate([band.real, band.imag], axis=1)
        if errors is not None:
            errors = np.vstack([errors.real, errors.imag if np.iscomplexobj(errors) else errors])
    figure, (top, bottom) = subplots(2, 1, figsize=(7, 5.5), sharex=True, height_ratios=[3, 1])
    bottom.axhline(0, color="0.25", linewidth=1)
    for i, row in enumerate(rows):
        bars = None if errors is None else errors[i]
        dots: dict[str, Any] = {
            "color": f"C{i}",
            "markersize": 4 if row.size <= 200 else 1.5,
            "elinewidth": 0.8,
        }
        top.errorbar(
            places, row, bars, fmt="o", label=labels[i] if i < len(labels) else None, **dots
        )
        colour = f"C{i}" if len(rows) > 1 else "C1"
        style = "x" if x is None else "-"
        top.plot(grid, curves[i], style, color=colour, label=None if i else "fit", zorder=3)
        if band is not None and level is not None:
            label = None if i else f"{100 * level:g}% confidence band"
            top.fill_between(grid, *band[:, i], color=colour, alpha=0.25, linewidth=0, label=label)
        bottom.errorbar(places, row - fitted[i], bars, fmt="o", **dots)
    top.set_ylabel("y")
    top.legend()
    bottom.set(xlabel="observation" if x is None else "x", ylabel="data − fit")
    return figure


def _given_data(
    result: basin.Result, model: Any, xdata: Any, ydata: Any, sigma: Any
) -> tuple[Fit, Any]:
    if model is None or xdata is None or ydata is None:
        raise TypeError("give model, xdata and ydata together, or none of them")
    x, y, sigma, _ = observations(xdata, ydata, sigma, omit=True)
    values = _model_at(_checks.function("model", model), x, result)
    is_complex = np.iscomplexobj(y) and np.iscomplexobj(values)
    fitted = np.asarray(values) if is_complex else _checks.numbers("the model's values", values)
    if fitted.size != y.size:
        raise ValueError(f"ydata has {y.size} values, and the model returned {fitted.size}")
    return Fit(model=model, xdata=x, ydata=y, fitted=fitted), sigma


def _model_at(model: Any, x: Any, result: basin.Result) -> Any:
    """The model with the result's parameters: as keywords if it takes their names."""
    try:
        inspect.signature(model).bind(x, **result.params or {})
    except (TypeError, ValueError):
        return model(x, *result.x)
    return model(x, **result.params) if result.params else model(x, *result.x)


def _deviations(sigma: ArrayLike, size: int) -> Vector:
    if np.iscomplexobj(sigma):
        parts = np.asarray(sigma)
        return _deviations(parts.real, size) + 1j * _deviations(parts.imag, size)
    errors = _checks.numbers("sigma", sigma)
    errors = errors.reshape(()) if errors.shape == (1,) else errors
    is_covariance = errors.shape == (size, size)
    errors = errors.diagonal() if is_covariance else errors.reshape(-1) if errors.ndim else errors
    errors = _checks.per_variable("sigma", errors, size)
    _checks.every("sigma", errors, (errors >= 0) & (errors < np.inf), "finite and not negative")
    return np.sqrt(errors) if is_covariance else errors


def _predictor(xdata: Any, ydata: Vector) -> Vector | None:
    """``xdata``, if it is one number or date for each column of ``ydata``."""
    is_numeric = isinstance(xdata, np.ndarray) and xdata.dtype.kind in "fiu"
    is_drawable = is_numeric or holds_dates(xdata)
    return xdata if is_drawable and np.shape(xdata) == ydata.shape[-1:] else None


def _curves(model: Any, result: basin.Result, x: Vector, fitted: Matrix) -> tuple[Vector, Matrix]:
    """The model on a fine grid, or at the data if it gives no values elsewhere."""
    try:
        grid = np.linspace(np.nanmin(x), np.nanmax(x), 500)
        return grid, np.reshape(_model_at(model, grid.copy(), result), (len(fitted), grid.size))
    except Exception:  # It was never promised other places than the data's, and may raise anything.
        order = np.argsort(x)
        return x[order], fitted[:, order]


def _band(result: basin.Result, x: Vector, curves: Matrix, level: float | None) -> Any:
    """The lower and upper limits of the ``curves`` at ``x``, or None if they cannot be had."""
    if level is None:
        return None
    try:
        band = np.reshape(band_of(finished_fit(result), x, level), (2, *curves.shape))
    except Exception:  # As for the curve. And the fit may have ended early, or have lost its model.
        return None
    # A model that fails on other places than its data's may not heed their order either.
    with np.errstate(invalid="ignore"):
        is_elsewhere = np.abs(band.mean(axis=0) - curves) > 1e-3 * np.abs(curves).max()
    return None if is_elsewhere.any() or not np.isfinite(band).any() else band


def _residuals_alone(result: basin.Result) -> "Figure":
    if result.residuals is None:
        raise ValueError("this result holds no data and no residuals: give model, xdata and ydata")
    figure, (axes,) = subplots(1, 1, figsize=(7, 3.5))
    axes.axhline(0, color="0.25", linewidth=1)
    axes.plot(result.residuals, "o", markersize=4 if result.residuals.size <= 200 else 1.5)
    axes.set(xlabel="observation", ylabel="residual")
    return figure
