"""The figures with a panel for each parameter: profiles, and the evaluations of a search."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import basin
from basin._typing import Vector
from basin.api.fit.estimate import checked_level, quantile_of, range_of, warn_of
from basin.api.fit.intervals import Profiles, profiles_of
from basin.api.fit.origin import finished_fit, origin_of
from basin.plot.figures import labels_of, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36
#: A profile is drawn to so many times the distance of its limit, or else of its first point.
_SHOWN, _SHOWN_OF_UNLIMITED = 1.3, 10
#: matplotlib overflows on a log axis that goes much beyond this, or its reciprocal.
_LARGEST = 1e150


def profiles(
    fit: basin.Result, level: float = 0.95, *, names: Sequence[str] | None = None
) -> "Figure":
    """Draw the rise in χ² as each free parameter is moved, and the others are fitted again.

    The shaded interval is where the rise is below the dotted line. The dashed parabola is what the
    standard error would have it be. The profiles of the last :func:`basin.confidence_intervals` of
    this fit are used if they have this ``level``; otherwise they are followed now. Of more than 36
    parameters, the first are drawn.

    Args:
        fit: The result of :func:`basin.curve_fit` or :func:`basin.least_squares`.
        names: A label for each parameter. By default those of ``params``.
    """
    result, level = finished_fit(fit), checked_level(level)
    assert result.stderr is not None
    labels = labels_of(
        [*result.params] if names is None and result.params else names, result.x.size
    )
    found = origin_of(result, "fit again").profiles
    if found is None or found.level != level:
        found = profiles_of(result, level, None, None)
        warn_of(found.doubts)
    scale, top = result.state.evaluation_log.space.log_scale, quantile_of(result, level) ** 2
    figure, panels = _panels(np.flatnonzero(~range_of(result).fixed), labels, "rise in χ²")
    for j, axes in panels.items():
        is_log = scale is not None and j in scale.columns
        x, (low, high) = result.x.item(j), found.intervals[j].tolist()
        _profile(axes, found, j, x, result.stderr.item(j), is_log)
        axes.set_title(f"{x:.5g}, from {low:.4g} to {high:.4g}", fontsize="medium")
        left, right = axes.get_xlim()
        axes.axvspan(max(low, left), min(high, right), color="C0", alpha=0.1, linewidth=0)
        axes.set_xlim(left, right)
        if top < math.inf:
            axes.axhline(top, color="0.25", linestyle=":", linewidth=1)
            lowest = min(0.0, *np.concatenate(found.rises).tolist())
            axes.set_ylim(1.1 * lowest - 0.05 * top, 1.4 * top)
    figure.suptitle(f"profiles, with {100 * level:g}% confidence intervals")
    return figure


def _profile(axes: "Axes", found: Profiles, j: int, x: float, stderr: float, is_log: bool) -> None:
    from scipy.interpolate import PchipInterpolator

    values, rises = found.values[j], found.rises[j]
    with np.errstate(divide="ignore"):
        places, limits = (
            np.log(v) - np.log(x) if is_log else v - x for v in (values, found.intervals[j])
        )
    # Points far beyond a limit, or far along an unlimited side, would squeeze all the rest.
    ends = []
    for sign, limit in zip((-1, 1), limits.tolist(), strict=True):
        side = np.sort(sign * places[sign * places > 0])
        most = _SHOWN * abs(limit) if math.isfinite(limit) else _SHOWN_OF_UNLIMITED * side[:1].sum()
        ends.append(sign * min(side[-1:].sum(), most))
    grid = np.linspace(ends[0], ends[1], 200)
    with np.errstate(over="ignore"):
        at = np.exp(np.log(x) + grid) if is_log else x + grid
        _set_scale(axes, is_log, at)
        if places.size > 1 and (np.diff(places) > 0).all():
            # The signed root of the rise is nearly straight, and so is well drawn from few points.
            roots = PchipInterpolator(places, np.sign(places) * np.sqrt(np.abs(rises)))(grid)
            axes.plot(at, np.copysign(roots**2, np.interp(grid, places, rises)), color="C0")
            if 0 < stderr < math.inf:
                axes.plot(at, ((at - x) / stderr) ** 2, "--", color="0.5", linewidth=1)
    shown = (ends[0] <= places) & (places <= ends[1])
    axes.plot(values[shown], rises[shown], "o", color="C0", markersize=4)


def evaluations(
    source: basin.StoredRun | str | os.PathLike[str], *, names: Sequence[str] | None = None
) -> "Figure":
    """Draw the value of every evaluation against each variable, coloured from first to last.

    It shows which variables matter, where the search has looked, and whether the best point lies at
    the edge of a range. A variable with a log scale has a log axis. Rejected points are marks along
    the top. Variables that never changed are left out, as are all beyond the first 36.

    Args:
        source: A checkpoint file, or what :func:`basin.load_run` has read from one.
        names: A label for each variable. By default those of ``params``.
    """
    if not isinstance(source, basin.StoredRun | str | os.PathLike):
        raise TypeError(
            "source must be the path of a checkpoint, or a StoredRun: only those hold every "
            f"evaluation, and a {type(source).__name__} does not"
        )
    run = source if isinstance(source, basin.StoredRun) else basin.load_run(source)
    points, costs, result = run.points, run.costs, run.result
    own = run.settings.get("names") or list(result.params or ())
    labels = labels_of(own if names is None and own else names, result.x.size)
    if not (finite := np.isfinite(costs)).any():
        raise ValueError("there is nothing to plot: the run has no evaluation with a finite value")
    heights, title, is_wide = _heights(np.r_[costs[finite], result.fun])
    varied = np.flatnonzero(np.ptp(points, axis=0) > 0)
    figure, panels = _panels(varied if varied.size else np.arange(result.x.size), labels, title)
    style: dict[str, Any] = {
        "s": 12 if len(costs) < 500 else 5,
        "linewidths": 0,
        "rasterized": True,
    }
    for j, axes in panels.items():
        is_log = bool(own) and own[j] in (run.settings.get("log") or ())
        _set_scale(axes, is_log, points[:, j])
        axes.set_yscale("log" if is_wide else "linear")
        dots = axes.scatter(points[finite, j], heights[:-1], c=1 + np.flatnonzero(finite), **style)
        axes.plot(result.x[j], heights[-1], "*", color="C3", markersize=11, label="best")
        if not finite.all():
            lost, top = points[~finite, j], axes.get_xaxis_transform()
            axes.plot(
                lost, np.full(lost.size, 0.97), "|", color="0.3", transform=top, label="rejected"
            )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper left", ncols=2, frameon=False
    )
    figure.colorbar(dots, ax=list(panels.values()), label="evaluation", aspect=30)
    return figure


def _heights(costs: Vector) -> tuple[Vector, str, bool]:
    """What to draw for these costs, its name, and whether it needs a log axis."""
    lowest, highest = np.nanmin(costs), np.nanmax(costs)
    if lowest > 0 and highest > 2 * lowest:
        return costs, "value", bool(highest > 10 * lowest)
    # Values around 0, or close together, show their orders of magnitude only above the lowest.
    excess = costs - lowest
    gaps = excess[excess > 0]
    if not gaps.size or gaps.max() < 1e3 * np.quantile(gaps, 0.1):
        return costs, "value", False
    return np.maximum(excess, 0.5 * gaps.min()), "value above the lowest", True


def _set_scale(axes: "Axes", is_log: bool, values: Vector) -> None:
    """Give a panel its x axis. A log axis of less than a decade gets plain numbers as its ticks."""
    from matplotlib import ticker

    if is_log:
        axes.set_xscale("log")
        low, high = np.clip([values.min(), values.max()], 1 / _LARGEST, _LARGEST)
        if high == _LARGEST or low == 1 / _LARGEST:
            axes.set_xlim(0.1 * low, 10 * high)
    if not is_log or 0.1 * values.max() < values.min():
        axes.xaxis.set(
            major_locator=ticker.MaxNLocator(5, steps=[1, 2, 5, 10]),
            major_formatter=ticker.ScalarFormatter(),
            minor_locator=ticker.NullLocator(),
        )


def _panels(columns: Any, labels: list[str], title: str) -> tuple["Figure", dict[int, "Axes"]]:
    """A figure with a panel for each of these variables, which share the axis of this ``title``."""
    shown = columns[:_MOST_PANELS].tolist()
    if not shown:
        raise ValueError("there is nothing to plot: every parameter is fixed")
    across = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    down = math.ceil(len(shown) / across)
    figure, grid = subplots(
        down, across, figsize=(0.8 + 3.3 * across, 0.5 + 2.7 * down), sharey=True
    )
    for axes in grid[len(shown) :]:
        axes.remove()
    for axes in grid[: len(shown) : across]:
        axes.set_ylabel(title)
    for j, axes in zip(shown, grid, strict=False):
        axes.set_xlabel(labels[j], usetex=False)
    return figure, dict(zip(shown, grid, strict=False))
