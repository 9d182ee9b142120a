"""Figures of a run or a fit, drawn with matplotlib (the ``plot`` extra).

Each function returns a pyplot figure: call its ``savefig``, or ``matplotlib.pyplot.show()``.
"""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import basin
from basin import _checks, _extras
from basin._typing import Matrix, Vector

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
        names: A label for each variable.
    """
    result = _result_of(source)
    history = result.history
    if history is None:
        raise ValueError("this result has no history: run with history=True, or plot a checkpoint")
    if not history:
        raise ValueError("there is nothing to plot: the run has not completed an iteration")
    labels = _labels(names, result.x.size)
    sigma, mean = _series(history, "sigma"), _series(history, "mean")
    axis_lengths = _series(history, "axis_lengths")
    lengths = axis_lengths or _series(history, "stds")
    evaluations = np.array([entry.nfev for entry in history])

    count = 2 + (sigma is not None) + (lengths is not None)
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure, grid = _subplots(rows, columns, figsize=(5 * columns, 3.5 * rows), sharex=True)
    panels = iter(grid.flat)
    _convergence(next(panels), evaluations, np.array([entry.fun for entry in history]))
    if sigma is not None:
        _spreads(next(panels), *sigma, "step size σ")
    if lengths is not None:
        title = "axis lengths" if axis_lengths else "standard deviations"
        _spreads(next(panels), lengths[0], np.sort(lengths[1]), title)
    places, points = mean or (evaluations, np.array([entry.x for entry in history]))
    _coordinates(next(panels), places, points, labels, "mean" if mean else "best point")
    for axes in grid[-1] if rows > 1 else grid:
        axes.set_xlabel("evaluations")
    return figure


def fit(
    source: basin.Result | str | os.PathLike[str],
    model: Callable[..., ArrayLike],
    xdata: ArrayLike,
    ydata: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
) -> "Figure":
    """Draw the data and the fitted curve, and below them the residuals.

    Args:
        source: The result of a fit, or its checkpoint file.
        model: ``model(xdata, *parameters)``, as for :func:`basin.curve_fit`.
        xdata: One predictor, or one row for each of several. With several, the data are drawn
            in their order.
        ydata: The observations.
        sigma: Their standard deviations or covariance matrix, drawn as error bars.
    """
    parameters = _result_of(source).x
    model = _checks.function("model", model)
    x, y = _checks.numbers("xdata", xdata), _checks.point("ydata", np.ravel(ydata))
    fitted = _checks.per_variable("the model's values", np.squeeze(model(x, *parameters)), y.size)
    errors = None
    if sigma is not None:
        errors = _checks.numbers("sigma", sigma)
        errors = np.sqrt(errors.diagonal()) if errors.ndim == 2 else errors
        errors = _checks.per_variable("sigma", errors, y.size)

    has_one_predictor = x.shape == y.shape
    places = x if has_one_predictor else np.arange(y.size, dtype=float)
    figure, (top, bottom) = _subplots(2, 1, figsize=(7, 5.5), sharex=True, height_ratios=[3, 1])
    dots = {"fmt": "o", "markersize": 4 if y.size <= 200 else 1.5, "elinewidth": 0.8}
    top.errorbar(places, y, errors, label="data", **dots)
    if has_one_predictor:
        top.plot(*_curve(model, parameters, x, fitted), label="fit", zorder=3)
    else:
        top.plot(places, fitted, "x", label="fit", zorder=3)
    top.set_ylabel("y")
    top.legend()
    bottom.axhline(0, color="C1")
    bottom.errorbar(places, y - fitted, errors, **dots)
    bottom.set(xlabel="x" if has_one_predictor else "observation", ylabel="data − fit")
    return figure


def _result_of(source: Any) -> basin.Result:
    if isinstance(source, str | os.PathLike):
        return basin.load_run(source).result
    if not isinstance(source, basin.Result):
        raise TypeError(f"source must be a Result or the path of a checkpoint, not {source!r}")
    return source


def _subplots(rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    pyplot = _extras.require("matplotlib.pyplot", extra="plot", purpose="basin.plot")
    figure, grid = pyplot.subplots(rows, columns, layout="constrained", **options)
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    return figure, grid


def _labels(names: Sequence[str] | None, n: int) -> list[str]:
    if names is None:
        return [f"x[{i}]" for i in range(n)]
    if isinstance(names, str) or len(names) != n:
        raise ValueError(f"names must have a label for each of the {n} variables, not {names!r}")
    # Between dollar signs, matplotlib would read a name as a formula.
    return [str(name).replace("$", r"\$") for name in names]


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


def _curve(
    model: Callable[..., ArrayLike], parameters: Vector, x: Vector, fitted: Vector
) -> tuple[Vector, Vector]:
    """The model on a fine grid, or at the data if it has no values elsewhere."""
    grid = np.linspace(x.min(), x.max(), 500)
    try:
        return grid, np.broadcast_to(np.asarray(model(grid, *parameters), float), grid.shape)
    except (ValueError, IndexError):
        order = np.argsort(x)
        return x[order], fitted[order]
