import io
import os
import re
import subprocess
import sys
import threading

import pytest

import basin
from basin.observers.progress.display import Lines, Report, Terminal, choose_display
from basin.observers.progress.view import ProgressView, progress_observer
from tests.helpers import assert_same_run, sphere
from tests.programs import environment

FIGURES = {
    "best": 594.74512345,
    "feasible": True,
    "sigma": 0.012345,
    "nit": 120,
    "nfev": 1080,
    "max_evals": 10_000,
    "rate": 250.4,
    "elapsed": 4.3,
    "time_left": 3725.0,
    "failed": 2,
    "busy": 3,
    "workers": 4,
}


class Tty(io.StringIO):
    encoding = "utf-8"

    def isatty(self):
        return True


class Collector:
    def __init__(self):
        self.reports = []
        self.shown = threading.Event()

    def show(self, report):
        self.reports.append(report)
        self.shown.set()

    def close(self, report, message):
        self.last = report, message


class Bowl:
    cost = staticmethod(sphere)


def executor(problem, criteria, observer):
    state = basin.CmaEsState([1.0, 1.0], sigma=0.5)
    solver = basin.CmaEs(seed=1)
    return basin.Executor(problem, solver, state, terminate_on=criteria, observers=[observer])


def test_a_line_has_every_figure():
    assert Report(**FIGURES).line() == (
        "best 594.74512  sigma 0.0123  iterations 120  evaluations 1,080/10,000  rate 250/s  "
        "elapsed 0:00:04  left up to 1:02:05  failed 2  busy workers 3/4"
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"best": None}, "best none yet  "),
        ({"feasible": False}, "(infeasible)"),
        ({"rate": 0.5}, "rate 30/min"),
        ({"rate": 1 / 7200}, "rate 0.5/h"),
    ],
)
def test_special_figures(change, words):
    assert words in Report(**FIGURES | change).line()


def test_a_day_of_plain_lines_is_about_one_a_minute():
    stream = io.StringIO()
    lines = Lines(stream)
    for second in range(0, 86_400, 5):
        lines.show(Report(**FIGURES | {"elapsed": second}))
    assert 1440 <= stream.getvalue().count("\n") <= 1460


def test_a_pipe_gets_plain_lines_and_the_run_is_the_same(capsys):
    result = basin.minimize(sphere, [1, 1], seed=1, max_evals=60, progress=True)
    output, errors = capsys.readouterr()
    assert output == ""
    figures, verdict = errors.splitlines()[-2:]
    assert figures.startswith(f"best {result.fun:.8g}  sigma ")
    assert "evaluations 60/60" in figures
    assert verdict == f"stopped: {result.message}"
    assert_same_run(result, basin.minimize(sphere, [1, 1], seed=1, max_evals=60))


def test_the_view_is_redrawn_during_an_evaluation_and_its_thread_ends():
    display = Collector()

    class Slow:
        def cost(self, x):
            assert display.shown.wait(60)
            return sphere(x)

    executor(Slow(), [basin.MaxIter(1)], ProgressView([], display)).run()
    assert display.reports[0].best is None
    assert display.last[0].nit == 1
    assert "basin-progress" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(
    ("criteria", "seconds"),
    [
        ([], None),
        ([basin.MaxCostEvals(1100)], 10_000),
        ([basin.MaxCostEvals(1100), basin.MaxIter(60)], 5000),
        ([basin.MaxIter(60), basin.MaxTime(3000)], 2000),
    ],
)
def test_time_left_follows_the_nearest_budget_at_the_pace_since_resuming(criteria, seconds):
    problem, state = basin.Problem(Bowl()), basin.State([1.0])
    problem.prepare(1)
    state.nit, state.counts.cost, state.elapsed = 9, 90, 900.0
    view = ProgressView(criteria, Collector())
    view.start(problem, state)
    state.nit, state.counts.cost, state.elapsed = 10, 100, 1000.0
    view.observe(problem, state)
    report = view.report()
    view.finish(basin.minimize(sphere, [1.0], max_evals=1))
    assert report.rate == 0.1
    if seconds is None:
        assert report.time_left is None
    else:
        assert report.elapsed + report.time_left == pytest.approx(1000 + seconds)


