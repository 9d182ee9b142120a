"""A run whose objective returns ``Outputs`` resumes bit for bit, and keeps every point's info."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import basin
from basin import Outputs
from basin.api.methods.table import method_name
from basin.checkpoint import writer
from tests.helpers import assert_same_run
from tests.programs import ROOT, run_python
from tests.simulations import (
    CONSTRAINED,
    PLANE,
    X0,
    Calls,
    assert_info_is_of_x,
    cost,
    excess,
    gradient,
    height,
    options_for,
    simulate,
    simulate_ball,
    with_info,
)

CASES = {name: (simulate, {"method": name}) for name in CONSTRAINED} | {
    "asynchronous": (simulate, {"asynchronous": True}),
    "declared too": (simulate_ball, {"constraints": PLANE}),
    "declared too, with a gradient": (simulate_ball, {"constraints": PLANE, "jac": gradient}),
    "the default with a gradient": (simulate, {"jac": gradient}),
    "jac=True": (lambda x: (simulate(x), gradient(x)), {"jac": True}),
    "info alone": (with_info, {"method": "lbfgs"}),
    "failures first": (simulate, {"on_error": "reject"}),
}
SNAPSHOTS = ["seldom", *(pytest.param(each, marks=pytest.mark.slow) for each in ("always", "lost"))]


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(writer.Writer, "sync_if_due", lambda self: None)
    return tmp_path / "run.db"


def forget(path, *records):
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany("DELETE FROM records WHERE name = ?", [(name,) for name in records])


@pytest.mark.parametrize("snapshots", SNAPSHOTS)
@pytest.mark.parametrize("name", CASES)
def test_an_interrupted_run_ends_like_an_unbroken_one(name, snapshots, path, monkeypatch):
    monkeypatch.setattr(writer.Throttle, "is_due", snapshots == "always")
    function, more = CASES[name]
    options, failing = options_for(None, max_evals=45) | more, 17 * (name == "failures first")
    unbroken = basin.minimize(Calls(function, failing), X0, history=True, **options)
    stops = {2, 4, 11, 23, unbroken.nfev - 2} & set(range(unbroken.nfev))
    calls = Calls(function, failing, stops)
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            basin.minimize(calls, X0, checkpoint=path, **options)
        forget(path, "fingerprint", *["snapshot"] * (snapshots == "lost"))
    for _ in range(2):  # the second time, it has ended already
        result = basin.minimize(calls, X0, checkpoint=path, history=True, **options)
        forget(path, "fingerprint")
        assert_same_run(result, unbroken)
        assert_info_is_of_x(result)
        assert [(e.nit, e.nfev) for e in result.history] == [
            (e.nit, e.nfev) for e in unbroken.history
        ]
        assert len(calls.points) == unbroken.nfev + len(stops)
    stored = basin.load_run(path)
    assert_info_is_of_x(stored.result)
    with_infos = [each for each in stored.evaluations if np.isfinite(each.fun)]
    assert len(with_infos) == unbroken.nfev - failing
    for each in with_infos:
        np.testing.assert_array_equal(each.info["at"], each.x)


def test_a_killed_run_has_its_info_and_batch_size_and_goes_on(path):
    program = f"""
import os, basin
from tests.simulations import *
calls = Calls(lambda x: os._exit(9) if len(calls.points) == 38 else simulate(x))
basin.minimize(calls, X0, checkpoint={str(path)!r}, **options_for(None, batch_size=4))
"""
    assert run_python("-c", program, cwd=ROOT, check=False).returncode == 9
    stored = basin.load_run(path).result
    assert (stored.reason, stored.nfev, stored.batch_size) == (None, 37, 4)
    assert stored.constraint_violation == max(excess(stored.x), abs(height(stored.x)))
    assert_info_is_of_x(stored)
    options = options_for(None, batch_size=4)
    assert_same_run(
        basin.minimize(simulate, X0, checkpoint=path, **options),
        basin.minimize(simulate, X0, **options),
    )


def test_a_reader_takes_no_infeasible_point_for_the_best_and_finds_the_latest_info(path):
    for function in (simulate, with_info):
        file, seen = path.with_name(function.__name__), []

        def reading(x, function=function, file=file, seen=seen):
            seen.append(basin.load_run(file).result)
            return function(x)

        basin.minimize(reading, X0, checkpoint=file, **options_for("cma-es", max_evals=20))
        known = [result for result in seen if np.isfinite(result.fun)]
        assert len(known) > 10
        for result in known:
            assert_info_is_of_x(result)
            assert (result.constraint_violation > 0) == (function is simulate)


def test_the_file_names_the_method_that_took_over(path):
    basin.minimize(simulate, X0, jac=gradient, max_evals=5, checkpoint=path)
    method = basin.load_run(path).settings["method"]
    assert method == method_name(None, True, True)
    assert basin.minimize(simulate, X0, jac=gradient, method=method, checkpoint=path).success


def test_an_edit_may_change_the_info_but_not_the_constraints(path):
    options = options_for("cma-es", checkpoint=path)
    basin.minimize(simulate, X0, **options | {"max_evals": 20})

    def edited(limit):
        return lambda x: Outputs(cost(x), nonpositive=[excess(x) - limit], zero=[height(x)], info=1)

    for changed in (edited(0.5), simulate_ball, cost):
        with pytest.raises(ValueError, match="different problem"):
            basin.minimize(changed, X0, **options)
    assert basin.minimize(edited(0), X0, **options).nfev == 150


def test_a_mended_objective_goes_on_after_a_wrong_number_of_constraints(path):
    calls = Calls(lambda x: 1e9 if len(calls.points) == 20 else simulate(x))
    with pytest.raises(ValueError, match="changed between points"):
        basin.minimize(calls, X0, checkpoint=path, **options_for("cma-es"))
    assert_same_run(
        basin.minimize(simulate, X0, checkpoint=path, **options_for("cma-es")),
        basin.minimize(simulate, X0, **options_for("cma-es")),
    )


@pytest.mark.parametrize("lost", [(), ("snapshot",)])
def test_a_run_that_takes_another_course_catches_up(path, lost):
    options = options_for("cma-es", asynchronous=True, backend="threads", checkpoint=path)
    calls = Calls(simulate, interruptions=[60])
    with pytest.raises(KeyboardInterrupt):
        basin.minimize(calls, X0, n_jobs=2, **options)
    before = basin.load_run(path)
    forget(path, "fingerprint", *lost)
    calls = Calls(simulate)
    result = basin.minimize(calls, X0, n_jobs=5, **options)
    assert result.nfev == 150 == len(before.costs) + len(calls.points)
    assert result.constraint_violation <= before.result.constraint_violation
    assert_info_is_of_x(result)


def test_an_executor_resumes(path):
    class Design:
        cost = staticmethod(simulate)

    def run(budget, **more):
        parts = Design(), basin.CmaEs(seed=1), basin.CmaEsState(X0)
        return basin.Executor(*parts, terminate_on=basin.MaxCostEvals(budget), **more).run()

    for budget in (3, 30, 60):
        result = run(budget, checkpoint=path)
    assert_same_run(result, run(60))
    assert_info_is_of_x(result)
