import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import basin
from basin import TerminationReason
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere


def minimize(fun, x0, **options):
    return basin.minimize(fun, x0, **{"method": "pagmo-cma-es", "seed": 1, **options})


def test_it_solves_rosenbrock_and_stops_by_pagmo_s_tests():
    result = minimize(rosenbrock, [0] * 4, bounds=[(-5, 10)] * 4)
    assert result.reason is TerminationReason.COST_TOLERANCE
    assert np.ptp(result.state.costs) < 1e-6
    finer = minimize(rosenbrock, [0] * 4, bounds=[(-5, 10)] * 4, ftol=0, xtol=1e-9)
    assert finer.reason is TerminationReason.PARAM_TOLERANCE
    assert_allclose(finer.x, 1, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "lower", "upper"),
    [
        ({"bounds": [(0, 10), (-1, 3)]}, [0, -1], [10, 3]),
        ({"sigma": [1, 3]}, [1, -1], [3, 5]),
        ({"bounds": [(0, 10), (-1, 3)], "sigma": 1.5}, [0.5, 0.5], [3.5, 3]),
        ({"bounds": [(0, 10), (1.5, None)]}, [0, 1.5], [10, 3]),
    ],
)
def test_the_first_population_fills_its_box_and_its_best_is_the_mean(options, lower, upper):
    fun = Recorder(sphere)
    state = minimize(fun, [2, 2], popsize=2000, gen=0, **options).state
    assert fun.calls == 2000
    assert_array_equal(fun.points[0], [2, 2])
    assert_allclose(np.quantile(fun.points, [0, 1], axis=0), [lower, upper], atol=0.03)
    assert_array_equal(state.param, fun.points[np.argmin(fun.values)])
    assert_allclose(state.lengths, np.subtract(upper, lower))


def test_a_corner_is_found_without_a_call_outside():
    fun = Recorder(lambda x: sphere(x - 50))
    result = minimize(fun, [0.5, 0.5, 2], bounds=[(0, 1), (0, 1), (2, 2)])
    assert_array_equal(result.x, [1, 1, 2])
    assert (np.min(fun.points, axis=0) >= [0, 0, 2]).all()
    assert (np.max(fun.points, axis=0) <= [1, 1, 2]).all()
    assert minimize(sphere, [2], bounds=[(2, 2)]).nfev == 1


def test_a_seed_fixes_the_run_however_it_is_evaluated():
    serial = minimize(sphere, np.ones(20), gen=10)
    assert (serial.nit, serial.nfev) == (10, 11 * 12)
    assert_same_run(serial, minimize(sphere, np.ones(20), gen=10, n_jobs=2, backend="threads"))
    rows = minimize(lambda X: [sphere(x) for x in X], np.ones(20), gen=10, vectorized=True)
    assert_same_run(serial, rows)


def test_it_stays_finite_past_convergence_and_stops_without_a_minimum():
    state = minimize(sphere, [1, 1], ftol=0, xtol=0, gen=3000).state
    assert np.isfinite([*state.param, state.sigma, *state.covariance.flat]).all()
    assert minimize(lambda x: x[0], [1, 1]).reason is TerminationReason.UNBOUNDED


def test_a_failed_decomposition_keeps_the_old_basis(monkeypatch):
    def fail(matrix):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", fail)
    result = minimize(sphere, [1, 1])
    assert result.success
    assert_array_equal(result.state.basis, np.eye(2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cc": 2}, "cc must be between 0 and 1"),
        ({"cmu": -0.5}, "cmu must be between 0 and 1"),
        ({"sigma0": 0}, "sigma0 must be positive"),
        ({"popsize": 4}, "popsize must be at least 5"),
        ({"gen": -1}, "gen must be at least 0"),
        ({"ftol": -1}, "ftol must be positive"),
        ({"xtol": 1, "tol_x": 1}, "give only one"),
        ({"force_bounds": False, "bounds": [(0, 2)]}, "always keeps to bounds"),
        ({"bounds": [(-1e308, 1e308)]}, "below 1e100"),
    ],
)
def test_a_bad_option_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(pytest.fail, [1], **options)
