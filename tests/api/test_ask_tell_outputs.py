"""``Outputs`` may be told, with nothing declared."""

import math
import pickle

import numpy as np
import pytest

import basin
from basin import Outputs
from basin.api.methods.table import TABLE, method_name
from tests.simulations import (
    BALL,
    BOX,
    CONSTRAINED,
    LEAST,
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


def finish(search, function):
    while not search.stop():
        for x in search.ask()[::-1]:
            search.tell(x, function(x))
    return search.result


@pytest.mark.parametrize("method", CONSTRAINED)
@pytest.mark.parametrize("declared", [False, True])
def test_it_asks_for_the_points_that_minimize_evaluates(method, declared):
    options = options_for(method, max_evals=40, constraints=[PLANE] * declared)
    told, called = (Calls(simulate_ball if declared else simulate) for _ in range(2))
    result = finish(basin.AskTell(X0, **options), told)
    twin = basin.minimize(called, X0, **options)
    assert sorted(told.points) == sorted(called.points)
    assert (result.nfev, result.fun) == (twin.nfev, twin.fun)
    assert_info_is_of_x(result)


@pytest.mark.parametrize("method", TABLE)
def test_info_alone_may_be_told_to_any_method(method):
    options = options_for(method, max_evals=30, bounds=None if method == "bfgs" else BOX)
    assert_info_is_of_x(finish(basin.AskTell(X0, **options), with_info))


def test_points_that_are_out_and_failures_survive_the_first_constraints(tmp_path):
    def session(tell, **more):
        def opened():
            return basin.AskTell(X0, seed=1, checkpoint=tmp_path / f"{len(more)}.db", **more)

        with opened() as search:
            search.inject([0.5, 0.5, 0])
            jobs = [*search.ask(3), *search.ask(6)]
            for x in jobs[:2]:
                search.tell(x, math.nan)
        for x in jobs[2:]:
            with opened() as search:
                assert len(search.pending) == len(jobs) - search.result.nfev
                search.tell(x, tell(x))
        with opened() as search:
            return pickle.loads(pickle.dumps(search)).ask(), search.result

    asked, result = session(simulate)
    expected, twin = session(cost, constraints=[BALL, PLANE])
    np.testing.assert_array_equal(asked, expected)
    assert (result.nfev, result.fun) == (9, twin.fun)
    assert_info_is_of_x(result)
    stored = basin.load_run(tmp_path / "0.db")
    assert_info_is_of_x(stored.result)
    assert [each.info is None for each in stored.evaluations] == [True] * 2 + [False] * 7


def test_with_a_gradient_the_default_changes_and_stays_changed(tmp_path):
    path = tmp_path / "run.db"
    for budget in (5, 20):
        with basin.AskTell(X0, jac=gradient, max_evals=budget, checkpoint=path) as search:
            result = finish(search, simulate)
    twin = basin.minimize(simulate, X0, jac=gradient, max_evals=20)
    assert (result.nfev, result.fun) == (twin.nfev, twin.fun)
    assert basin.load_run(path).settings["method"] == method_name(None, True, True)


def test_a_point_that_the_constrained_method_would_not_have_asked_for_is_its_start():
    search = basin.AskTell(X0, method="barrier", constraints=BALL)
    (first,) = search.ask()
    assert excess(first) < 0  # the declared constraint has led it there
    calls = Calls(lambda x: Outputs(cost(x), zero=[height(x)]))
    search.tell(first, calls(first))
    result = finish(search, calls)
    assert result.fun == pytest.approx(LEAST, abs=1e-6)
    assert result.nfev == len(calls.points) == len(set(calls.points))


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian"])
def test_outputs_for_a_whole_batch_beside_told_constraints(method):
    search = basin.AskTell(X0, method=method, constraints={"type": "eq"}, seed=1)
    while not search.stop():
        X = search.ask()
        values = Outputs(cost(X.T), nonpositive=[excess(X.T)], info={"at": X})
        search.tell(X, values, constraints=height(X.T))
    assert search.result.fun == pytest.approx(LEAST, abs=1e-6)
    assert_info_is_of_x(search.result)


def test_a_refused_tell_changes_nothing():
    search = basin.AskTell(X0, method="nelder-mead")
    X = search.ask()
    with pytest.raises(ValueError, match=r"'nelder-mead' cannot use: choose .*'cma-es'"):
        search.tell(X, map(simulate, X))
    assert (search.result.nfev, len(search.pending)) == (0, len(X))

    search = basin.AskTell(X0, bounds=BOX, seed=1)
    X = search.ask()
    with pytest.raises(ValueError, match="X"):
        search.tell([9, 9, 9], simulate(X[0]))
    search.tell(X[0], simulate_ball(X[0]))
    for odd in (simulate(X[2]), 1.0):
        with pytest.raises(ValueError, match="changed between points"):
            search.tell(X[1:3], [simulate_ball(X[1]), odd])
    assert (search.result.nfev, len(search.pending)) == (1, len(X) - 1)
