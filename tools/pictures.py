"""Draw the charts in docs/pictures from the tables in docs/benchmarks: ``make pictures``.

A table gets its name from a line ``<!-- table: NAME -->`` above it. A panel shows one of its
columns, with a bar for each row. Rows that begin with "basin" stand out.
"""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parents[1] / "docs"
OURS, THEIRS = "#1f6fb2", "#b4b9c0"


class Panel(NamedTuple):
    """A column of a table, on an axis from 0 to ``most``."""

    table: str
    column: str
    title: str
    most: float


class Picture(NamedTuple):
    """Panels in rows of ``across``. Those of one table share their labels."""

    title: str
    across: int
    panels: list[Panel]


PICTURES = {
    "search": Picture(
        "Share of target values reached, with n variables",
        3,
        [Panel("bbob", f"{budget}n", f"in {budget}n evaluations", 1) for budget in (50, 200, 2000)],
    ),
    "local": Picture(
        "Problems solved within 25 (n + 1) evaluations",
        2,
        [
            Panel("smooth", "25", "smooth, of 72", 72),
            Panel("noisy", "25", "noisy, of 72", 72),
            Panel("constrained", "25", "constrained, of 92", 92),
            Panel("residuals-1e-3", "25", "noisy fits, of 55", 55),
        ],
    ),
    "honesty": Picture(
        "Share of 2,000 runs",
        2,
        [Panel("honesty", column, column, 100) for column in ("right", "false success")],
    ),
}


def cells_of(panel: Panel) -> dict[str, str]:
    """The text in the panel's column, by the label of its row."""
    text = "\n".join(page.read_text("utf-8") for page in sorted(DOCS.glob("benchmarks/*.md")))
    found = re.search(rf"<!-- table: {re.escape(panel.table)} -->\s+((?:\|.*\n)+)", text)
    if found is None:
        raise SystemExit(f"no table in docs/benchmarks is named {panel.table}")
    head, _, *rows = (
        [cell.strip(" *").replace("`", "") for cell in line.split("|")[1:-1]]
        for line in found[1].splitlines()
    )
    if panel.column not in head:
        raise SystemExit(f"the table {panel.table} has no column {panel.column}, only {head[1:]}")
    return {row[0]: row[head.index(panel.column)] for row in rows}


def description_of(picture: Picture) -> str:
    """All that the picture shows. Its file keeps this, so that a test can tell a stale one."""
    panels = (
        f"{panel.title}: " + "; ".join(f"{label} {cell}" for label, cell in cells_of(panel).items())
        for panel in picture.panels
    )
    return ". ".join([picture.title, *panels])


def draw_panel(axes: Any, panel: Panel, rows: int) -> None:
    cells = cells_of(panel)
    values = [float(re.sub(r"[,%]|±.*", "", cell) or 0) for cell in cells.values()]
    colours = [OURS if label.startswith("basin") else THEIRS for label in cells]
    bars = axes.barh(list(cells), values, color=colours, height=0.7)
    axes.bar_label(bars, [cell or "not run" for cell in cells.values()], padding=3)
    axes.set(xlim=(0, 1.25 * panel.most), ylim=(rows - 0.5, -0.5), xticks=[])
    axes.set_title(panel.title, loc="left", fontsize="medium")
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def draw(picture: Picture, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    panels, down = picture.panels, math.ceil(len(picture.panels) / picture.across)
    rows = max(len(cells_of(panel)) for panel in panels)
    # With a fixed salt and no date, the same figures give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "basin", "svg.fonttype": "none", "font.size": 11}):
        figure = Figure(figsize=(7.5, 0.45 + down * (0.4 + 0.27 * rows)), layout="constrained")
        figure.suptitle(picture.title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
        for place, panel in enumerate(panels):
            axes = figure.add_subplot(down, picture.across, place + 1)
            draw_panel(axes, panel, rows)
            if place % picture.across and panels[place - 1].table == panel.table:
                axes.tick_params(labelleft=False)
        about = {"Date": None, "Creator": None, "Description": description_of(picture)}
        figure.savefig(path, metadata=about)


if __name__ == "__main__":
    for name, picture in PICTURES.items():
        draw(picture, DOCS / "pictures" / f"{name}.svg")
