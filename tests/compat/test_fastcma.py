"""Tests that take the ``fastcma`` fixture also run on the real package, where it is installed."""

import importlib.util
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import basin
from basin.compat import fastcma as ours

MODULES = ["basin.compat.fastcma", *(["fastcma"] if importlib.util.find_spec("fastcma") else [])]


@pytest.fixture(params=MODULES)
def fastcma(request):
    return importlib.import_module(request.param)


def sphere(x):
    assert type(x) is list
    return sum(v * v for v in x)


def test_test_functions(fastcma):
    functions = (fastcma.ff.sphere, fastcma.ff.elli, fastcma.ff.tablet, fastcma.ff.rosenbrock)
    assert [f([1.0, 2.0, 3.0]) for f in functions] == pytest.approx([14, 9004001, 1000013, 201])


@pytest.mark.parametrize("mode", [None, "full", "diag", "diagonal"])
def test_fmin_converges_and_reports_in_lists(fastcma, mode):
    xmin, es = fastcma.fmin(sphere, [1.0, 1.0], 0.5, verb_disp=0, covariance_mode=mode)
    assert type(xmin) is list
    assert_allclose(xmin, 0, atol=1e-4)
    assert es.stop()
    assert set(es.stop()) <= {"tolfun", "tolx"}
    assert [type(part) for part in es.result] == [list, float, int, int, int, list, list]
    xbest, fbest, evals_best, evals, iterations, *_ = es.result
    assert fbest == sphere(xbest)
    assert 0 < evals_best <= evals
    assert evals // 6 == iterations


def test_budget_and_target_are_named_in_stop(fastcma):
    assert fastcma.fmin(sphere, [1.0, 1.0], 0.5, 18, verb_disp=0)[1].stop() == {"maxfevals": 18}
    es = fastcma.fmin(sphere, [1.0, 1.0], sigma=0.5, ftarget=1e-3, verb_disp=0)[1]
    assert es.stop() == {"ftarget": 1e-3}


def test_fmin_vec_passes_lists_of_lists(fastcma):
    xmin, _ = fastcma.fmin_vec(lambda X: list(map(sphere, X)), [0.4, -0.1], 0.25, verb_disp=0)
    assert_allclose(xmin, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("constraints", "x", "value"),
    [
        ({"lower_bounds": [0.5, 0.5], "upper_bounds": [2, 2]}, [0.5, 0.5], 0.5),
        ({"lower_bounds": [0.5, -1]}, [0.5, 0], 0.25),
        ({"lower_bounds": [0.5, 0.5], "upper_bounds": [2, 2], "mirror": True}, [0.5, 0.5], 0.5),
        ({"repair": lambda x: [max(x[0], 0.5), *x[1:]]}, [0.5, 0], 0.25),
        ({"penalty": lambda x: 10 * (x[0] - 1) ** 2}, [10 / 11, 0], 10 / 11),
    ],
)
def test_fmin_constrained(fastcma, constraints, x, value):
    seed = {"seed": 1} if fastcma is ours else {}
    xmin, es = fastcma.fmin_constrained(sphere, [1.0, 1.0], 0.3, constraints, verb_disp=0, **seed)
    assert_allclose(xmin, x, atol=1e-3)
    assert es.result[1] == pytest.approx(value, abs=1e-6)


def test_reject_is_true_for_a_feasible_point():
    seen = []
    constraints = {"reject": lambda x: x[0] > 0.5, "max_resamples": 1000}
    ours.fmin_constrained(
        lambda x: seen.append(x[0]) or sphere(x), [1.0, 1.0], 0.5, constraints, 60, seed=1
    )
    assert min(seen[:60]) > 0.5


def test_a_new_strategy(fastcma):
    es = fastcma.CMAES([1.0, 2.0], 0.5, popsize=9)
    assert es.stop() == {}
    assert es.result == ([1, 2], math.inf, 0, 0, 0, [1, 2], [0.5, 0.5])
    assert np.shape(es.ask()) == (9, 2)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_ask_and_tell(fastcma, one_by_one):
    es = fastcma.CMAES([1.0, 1.0], 0.5, ftarget=1e-8)
    while not es.stop():
        if one_by_one:
            x = es.ask_one()
            es.tell_one(x=x, f=sphere(x))
        else:
            points = es.ask()
            es.tell(arx=points, fitvals=[sphere(x) for x in points])
    assert es.stop() == {"ftarget": 1e-8}
    assert es.result[1] <= 1e-8


