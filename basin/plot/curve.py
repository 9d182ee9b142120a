"""Figures of a run or a fit, drawn with matplotlib (the ``plot`` extra).

Each function returns a pyplot figure: call its ``savefig``, or ``matplotlib.pyplot.show()``.
"""

import inspect
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import basin
from basin import _checks, _extras
from basin._typing import Matrix, Vector
from basin.api.fit.observations import holds_dates, observations
from basin.framework.fit_report import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["fit", "run"]

# More lines than this in one panel cannot be told apart, and take minutes to draw.
_MOST_LINES = 100
_MOST_LABELS = 10


def run(
    source: basin.Result | str | os.PathLike[str], *, names: Sequence[str] | None = None
) -> "Figure":
    """Draw the best value against evaluations, with CMA-ES's step size, axis lengths and mean.

    Other methods get the best value and the best point. Of more than 100 variables, 100 evenly
    spaced ones are drawn, with their standard deviations in place of the axis lengths.

    Args:
        source: The result of a run with ``history=True``, or a checkpoint file.
        names: A label for each variable. By default those of ``params``.
    """
    result = _result_of(source)
    history = result.history
    if history is None:
        raise ValueError("this result has no history: run with history=True, or plot a checkpoint")
    if not history:
        raise ValueError("there is nothing to plot: the run has not completed an iteration")
    labels = _labels([*result.params] if names is None and result.params else names, result.x.size)
    sigma, mean = _series(history, "sigma"), _series(history, "mean")
    axis_lengths = _series(history, "axis_lengths")
    lengths = axis_lengths or _series(history, "stds")
    evaluations = np.array([entry.nfev for entry in history])

    count = 2 + (sigma is not None) + (lengths is not None)
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure, grid = _subplots(rows, columns, figsize=(5 * columns, 3.5 * rows), sharex=True)
    panels = iter(grid)
    _convergence(next(panels), evaluations, np.array([entry.fun for entry in history]))
    if sigma is not None:
        _spreads(next(panels), *sigma, "step size σ")
    if lengths is not None:
        title = "axis lengths" if axis_lengths else "standard deviations"
        _spreads(next(panels), lengths[0], np.sort(lengths[1]), title)
    places, points = mean or (evaluations, np.array([entry.x for entry in history]))
    _coordinates(next(panels), places, points, labels, "mean" if mean else "best point")
    for axes in grid[-columns:]:
        axes.set_xlabel("evaluations")
    return figure


def fit(
    source: basin.Result | str | os.PathLike[str],
    model: Callable[..., ArrayLike] | None = None,
    xdata: Any = None,
    ydata: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
) -> "Figure":
    """Draw the data and the fitted curve, and below them the residuals.

    The result of :func:`basin.curve_fit` needs no other argument. That of
    :func:`basin.least_squares` gives the residuals alone, unless a model and data are passed.
    Data with several predictors are drawn in their order, and complex data as two series. Missing
    data are left out.

    Args:
        source: The result of a fit, or its checkpoint file.
        model, xdata, ydata, sigma: As for :func:`basin.curve_fit`.
    """
    result = _result_of(source)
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
    labels = ["data"]
    if np.iscomplexobj(rows):
        labels = ["real part", *[""] * (len(rows) - 1), "imaginary part"]
        rows, fitted, curves = (np.vstack([z.real, z.imag]) for z in (rows, fitted, curves))
        if errors is not None:
            errors = np.vstack([errors.real, errors.imag if np.iscomplexobj(errors) else errors])
    figure, (top, bottom) = _subplots(2, 1, figsize=(7, 5.5), sharex=True, height_ratios=[3, 1])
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
        bottom.errorbar(places, row - fitted[i], bars, fmt="o", **dots)
    top.set_ylabel("y")
    top.legend()
    bottom.set(xlabel="observation" if x is None else "x", ylabel="data − fit")
    return figure


