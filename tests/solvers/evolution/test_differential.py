"""Differential evolution. What every method promises is in ``tests/test_contracts.py``."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from basin import TerminationReason as Reason
from basin.checkpoint import writer
from problems.hock_schittkowski import PROBLEMS
from tests.helpers import Recorder, rosenbrock, sphere

METHOD = {"method": "differential-evolution", "seed": 1}
BOX = [(-5, 5)] * 3


def evolve(fun, x0=(3, 3, 3), **options):
    return basin.minimize(fun, x0, **METHOD | options)


def rastrigin(points):
    return (points**2 + 10 - 10 * np.cos(2 * np.pi * points)).sum(axis=-1)


def generations(x0=(3, 3, 3), **options):
    """The batches of a run on Rastrigin's function that no tolerance ends."""
    batches = []

    def rows(points):
        batches.append(points.copy())
        return rastrigin(points)

    evolve(rows, x0, vectorized=True, **{"tol_x": 0, "tol_fun": 0} | options)
    return batches


def test_it_finds_the_lowest_of_many_minima():
    options = {"bounds": [(-4, 6)] * 3, "max_evals": 6000, "vectorized": True}
    values = [evolve(rastrigin, seed=seed, **options).fun for seed in range(3)]
    assert np.median(values) < 1e-9  # of 1,000 minima, the next best has 0.99


@pytest.mark.parametrize("x0", [[0, 0], [1, -7]])
def test_the_first_generation_is_the_start_and_a_design_over_the_whole_box(x0):
    (first,) = generations(x0, bounds=[(0, 1), (-10, 10)], popsize=200, max_iter=1)
    assert first[0].tolist() == x0
    for column, limits in zip(first.T, [(0, 1), (-10, 10)], strict=True):
        assert np.histogram(column, 10, limits)[0].min() >= 15


def test_sigma_spreads_the_first_generation_and_a_bound_shifts_it():
    bounds = [(None, None), (0, None), (-100, 100)]
    (first,) = generations([10, 0, 50], bounds=bounds, sigma=1, popsize=400, max_iter=1)
    np.testing.assert_allclose(first.min(axis=0), [8, 0, 48], atol=0.25)
    np.testing.assert_allclose(first.max(axis=0), [12, 4, 52], atol=0.25)


def test_a_minimum_far_outside_the_first_generation_is_found():
    result = evolve(lambda x: sphere(x - [1e4, -300]), [1, 1])
    assert result.success
    np.testing.assert_allclose(result.x, [1e4, -300], atol=1e-4)


@pytest.mark.parametrize("budget", [{"max_evals": 1500}, {"max_iter": 40}], ids=str)
def test_the_population_shrinks_with_the_budget(budget):
    sizes = list(map(len, generations(bounds=BOX, popsize=50, **budget)))
    assert sizes[0] == 50 and sizes[-2] <= 6
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize("options", [{}, {"popsize": 21}, {"populations": 2}], ids=str)
def test_generations_fill_their_rounds(options):
    sizes = [len(rows) for rows in generations(bounds=BOX, max_evals=1600, batch_size=8, **options)]
    assert {size % 8 for size in sizes} == {0} and sizes[-1] == 8 < sizes[0]


def test_under_a_time_limit_the_population_follows_the_pace(monkeypatch):
    clock = Recorder(rastrigin)
    monkeypatch.setattr("basin.framework.executor.perf_counter", lambda: float(clock.calls))
    largest = []
    for seconds in (200, 5000):
        history = evolve(clock, bounds=BOX, max_time=seconds, history=True, tol_fun=0).history
        sizes = [entry.details["popsize"] for entry in history]
        largest.append(max(sizes))
        assert sizes[-1] <= 5 or history[-1].fun == 0
    assert largest[1] > 2 * largest[0]


def test_injected_points_are_the_first_members():
    given = np.random.default_rng(0).uniform(-3, 3, (12, 3))
    search = basin.AskTell(given[0], bounds=BOX, popsize=12, **METHOD)
    for x in given[1:]:
        search.inject(x)
    points = search.ask()
    search.tell(points, rastrigin(points))
    order = np.argsort(rastrigin(given))
    assert search.state.population.tolist() == given[order].tolist()
    assert search.state.population_costs.tolist() == rastrigin(given)[order].tolist()


def test_no_member_ever_gets_worse():
    seen = []
    evolve(rastrigin, max_iter=30, callback=lambda p: seen.append(p.state.population_costs))
    assert all((new <= old[: new.size]).all() for old, new in itertools.pairwise(seen))


def test_named_parameters_on_a_log_scale():
    space = {
        "rate": basin.Parameter(0.5, 1e-9, 1, log=True),
        "stages": basin.Parameter(3, 1, 20, integer=True),
    }
    result = evolve(lambda p: math.log(p["rate"] / 3e-7) ** 2 + (p["stages"] - 7) ** 2, space)
    assert result.success and result.params == {"rate": pytest.approx(3e-7, 1e-4), "stages": 7}
    np.testing.assert_allclose(result.state.population[0], result.x, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"asynchronous": True, "n_jobs": 3, "backend": "threads"},
        {"restarts": "bipop", "max_restarts": 2},
        {"boundary": "clip"},
        {"boundary": "mirror"},
        {"popsize": 12},
        {"feasible": lambda x: x[0] < 4, "repair": lambda x: np.minimum(x, 4.5)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_shared_options(options):
    result = evolve(lambda x: sphere(x - [1, -9]), [3, 3], bounds=BOX[:2], **options)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -5], atol=1e-4)


