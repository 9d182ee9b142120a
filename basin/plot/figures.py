"""What the figures share: their source, their panels and their labels."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import basin
from basin import _extras
from basin.framework.text import inert

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def result_of(source: Any) -> basin.Result:
    if isinstance(source, str | os.PathLike):
        return basin.load_run(source).result
    if not isinstance(source, basin.Result):
        raise TypeError(f"source must be a Result or the path of a checkpoint, not {source!r}")
    return source


def subplots(rows: int, columns: int, **options: Any) -> tuple["Figure", list["Axes"]]:
    pyplot = _extras.require("matplotlib.pyplot", extra="plot", purpose="basin.plot")
    figure = pyplot.subplots(rows, columns, layout="constrained", **options)[0]
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure, figure.axes


def labels_of(names: Sequence[str] | None, n: int) -> list[str]:
    if names is None:
        return [f"x[{i}]" for i in range(n)]
    labels = list(names) if np.iterable(names) and not isinstance(names, str) else []
    if len(labels) != n:
        raise ValueError(f"names must have a label for each of the {n} variables, not {names!r}")
    # Between dollar signs, matplotlib would read a name as a formula.
    return [inert(str(name)).replace("$", r"\$") for name in labels]
