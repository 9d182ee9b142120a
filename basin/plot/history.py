"""The figure of a run's history."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import basin
from basin._typing import Matrix, Vector
from basin.plot.figures import labels_of, result_of, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
        source: The result of a run with ``history=True``, or a checkpoint file, also one that is
            still being written.
        names: A label for each variable. By default those of ``params``.
    """
    result = result_of(source)
    history = result.history
    if history is None:
        raise ValueError("this result has no history: run with history=True, or plot a checkpoint")
    if not history:
        raise ValueError("there is nothing to plot: the run has not completed an iteration")
    labels = labels_of(
        [*result.params] if names is None and result.params else names, result.x.size
    )
    sigma, mean = _series(history, "sigma"), _series(history, "mean")
    axis_lengths = _series(history, "axis_lengths")
    lengths = axis_lengths or _series(history, "stds")
    evaluations = np.array([entry.nfev for entry in history])

    count = 2 + (sigma is not None) + (lengths is not None)
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure, grid = subplots(rows, columns, figsize=(5 * columns, 3.5 * rows), sharex=True)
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