def test_a_closed_pipe_does_not_end_the_run(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Closed())
    assert executor(Bowl(), [basin.MaxIter(3)], progress_observer([])).run().nit == 3


@pytest.mark.parametrize(
    ("term", "has_rich", "kind"),
    [("xterm", True, Terminal), ("dumb", True, Lines), ("xterm", False, Lines)],
)
def test_rich_is_used_where_it_can_redraw(monkeypatch, term, has_rich, kind):
    monkeypatch.setenv("TERM", term)
    monkeypatch.setattr(sys, "stderr", Tty())
    if not has_rich:
        monkeypatch.setitem(sys.modules, "rich", None)
    assert type(choose_display()) is kind


@pytest.mark.parametrize("kind", [Lines, Terminal])
def test_a_message_stays_text(monkeypatch, kind):
    monkeypatch.setenv("TERM", "xterm")
    stream = Tty()
    kind(stream).close(Report(**FIGURES), "ended by [/bold] :smile: \x1b[2J")
    assert r"ended by [/bold] :smile: \x1b[2J" in stream.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_gets_the_panel_and_piped_output_stays_in_its_pipe():
    program = """if True:
        import time, basin
        def loud(x):
            time.sleep(0.05)
            print("call")
            return x @ x
        basin.minimize(loud, [1, 1], max_evals=18, progress=True)
    """
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", program],
        env=environment(TERM="xterm", COLUMNS="120"),
        stdout=subprocess.PIPE,
        stderr=theirs,
    ) as process:
        os.close(theirs)
        drawn = b""
        try:
            while chunk := os.read(ours, 4096):
                drawn += chunk
        except OSError:  # how Linux says that the other side has closed
            pass
        os.close(ours)
        assert process.stdout.read() == b"call\n" * 18
    display = drawn.decode()
    assert re.search("best.*σ.*evaluations.*18/18.*reached the limit", display, re.DOTALL)
    assert display.rindex("\x1b[?25h") > display.rindex("\x1b[?25l"), "the cursor is left hidden"


@pytest.mark.filterwarnings("ignore:Proactor event loop")  # from pyzmq, on Windows
def test_a_notebook_gets_one_output_that_is_replaced_in_place(tmp_path):
    from jupyter_client.manager import KernelManager

    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"), ip="127.0.0.1")
    manager.start_kernel(env=environment(IPYTHONDIR=str(tmp_path)))
    client, messages = manager.blocking_client(), []
    try:
        client.start_channels()
        client.wait_for_ready(120)
        cell = """if True:
            import time, basin
            slow = lambda x: time.sleep(0.05) or x @ x
            result = basin.minimize(slow, [1, 1], max_evals=18, progress=True)
        """
        client.execute_interactive(cell, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    outputs = [m for m in messages if m["msg_type"] not in ("status", "execute_input")]
    first, *others = (message["msg_type"] for message in outputs)
    assert (first, set(others)) == ("display_data", {"update_display_data"})
    assert len(others) >= 2
    assert "stopped: reached the limit of 18" in outputs[-1]["content"]["data"]["text/plain"]


@pytest.mark.parametrize(
    ("workers", "batch_size", "is_hinted"),
    [(16, None, True), (16, "workers", False), (1, None, False)],
)
def test_it_says_when_workers_stand_idle_for_want_of_a_batch_size(
    workers, batch_size, is_hinted, capsys
):
    options = {"n_jobs": workers, "backend": "threads", "batch_size": batch_size, "max_iter": 3}
    basin.minimize(sphere, [1, 1], seed=1, progress=True, **options)
    assert ("workers stand idle: batch_size=16" in capsys.readouterr().err) is is_hinted