def test_the_default_budget(fastcma):
    es = fastcma.CMAES([1.0, 1.0], 0.5)
    values = np.random.default_rng(0).random((1631, 6)).tolist()
    for row in values[:-1]:
        es.tell(es.ask(), row)
    assert "maxfevals" not in es.stop()
    es.tell(es.ask(), values[-1])
    assert es.stop()["maxfevals"] == 9786


def test_disp(fastcma, capfd):
    es = fastcma.CMAES([1.0, 1.0], 0.5)
    for _ in range(9):
        points = es.ask()
        es.tell(points, [sphere(x) for x in points])
        es.disp(4)
    header, *lines = capfd.readouterr().out.splitlines()
    assert header == "evals: ax-ratio max(std)   f-value"
    assert [int(line.split(":")[0]) for line in lines] == [6, 12, 24, 48]


def test_a_finished_strategy_can_be_asked_on(fastcma):
    _, es = fastcma.fmin(sphere, [1.0, 1.0], 0.5, 60, verb_disp=0)
    before = es.result
    for _ in range(40):
        points = es.ask()
        es.tell(points, [sphere(x) for x in points])
    assert es.result[3:5] == (before[3] + 240, before[4] + 40)
    assert es.result[1] < before[1]
    assert es.result[2] > before[3]


def test_fmin_is_basin_s_run_on_any_number_of_workers_and_quiet(capfd):
    expected = basin.minimize(lambda x: sphere(x.tolist()), [1, 1], sigma=0.5, seed=4, max_evals=50)
    for n_jobs in None, 2:
        xmin, es = ours.fmin(sphere, [1, 1], 0.5, 50, seed=4, n_jobs=n_jobs)
        assert (xmin, es.result[3]) == (expected.x.tolist(), 50)
    assert pickle.loads(pickle.dumps(es)).result == es.result
    assert capfd.readouterr() == ("", "")
    ours.fmin(sphere, [1, 1], 0.5, 60, verb_disp=5)
    assert len(capfd.readouterr().out.splitlines()) == 5


@pytest.mark.parametrize("strategy", [None, "ipop"])
def test_restarts_escape_local_minima(strategy):
    def solved(max_restarts):
        task = (basin.testfunctions.rastrigin, [3.0] * 3, 2.0, 50_000, 1e-8, strategy)
        runs = [ours.fmin_restart(*task, 0, max_restarts, seed=seed) for seed in range(20)]
        return sum("ftarget" in es.stop() for _, es in runs)

    assert solved(0) <= 4
    assert solved(None) >= 10


def test_noise_keeps_the_search_wide():
    def widest(noise):
        runs = (ours.fmin(sphere, [1, 1], 0.5, 600, noise=noise, seed=k)[1] for k in range(9))
        return np.median([max(es.result[6]) for es in runs])

    assert widest(True) > 10 * widest(False)


@pytest.mark.parametrize(("value", "key"), [(lambda x: x[0], "condition"), (lambda x: 1, "tolfun")])
def test_every_end_has_a_key(value, key):
    assert list(ours.fmin(value, [1, 1], 0.5, seed=1)[1].stop()) == [key]


def test_a_start_outside_the_bounds_is_moved_inside():
    box = {"lower_bounds": [0.5, 0.5], "upper_bounds": [2, 2]}
    assert_allclose(ours.fmin_constrained(sphere, [5, 5], 0.5, box, seed=1)[0], 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ours.fmin(sphere, [], 1), "xstart is empty"),
        (lambda: ours.fmin(sphere, [1], 1, covariance_mode="x"), "covariance_mode"),
        (lambda: ours.fmin(3, [1], 1), "objective_fct"),
        (lambda: ours.fmin_restart(sphere, [1], 1, 99, strategy="x"), "strategy"),
        (lambda: ours.fmin_constrained(sphere, [1], 1, {"lower": [0]}), "'lower_bounds'"),
        (lambda: ours.fmin_constrained(sphere, [1], 1, {"lower_bounds": [0, 0]}), "lower_bounds"),
    ],
)
def test_a_bad_argument_is_refused_by_its_own_name(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
