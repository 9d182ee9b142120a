"""Where the progress of a run is shown: a terminal, a notebook, or any other stream."""

import sys
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Protocol, TextIO

from basin.framework.text import inert

_MOST_PARAMETERS = 8


@dataclass(frozen=True, kw_only=True)
class Report:
    """The figures of one moment. None stands for what is unknown or does not apply."""

    best: float | None
    feasible: bool
    sigma: float | None
    nit: int
    nfev: int
    max_evals: int | None
    rate: float | None
    elapsed: float
    time_left: float | None
    failed: int
    busy: int | None
    workers: int
    params: dict[str, float] | None = None
    wants_batch_size: bool = False

    def cells(self) -> dict[str, str]:
        """The figures that apply, as text by their labels."""
        cells = {"best": "none yet" if self.best is None else f"{self.best:.8g}"}
        if self.best is not None and not self.feasible:
            cells["best"] += " (infeasible)"
        if self.sigma is not None:
            cells["sigma"] = f"{self.sigma:.3g}"
        cells["iterations"] = f"{self.nit:,}"
        cells["evaluations"] = f"{self.nfev:,}" + (f"/{self.max_evals:,}" if self.max_evals else "")
        if self.rate is not None:
            cells["rate"] = _rate(self.rate)
        cells["elapsed"] = _clock(self.elapsed)
        if self.time_left is not None:
            # Convergence may end the run before its budget does.
            cells["left"] = f"up to {_clock(self.time_left)}"
        cells["failed"] = f"{self.failed:,}"
        if self.busy is not None and self.workers > 1:
            cells["busy workers"] = f"{self.busy}/{self.workers}"
        return cells

    def point(self) -> str:
        """The first few named parameters of the best point, or nothing."""
        items = list((self.params or {}).items())
        shown = [f"{inert(name)}={value:.6g}" for name, value in items[:_MOST_PARAMETERS]]
        return " ".join(shown + ["..."] * (len(items) > len(shown)))

    def hint(self) -> str:
        """What the user could do better, or nothing."""
        if not self.wants_batch_size:
            return ""
        return f"workers stand idle: batch_size={self.workers} would give each a point"

    def line(self) -> str:
        """The figures on one line of ASCII."""
        cells = self.cells() | ({"at": self.point()} if self.params else {})
        cells |= {"hint:": self.hint()} if self.hint() else {}
        line = "  ".join(f"{label} {text}" for label, text in cells.items())
        return line.encode("ascii", "backslashreplace").decode()


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}"


def _rate(a_second: float) -> str:
    unit, seconds = (
        ("s", 1) if a_second >= 1 else ("min", 60) if a_second >= 1 / 60 else ("h", 3600)
    )
    rate = a_second * seconds
    return f"{rate:,.0f}/{unit}" if rate >= 100 else f"{rate:.3g}/{unit}"


class Display(Protocol):
    """Shows reports, which come a few times a second."""

    def show(self, report: Report) -> None: ...
    def close(self, report: Report, message: str) -> None: ...


class Lines:
    """Plain lines, ever more rarely and at last one a minute, so that a log stays short."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._due = 0.0
        self._pause = 1.0

    def show(self, report: Report) -> None:
        if report.elapsed >= self._due:
            self._due = report.elapsed + self._pause
            self._pause = min(60.0, 1.5 * self._pause)
            self._write(report.line())

    def close(self, report: Report, message: str) -> None:
        self._write(f"{report.line()}\nstopped: {inert(message)}")

    def _write(self, text: str) -> None:
        if self._stream is not None:
            self._stream.write(text + "\n")
            self._stream.flush()


class Notebook:
    """One line of a cell's output, replaced in place. It needs no widgets."""

    def __init__(self) -> None:
        display = import_module("IPython.display").display
        # Made here, in the cell's own thread, so that it lands under that cell.
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, report: Report) -> None:
        self._handle.update({"text/plain": report.line()}, raw=True)

    def close(self, report: Report, message: str) -> None:
        text = f"{report.line()}\nstopped: {inert(message)}"
        self._handle.update({"text/plain": text}, raw=True)


class Terminal:
    """A live panel drawn by rich. What the objective prints scrolls by above it."""

    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(file=stream, markup=False, emoji=False, highlight=False)
        # Standard output is taken over only if it shares the terminal, never from a pipe.
        self._live = Live(console=console, auto_refresh=False, redirect_stdout=_is_tty(sys.stdout))

    @property
    def can_redraw(self) -> bool:
        return self._live.console.is_interactive

    def show(self, report: Report) -> None:
        self._draw(report, None)

    def close(self, report: Report, message: str) -> None:
        try:
            self._draw(report, message)
        finally:
            self._live.stop()

    def _draw(self, report: Report, message: str | None) -> None:
        from rich.console import Group, RenderableType
        from rich.panel import Panel
        from rich.progress_bar import ProgressBar
        from rich.table import Column, Table
        from rich.text import Text

        sigma = "sigma" if self._live.console.options.ascii_only else "σ"
        styles = {"best": "bold green", "failed": "bold red" if report.failed else ""}
        cells = [
            Text.assemble(
                (f"{label.replace('sigma', sigma)} ", "dim"), (text, styles.get(label, ""))
            )
            for label, text in report.cells().items()
        ]
        # Equal columns stay where they are while the figures change length.
        grid = Table.grid(*(Column(ratio=1) for _ in range(3)), padding=(0, 1), expand=True)
        for first in range(0, len(cells), 3):
            grid.add_row(*cells[first : first + 3])
        rows: list[RenderableType] = [grid]
        if report.params:
            rows.append(Text(report.point()))
        if report.hint():
            rows.append(Text(report.hint(), "yellow"))
        if message is not None:
            rows.append(Text(inert(message)))
        elif report.time_left is not None:
            rows.append(ProgressBar(report.elapsed + report.time_left, report.elapsed))
        self._live.update(Panel(Group(*rows), title="basin", title_align="left", width=84))
        self._live.start()
        self._live.refresh()


def choose_display() -> Display:
    """The best display that this process has."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return Notebook()
    if _is_tty(sys.stderr) and find_spec("rich"):
        terminal = Terminal(sys.stderr)
        if terminal.can_redraw:
            return terminal
    return Lines(sys.stderr)


def _is_tty(stream: Any) -> bool:
    return hasattr(stream, "isatty") and stream.isatty()
