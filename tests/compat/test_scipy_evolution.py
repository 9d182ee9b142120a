"""The adapter's differential evolution counts and stops as SciPy's does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from basin.compat.scipy import Bounds, LinearConstraint, differential_evolution
from tests.helpers import Recorder

BOX = [(-2, 2), (-1, 3)]


def bowl(x):
    return 1 + (x[0] - 0.5) ** 2 + 3 * (x[1] - 1) ** 2


@pytest.mark.parametrize(
    ("bounds", "options", "size"),
    [
        (BOX, {"popsize": 4}, 8),
        (BOX, {"popsize": 1}, 5),
        (BOX, {"popsize": 5, "init": "sobol"}, 16),
        ([*BOX, (1, 1)], {"popsize": 6}, 12),
    ],
)
@pytest.mark.parametrize("maxiter", [0, 3])
def test_popsize_is_a_multiple_and_maxiter_counts_generations(bounds, options, size, maxiter):
    cost = Recorder(bowl)
    result = differential_evolution(cost, bounds, maxiter=maxiter, tol=0, polish=False, **options)
    assert (result.nit, result.success) == (maxiter, False)
    assert result.nfev == cost.calls == (maxiter + 1) * size
    assert result.population.shape == (size, len(bounds))
    assert_array_equal(result.population_energies, [bowl(x) for x in result.population])


@pytest.mark.parametrize(("tol", "atol"), [(0.01, 0), (0, 0.1), (1e-5, 1e-5)])
def test_it_stops_at_the_first_generation_within_the_tolerances(tol, atol):
    within = []

    def watch(intermediate_result):
        values = intermediate_result.population_energies
        within.append(values.std() <= atol + tol * abs(values.mean()))

    result = differential_evolution(bowl, BOX, tol=tol, atol=atol, rng=1, callback=watch)
    assert within == [False] * (result.nit - 1) + [True]
    again = differential_evolution(bowl, BOX, tol=tol, atol=atol, rng=1, maxiter=result.nit)
    assert result.success and again.success


def test_the_older_callback_gets_a_convergence_that_passes_one_at_the_end():
    seen = []
    differential_evolution(
        bowl, BOX, rng=1, callback=lambda x, convergence: seen.append(convergence)
    )
    assert max(seen[:-1]) < 1 <= seen[-1]


def test_the_first_population_is_init_with_x0_in_its_first_place():
    cost, init = Recorder(bowl), np.random.default_rng(0).uniform(-3, 3, (7, 2))
    differential_evolution(cost, BOX, init=init, x0=[0.25, 2], maxiter=0, polish=False)
    expected = np.vstack([[0.25, 2], np.clip(init[1:], *np.transpose(BOX))])
    assert_allclose(np.sort(cost.points, axis=0), np.sort(expected, axis=0), atol=1e-12)


def test_the_polish_counts_and_ends_inside_the_constraints():
    cost, limits = Recorder(bowl), [LinearConstraint([1, 1], ub=1), Bounds(-1, 2)]
    result = differential_evolution(cost, BOX, constraints=limits, rng=1)
    assert_allclose(result.x, [0.125, 0.875], atol=1e-6)
    assert result.x.sum() <= 1 and result.maxcv == 0
    assert result.nfev == cost.calls
    assert [part.shape for part in result.constr] == [(1,), (2,)]


def test_no_feasible_point_is_no_success():
    limit = LinearConstraint([1, 0], lb=3)
    result = differential_evolution(bowl, BOX, constraints=limit, rng=1, maxiter=5)
    assert not result.success and result.maxcv >= 1 and "MAXCV" in result.message


@pytest.mark.parametrize("source", [int, np.random.default_rng, np.random.RandomState])
def test_a_seed_of_any_kind_fixes_the_run(source):
    one, same, other = (
        differential_evolution(bowl, BOX, seed=source(seed), maxiter=1, polish=False).fun
        for seed in (0, 0, 1)
    )
    assert one == same != other


def test_vectorised_points_are_columns_and_nfev_counts_calls():
    cost = Recorder(bowl)
    options = {"rng": 1, "updating": "deferred"}
    result = differential_evolution(cost, BOX, vectorized=True, **options)
    assert {x.shape for x in cost.points} == {(2, 30), (2, 1)}
    assert result.nfev == cost.calls
    assert_array_equal(result.x, differential_evolution(bowl, BOX, **options).x)


@pytest.mark.parametrize("where", [{"n_jobs": 2}, {"workers": map}])
def test_workers_change_nothing(where):
    serial, parallel = (
        differential_evolution(np.max, BOX, rng=1, maxiter=3, **each) for each in ({}, where)
    )
    assert_array_equal(parallel.population, serial.population)


def test_a_checkpoint_goes_on_with_more_generations_and_keeps_the_polish(tmp_path):
    cost, file = Recorder(bowl), tmp_path / "search.db"
    differential_evolution(cost, BOX, rng=1, maxiter=2, checkpoint=file)
    resumed = differential_evolution(cost, BOX, checkpoint=file)
    whole = differential_evolution(bowl, BOX, rng=1)
    assert_array_equal(resumed.population, whole.population)
    calls = cost.calls
    assert differential_evolution(cost, BOX, checkpoint=file).nfev == whole.nfev
    assert cost.calls == calls


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"strategy": len}, "strategy cannot be a function"),
        ({"strategy": "best1bim"}, "Did you mean 'best1bin'"),
        ({"mutation": 2}, "mutation"),
        ({"init": np.zeros((3, 2))}, "at least 5 rows"),
        ({"x0": [9, 0]}, r"x0\[0\] is 9"),
        ({"bounds": [(0, None)]}, "finite"),
        ({"workers": 2, "n_jobs": 2}, "only one"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(given, message):
    cost = Recorder(bowl)
    with pytest.raises(ValueError, match=message):
        differential_evolution(cost, **{"bounds": BOX} | given)
    assert cost.calls == 0
