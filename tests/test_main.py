"""``python -m basin``."""

import runpy
import sqlite3
import sys
from contextlib import closing

import pytest

import basin
from basin.api.show import account_of
from tests.programs import ROOT, run_python
from tests.simulations import X0, Calls, cost, simulate


@pytest.fixture
def main(monkeypatch, capsys):
    def main(*arguments):
        monkeypatch.setattr(sys, "argv", ["basin", *map(str, arguments)])
        runpy.run_module("basin", run_name="__main__")
        return capsys.readouterr().out

    return main


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def cells_of(text):
    return {line.split("  ")[0]: line.split("  ")[-1].strip() for line in text.splitlines()}


def test_the_flags_for_the_compiler(main, capsys):
    assert main("--cflags").split()[0] == f"-I{basin.get_include()}"
    assert main("--ldflags", "--cflags").split() == (main("--cflags") + main("--ldflags")).split()
    for arguments, status in [(["--version"], 0), ([], 2), (["--cflags", "show", "run.db"], 2)]:
        with pytest.raises(SystemExit) as caught:
            main(*arguments)
        assert caught.value.code == status
    assert capsys.readouterr().out == f"{basin.__version__}\n"


def test_a_run_while_it_is_live_and_when_it_has_ended(main, path):
    live = []
    calls = Calls(lambda x: basin.Outputs(cost(x), info={"mass": x[0]}), failing=1)
    result = basin.minimize(
        calls,
        X0,
        seed=7,
        max_iter=3,
        on_error="reject",
        checkpoint=path,
        callback=lambda now: live.append((now, cells_of(account_of(path)))),
    )
    for now, cells in live:
        assert (cells["status"], cells["evaluations"]) == ("running", str(now.nfev))
        assert float(cells["fun"]) == pytest.approx(now.fun)
    before = path.read_bytes()
    cells = cells_of(main("show", path))
    assert cells["status"] == f"ended without success: {result.message}"
    assert (cells["method"], cells["seed"], cells["iterations"]) == ("cma-es", "7", "3")
    assert float(cells["x[0]"]) == pytest.approx(float(cells["mass"])) == result.x[0]
    assert cells["1 by exception"] == "RuntimeError: the mesh is broken"
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


def test_a_killed_run_with_hostile_text_on_an_ascii_terminal(path):
    program = f"""
import os, basin
calls = []
def f(p):
    calls.append(p)
    if len(calls) == 1: raise ValueError("a\\x1b]0;title\\x07\\nstatus  success")
    if len(calls) == 10: os._exit(9)
    return basin.Outputs(1.0, info={{"\\x1b[2J": "\\x9b1m"}})
basin.minimize(f, {{"µ\\x1b[31m": 1.0}}, on_error="reject", checkpoint={str(path)!r})
"""
    assert run_python("-c", program, cwd=ROOT, check=False).returncode == 9
    text = run_python("-m", "basin", "show", path, cwd=ROOT, PYTHONIOENCODING="ascii").stdout
    cells = cells_of(text)
    assert cells["status"].startswith("killed")
    assert (cells["evaluations"], cells[r"\x1b[2J"]) == ("9", r"\x9b1m")
    assert r"\xb5\x1b[31m" in cells
    assert text.replace("\n", "").isprintable()


def test_an_ask_tell_and_a_fit(main, path):
    with basin.AskTell(X0, checkpoint=path) as search:
        points = search.ask(5)
        assert "no finite value yet" in main("show", path)
        search.tell(points[0], simulate(points[0]))
        assert cells_of(main("show", path))["status"].endswith("open in a process")
    cells = cells_of(main("show", path))
    assert (cells["status"], cells["points out"]) == ("an AskTell that has not ended", "4")
    assert float(cells["constraint violation"]) > 0
    path.unlink()
    fit = basin.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [1, 2, 4], checkpoint=path)
    (row,) = [line.split() for line in main("show", path).splitlines() if "slope" in line]
    assert list(map(float, row[1:3])) == pytest.approx([17 / 14, fit.stderr[0]], rel=1e-3)


def test_the_minima_of_many_starts(main, path):
    options = {"bounds": ([-2], [2]), "starts": 8, "seed": 1, "checkpoint": path}
    fit = basin.least_squares(lambda x: [x[0] ** 2 - 1, (x[0] - 1) / 10], **options)
    head, *ends = [line.split() for line in main("show", path).split("\n\n")[-1].splitlines()]
    assert head == ["cost", "starts", "x[0]"]
    assert [int(end[1]) for end in ends] == [each.count for each in fit.minima]
    assert [float(end[2]) for end in ends] == pytest.approx([1, -1], abs=0.05)


def make_another_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE customers (name)")


def make_a_cut_file(path):
    basin.minimize(cost, X0, max_evals=5, checkpoint=path)
    path.write_bytes(path.read_bytes()[:9000])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "there is no checkpoint"),
        (lambda path: path.mkdir(), "must be the path of a file"),
        (lambda path: path.touch(), "holds no run"),
        (lambda path: path.write_text("x,y\n1,2\n", "utf-16"), "not a basin checkpoint"),
        (make_another_database, "not a basin checkpoint"),
        (make_a_cut_file, "damaged"),
    ],
)
def test_a_bad_file_gets_one_line(main, path, make, message):
    make(path)
    with pytest.raises(SystemExit, match=message) as caught:
        main("show", path)
    assert str(path) in caught.value.code
    assert caught.value.code.isprintable()


def test_a_plot(main, path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    basin.minimize(cost, X0, method="nelder-mead", max_evals=20, checkpoint=path)
    main("show", path, "--plot", picture := path.with_name("picture"))
    assert picture.read_bytes().startswith(b"\x89PNG")
    for bad, message in [(path, "overwrite"), (path.with_suffix(".doc"), "not supported")]:
        with pytest.raises(SystemExit, match=message):
            main("show", path, "--plot", bad)
    pyplot.close("all")
