"""A stored run, as arrays, as a list and as a DataFrame."""

import dataclasses
import pickle
import sys

import numpy as np
import pytest

import basin
from basin import Outputs, Parameter
from tests.simulations import BALL, PLANE, X0, Calls, cost, excess, gradient, height, simulate_ball


@pytest.fixture
def stored(tmp_path):
    def stored(function, x0=X0, solve=basin.minimize, **options):
        path = tmp_path / "run.db"
        solve(function, x0, checkpoint=path, **{"max_evals": 25, "seed": 1, **options})
        run = basin.load_run(path)
        path.unlink()  # what is decoded later must not need it
        return run

    return stored


@pytest.fixture
def pandas():
    return pytest.importorskip("pandas")


def test_the_columns_agree_with_the_list_which_stays_a_list(stored):
    calls = Calls(cost, failing=3)
    run = stored(calls, on_error="reject")
    points, costs, copied = run.points, run.costs, pickle.loads(pickle.dumps(run))
    assert "of 25 evaluations" in repr(run)
    assert [x.tobytes() for x in points] == calls.points
    np.testing.assert_array_equal(costs, [np.nan, np.nan, np.inf, *map(cost, points[3:])])
    assert type(run.evaluations) is list
    assert run.evaluations is run.evaluations
    assert run.result is run.result
    np.testing.assert_array_equal([each.fun for each in copied.evaluations], costs)
    del run.evaluations[5:]
    np.testing.assert_array_equal(run.points, points[:5])
    np.testing.assert_array_equal(dataclasses.replace(run, settings={}).costs, costs[:5])
    assert not hasattr(run, "evaluation")


def test_a_frame_has_the_parameters_values_constraints_info_and_failures(stored, pandas):
    def design(p):
        if p["stages"] == 4:
            raise RuntimeError("no mesh")
        info = {"mass": p["rate"] * 2, "trace": np.arange(3), "mode": "a"}
        if p["stages"] > 4:
            info |= {"cells": 2**60 + p["stages"], "fine": True}
        return Outputs(p["rate"], nonpositive=[1 - p["rate"], -1], zero=p["stages"] - 5, info=info)

    space = {"rate": Parameter(2, 0.1, 9, log=True), "stages": Parameter(4, 1, 7, integer=True)}
    run = stored(design, space, on_error="reject")
    frame = run.to_frame()
    assert list(frame) == [
        *["rate", "stages", "fun", "constraint_violation"],
        *["nonpositive[0]", "nonpositive[1]", "zero[0]"],
        *["mass", "trace", "mode", "cells", "fine", "failure", "failure_message"],
    ]
    np.testing.assert_array_equal(frame[["rate", "stages"]], run.points)
    assert frame["stages"].dtype == np.int64
    failed, good, large = (frame.query(f"stages {test} 4") for test in ("==", "!=", ">"))
    assert min(len(failed), len(large), len(good) - len(large)) > 0
    assert set(failed["failure"] + failed["failure_message"]) == {"exceptionRuntimeError: no mesh"}
    assert failed[["fun", "constraint_violation", "mass"]].isna().all(axis=None)
    assert good["failure"].isna().all()
    worst = np.maximum(1 - good["rate"], abs(good["stages"] - 5))
    assert (good["constraint_violation"] == worst).all()
    assert (good["mass"] == 2 * good["fun"]).all()
    assert (large["cells"] - 2**60).tolist() == large["stages"].tolist()
    assert good["trace"].iloc[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("jac", [None, gradient])
@pytest.mark.parametrize(("function", "declared"), [(cost, [BALL, PLANE]), (simulate_ball, PLANE)])
def test_the_violation_includes_declared_constraints(stored, pandas, function, declared, jac):
    frame = stored(function, constraints=declared, jac=jac).to_frame()
    known = frame.dropna(subset="constraint_violation")
    assert len(known) > len(frame) / 2
    points = known[["x[0]", "x[1]", "x[2]"]].to_numpy().T
    worst = np.maximum(excess(points), abs(height(points)))
    np.testing.assert_allclose(known["constraint_violation"], worst, atol=1e-15)


def test_colliding_names_lose_nothing(stored, pandas):
    space = {name: Parameter(i, fixed=True) for i, name in enumerate(["fun", "params.fun", "a"])}
    names = ["a", "info.a", "fun", "failure", "params.params.fun", 1, "1"]
    info = {name: 10 + i for i, name in enumerate(names)}
    frame = stored(lambda p: Outputs(-1, info=info), space).to_frame()
    assert frame.drop(columns=["failure", "failure_message"]).to_dict("records") == [
        {"params.params.params.fun": 0, "params.fun": 1, "a": 2, "fun": -1}
        | {"constraint_violation": 0, "info.info.a": 10, "info.a": 11, "info.fun": 12}
        | {"info.failure": 13, "params.params.fun": 14, 1: 15, "1": 16}
    ]


def test_frames_of_a_fit_of_bare_info_and_of_no_evaluations(stored, pandas, tmp_path):
    frame = stored(lambda x: x - 1, solve=basin.least_squares).to_frame()
    assert (frame["fun"][0], frame["constraint_violation"].max()) == (1.5, 0)
    assert stored(lambda x: Outputs(1, info=[1, 2])).to_frame()["info"][0] == [1, 2]
    basin.AskTell({"a": 1.0}, checkpoint=tmp_path / "new.db").close()
    assert basin.load_run(tmp_path / "new.db").to_frame().shape == (0, 5)


def test_without_pandas_it_says_what_to_install(stored, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pandas"):
        stored(cost).to_frame()