def test_restarts_spend_the_budget():
    result = evolve(sphere, [3], bounds=BOX[:1], restarts="ipop", popsize=8, max_evals=2500)
    assert result.nfev == 2500 and result.state.sampler.begun > 2


def test_ask_and_tell_is_the_same_run_and_can_be_copied():
    options = {"bounds": BOX, "max_evals": 300, "batch_size": 4}
    search = basin.AskTell([3, 3, 3], **METHOD, **options)
    while not search.stop():
        points = search.ask()
        search = pickle.loads(pickle.dumps(search))
        search.tell(points[::-1], [rosenbrock(x) for x in points[::-1]])
    assert search.result.x.tolist() == evolve(rosenbrock, **options).x.tolist()


def test_values_may_come_back_late_and_in_any_order():
    search, random = basin.AskTell([3, 3], max_evals=1500, **METHOD), np.random.default_rng(0)
    out = list(search.ask(40))
    while not search.stop():
        x = out.pop(random.integers(len(out)))
        search.tell(x, sphere(x))
        out.extend(search.ask(1))
    assert search.result.fun < 1e-6


@pytest.mark.parametrize("has_snapshots", [True, False])
@pytest.mark.parametrize(
    "constraints", [(), NonlinearConstraint(sphere, 0, 9)], ids=["free", "ball"]
)
def test_a_larger_budget_brings_a_larger_population(
    has_snapshots, constraints, tmp_path, monkeypatch
):
    monkeypatch.setattr(writer.Throttle, "is_due", has_snapshots)
    monkeypatch.setattr(writer.Writer, "sync_if_due", lambda self: None)
    fun = Recorder(rosenbrock)
    options = {"bounds": BOX[:2], "constraints": constraints, "checkpoint": tmp_path / "run"}
    first = evolve(fun, [2, 2], max_evals=100, **options)
    monkeypatch.setattr(writer.Throttle, "is_due", False)
    second = evolve(fun, [2, 2], max_evals=1000, history=True, **options)
    assert max(entry.details["popsize"] for entry in second.history[first.nit :]) > 20
    assert second.fun < min(first.fun, 1e-2) and fun.calls <= second.nfev <= 1000


@pytest.mark.parametrize("number", [11, pytest.param(40, marks=pytest.mark.slow)])
def test_curved_constraints(number):
    """The cost of the second falls faster than the square of its violation rises."""
    (problem,) = (each for each in PROBLEMS if each.number == number)
    result = basin.minimize(**problem.arguments(False), **METHOD)
    assert result.success and problem.is_solved(result.x)


@pytest.mark.parametrize(
    "constraints", [(), LinearConstraint(np.ones(4), ub=100)], ids=["free", "plane"]
)
def test_a_population_that_collapses_on_a_slope_is_no_success(constraints):
    for seed in range(2):
        options = {"popsize": 4, "max_evals": 1000, "constraints": constraints, "seed": seed}
        result = evolve(rosenbrock, [-1, 2, 0, 3], **options)
        assert not result.success or result.fun < 1e-6


def test_tiny_values_are_not_taken_for_convergence():
    result = evolve(lambda x: 1e-14 * sphere(x - 1) + max(x[0] - 3, 0), [3, 3])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-3)


def test_a_start_in_a_small_island_of_finite_values_is_not_lost():
    result = evolve(
        lambda x: sphere(x - 100.002) if abs(x - 100).max() < 0.01 else np.nan, [100] * 2
    )
    assert result.success and result.fun < 1e-12


def test_small_noise_is_a_success_and_mere_noise_is_none():
    random = np.random.default_rng(1)
    result = evolve(lambda x: sphere(x) + 1e-5 * random.normal(), [-2, 2])
    assert result.success and sphere(result.x) < 1e-4
    result = evolve(lambda x: random.normal(), [-2, 2])
    assert result.reason is Reason.NO_IMPROVEMENT and "method='cma-es' with noise" in result.message


def test_an_integer_that_is_tied_to_a_real():
    problem = {"bounds": [(0, 20)] * 2, "integrality": [True, False]}
    result = evolve(lambda x: (x[0] - 5) ** 2 + 1e6 * (x[1] - x[0]) ** 2, [10, 10], **problem)
    assert result.success and result.x[0] == 5 and result.fun < 1e-9


def test_integers_that_end_on_a_bound():
    problem = {"bounds": [(0, 10)] * 10, "integrality": [1] * 8 + [0] * 2, "max_evals": 10_000}
    assert evolve(np.sum, [5] * 10, **problem).fun < 1e-9


def test_no_point_of_a_lattice_is_paid_for_twice():
    problem = {"bounds": [(0, 20)] * 4, "constraints": LinearConstraint([[3, 5, 7, 11]], 100, 100)}
    seen = Recorder(lambda k: k @ [4, 6, 9, 13])
    result = evolve(seen, [10] * 4, integrality=True, **problem)
    assert result.success and result.fun == 119
    assert len(np.unique(seen.points, axis=0)) == result.nfev


def test_a_plateau_under_an_equality_is_left():
    problem = {"bounds": [(0, 300)] * 2, "constraints": LinearConstraint([[1, 1]], 300, 300)}
    result = evolve(lambda x: 150 + min(x[1], 150), [0, 300], **problem)
    assert result.success and result.fun == pytest.approx(150, abs=1e-6)


def test_a_narrow_peak_is_found_although_sigma_is_far_too_wide():
    t = np.linspace(495, 505, 41)

    def misfit(p):
        model = p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)
        return np.sum((model - 3 * np.exp(-0.5 * (t - 500.3) ** 2)) ** 2)

    result = evolve(misfit, [2.5, 500, 1.3])
    assert result.success and result.fun < 1e-9