def _result_of(source: Any) -> basin.Result:
    if isinstance(source, str | os.PathLike):
        return basin.load_run(source).result
    if not isinstance(source, basin.Result):
        raise TypeError(f"source must be a Result or the path of a checkpoint, not {source!r}")
    return source


def _subplots(rows: int, columns: int, **options: Any) -> tuple["Figure", list["Axes"]]:
    pyplot = _extras.require("matplotlib.pyplot", extra="plot", purpose="basin.plot")
    figure = pyplot.subplots(rows, columns, layout="constrained", **options)[0]
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure, figure.axes


def _labels(names: Sequence[str] | None, n: int) -> list[str]:
    if names is None:
        return [f"x[{i}]" for i in range(n)]
    labels = list(names) if np.iterable(names) and not isinstance(names, str) else []
    if len(labels) != n:
        raise ValueError(f"names must have a label for each of the {n} variables, not {names!r}")
    # Between dollar signs, matplotlib would read a name as a formula.
    return [str(name).replace("$", r"\$") for name in labels]


def _series(history: list[basin.Iteration], key: str) -> tuple[Vector, Matrix] | None:
    """The evaluation counts and values of a detail, in the iterations that have it."""
    entries = [entry for entry in history if entry.details.get(key) is not None]
    if not entries:
        return None
    return np.array([e.nfev for e in entries]), np.array([e.details[key] for e in entries])


def _some_columns(rows: Matrix) -> list[int]:
    n = rows.shape[1]
    return np.linspace(0, n - 1, min(n, _MOST_LINES)).round().astype(int).tolist()


def _convergence(axes: "Axes", evaluations: Vector, values: Vector) -> None:
    """On a log scale: the values if they head for zero, and else how far above the last."""
    finite = values[np.isfinite(values)]
    last = finite[-1] if finite.size else 0.0
    title = f"best value, ending at {last:.8g}" if finite.size else "best value: none is finite"
    heads_for_zero = finite.size and 0 <= last <= 1e-6 * finite[0]
    shown = values if heads_for_zero else values - last
    if (finite > last).any():
        shown = np.where(shown > 0, shown, np.nan)
        axes.set(yscale="log", ylabel="value" if heads_for_zero else "excess over the final value")
    else:
        shown = values
    axes.step(evaluations, shown, where="post", marker="." if len(values) < 30 else None)
    axes.set_title(title)


def _spreads(axes: "Axes", evaluations: Vector, values: Matrix, title: str) -> None:
    rows = values.reshape(len(values), -1)
    # One colour, since these lines are not the variables of the legend.
    shown = np.where(rows > 0, rows, np.nan)[:, _some_columns(rows)]
    axes.plot(evaluations, shown, color="0.25", linewidth=1)
    axes.set(title=title, yscale="log" if (rows > 0).any() else "linear")


def _coordinates(
    axes: "Axes", evaluations: Vector, points: Matrix, labels: list[str], title: str
) -> None:
    lines = axes.plot(evaluations, points[:, _some_columns(points)], linewidth=1)
    axes.set_title(title)
    # Parameters of very different sizes would leave all but the largest flat on the axis.
    sizes = np.abs(points[-1])
    if sizes.min() > 1e-6 * np.abs(points).max() and sizes.max() > 100 * sizes.min():
        if (points > 0).all():
            axes.set_yscale("log")
        else:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
    if len(labels) <= _MOST_LABELS:
        axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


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


def _residuals_alone(result: basin.Result) -> "Figure":
    if result.residuals is None:
        raise ValueError("this result holds no data and no residuals: give model, xdata and ydata")
    figure, (axes,) = _subplots(1, 1, figsize=(7, 3.5))
    axes.axhline(0, color="0.25", linewidth=1)
    axes.plot(result.residuals, "o", markersize=4 if result.residuals.size <= 200 else 1.5)
    axes.set(xlabel="observation", ylabel="residual")
    return figure
