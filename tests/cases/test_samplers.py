"""Problems on which a sampler's answer, or its verdict on it, is easily wrong."""

import time

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import basin
from tests.helpers import Recorder, sphere

SEEDS = range(10)
VARIANTS = [
    {},
    {"restarts": "ipop", "max_restarts": 1},
    {"surrogate": True},
    {"asynchronous": True},
    {"covariance": "diagonal"},
    {"method": "cma-inject"},
]


def peak_misfit(p):
    t = np.linspace(495, 505, 41)
    with np.errstate(all="ignore"):
        model = p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)
    return np.sum((model - 3 * np.exp(-0.5 * (t - 500.3) ** 2)) ** 2)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_narrow_peak_is_found_although_sigma_is_far_too_wide(options):
    for seed in range(4):
        result = basin.minimize(peak_misfit, [2.5, 500, 1.3], seed=seed, **options)
        assert result.success and result.fun < 1e-9


@pytest.mark.parametrize("method", ["cma-es", "cma-inject", "portfolio", "random-search"])
@pytest.mark.parametrize("bounds", [None, [(2.49, 3), (0, 1000), (1, 1.31)]])
def test_the_result_is_never_worse_than_the_start(method, bounds):
    start = [2.5, 500, 1.3]
    for budget in (1, 20):
        options = {"method": method, "bounds": bounds, "max_evals": budget, "seed": 1}
        assert basin.minimize(peak_misfit, start, **options).fun <= peak_misfit(start)


def test_the_start_takes_the_place_of_a_sample():
    batches = []

    def rows(points):
        batches.append(points.copy())
        return (points**2).sum(axis=1)

    basin.minimize(rows, [1, 2], popsize=16, vectorized=True, max_evals=64, seed=1)
    assert [len(batch) for batch in batches] == [16] * 4
    assert batches[0][0].tolist() == [1, 2]


def test_a_run_ends_at_the_minimum_that_it_reports():
    def g08(x):
        ripples = np.sin(2 * np.pi * x[0]) ** 3 * np.sin(2 * np.pi * x[1])
        return -ripples / (x[0] ** 3 * (x[0] + x[1]))

    region = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2], -np.inf, 0
    )
    problem = {"bounds": [(1e-5, 10)] * 2, "constraints": region}
    for seed in range(20):
        result = basin.minimize(g08, [5, 5], seed=seed, **problem)
        polished = minimize(g08, result.x, method="SLSQP", tol=1e-12, **problem)
        assert result.success and result.fun < polished.fun + 1e-8


def test_a_start_in_a_small_island_of_finite_values_is_not_lost():
    def island(x):
        return sphere(x - 100.002) if np.abs(x - 100).max() < 0.01 else np.nan

    result = basin.minimize(island, [100, 100], seed=1)
    assert result.success and result.fun < 1e-12


def test_a_value_that_does_not_repeat_ends_the_returns():
    calls = iter(range(10**6))
    result = basin.minimize(lambda x: sphere(x) if next(calls) else -1e3, [3, 3], seed=1)
    assert not result.success and "noise" in result.message
    assert result.nfev < 2000


def test_a_likelihood_in_single_precision_converges():
    data = np.random.default_rng(0).normal(3, 2, 500).astype(np.float32)

    def likelihood(p):
        mean, std = np.float32(p)
        return np.sum(np.log(std) + np.float32(0.5) * ((data - mean) / std) ** 2)

    for seed in SEEDS:
        result = basin.minimize(likelihood, [1, 1], bounds=[(None, None), (1e-3, None)], seed=seed)
        assert result.success
        np.testing.assert_allclose(result.x, [data.mean(), data.std()], atol=5e-3)


def test_values_that_level_out_at_small_noise_are_a_success_and_mere_noise_is_none():
    random = np.random.default_rng(1)
    for seed in SEEDS:
        result = basin.minimize(lambda x: sphere(x) + 1e-5 * random.normal(), [-2, 2], seed=seed)
        assert result.success and sphere(result.x) < 1e-4
        result = basin.minimize(lambda x: random.normal(), [-2, 2], seed=seed)
        assert not result.success


@pytest.mark.parametrize(
    "equality",
    [LinearConstraint([[1, 1]], 300, 300), {"type": "eq", "fun": lambda x: x[0] + x[1] - 300}],
)
def test_a_plateau_under_an_equality_is_left(equality):
    problem = {"bounds": [(0, 300)] * 2, "constraints": equality}
    for seed in SEEDS:
        result = basin.minimize(lambda x: 150 + min(x[1], 150), [0, 300], seed=seed, **problem)
        assert result.success and result.fun == pytest.approx(150, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "random-search"}, {"restarts": "bipop"}])
def test_every_point_meets_linear_equalities_and_the_bounds(options):
    matrix = np.array([[1, 1, 1, 0, 1, 0], [1, -2, 0, 0, 0, 0], [2, 2, 2, 0, 2, 0]])
    seen = Recorder(lambda x: sphere(x - [3, -1, -2, 2.2, 0, 7]))
    result = basin.minimize(
        seen,
        [1, 1, 1, 0, 0.25, 0],
        bounds=[(0, 1)] * 3 + [(0, 5), (0.25, 0.25), (None, None)],
        integrality=[0, 0, 0, 1, 0, 0],
        constraints=LinearConstraint(matrix, [1, 0, 2], [1, 0, 2]),
        max_evals=1500,
        seed=1,
        **options,
    )
    points = np.array(seen.points)
    assert np.abs(points @ matrix.T - [1, 0, 2]).max() < 1e-10
    assert points[:, :3].min() >= 0 and points[:, :3].max() <= 1
    accuracy = 0.3 if "method" in options else 1e-5
    np.testing.assert_allclose(result.x, [0.5, 0.25, 0, 2, 0.25, 7], atol=accuracy)


def test_linear_equalities_without_a_solution_in_the_bounds_are_infeasible():
    equality = LinearConstraint([[1, 1]], 3, 3)
    result = basin.minimize(sphere, [0, 0], bounds=[(0, 1)] * 2, constraints=equality, seed=1)
    assert result.reason is basin.TerminationReason.INFEASIBLE
    assert result.constraint_violation == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e10])
def test_the_unit_of_a_constraint_does_not_matter(unit):
    circle = NonlinearConstraint(lambda x: unit * (x @ x - 1), 0, 0)
    for seed in range(5):
        result = basin.minimize(
            basin.testfunctions.rosenbrock, [0.5, 0.5], constraints=circle, seed=seed
        )
        assert result.success and result.fun == pytest.approx(0.0456748087, rel=1e-3)


@pytest.mark.parametrize("stiffness", [100, 1e6])
def test_an_integer_that_is_tied_to_a_real(stiffness):
    def tied(x):
        return (x[0] - 5) ** 2 + stiffness * (x[1] - x[0]) ** 2

    problem = {"bounds": [(0, 20)] * 2, "integrality": [True, False]}
    for seed in SEEDS:
        result = basin.minimize(tied, [10, 10], seed=seed, **problem)
        assert result.success and result.x[0] == 5 and result.fun < 1e-9


def test_two_integers_that_have_to_move_together():
    def tied(k):
        return 1000 * (k[0] - k[1]) ** 2 + (k[0] - 30) ** 2

    for seed in SEEDS:
        result = basin.minimize(tied, [3, 3], integrality=True, seed=seed)
        assert result.success and result.x.tolist() == [30, 30]


@pytest.mark.parametrize("boundary", ["transform", "clip", "mirror"])
def test_integers_that_end_on_a_bound(boundary):
    problem = {"bounds": [(0, 10)] * 10, "integrality": [1] * 8 + [0] * 2, "boundary": boundary}
    for seed in range(3):
        result = basin.minimize(np.sum, [5] * 10, max_evals=10_000, seed=seed, **problem)
        assert result.success and result.fun < 1e-9


def test_a_small_lattice_under_an_equality():
    problem = {"bounds": [(0, 20)] * 4, "constraints": LinearConstraint([[3, 5, 7, 11]], 100, 100)}
    for seed in range(3):
        seen = Recorder(lambda k: k @ [4, 6, 9, 13])
        result = basin.minimize(seen, [10] * 4, integrality=True, seed=seed, **problem)
        assert result.success and result.fun == 119
        assert len(np.unique(seen.points, axis=0)) == result.nfev < 2000


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"restarts": "bipop", "max_evals": 1000},
        {"populations": 3},
        {"asynchronous": True, "n_jobs": 3, "backend": "threads"},
        {"method": "random-search"},
    ],
    ids=str,
)
def test_no_point_of_a_lattice_is_paid_for_twice(options):
    problem = {"bounds": [(0, 1)] * 3, "constraints": LinearConstraint([[1, 0, 0]], 1, 1)}
    result = basin.minimize(np.sum, [1, 1, 1], integrality=True, seed=1, **problem, **options)
    assert result.success and result.x.tolist() == [1, 0, 0] and result.nfev == 8

    asked = []

    def cost(p):
        asked.append((p["a"], p["b"]))
        return (p["a"] - 40) ** 2 + (p["b"] - 3) ** 2

    space = {
        "a": basin.Parameter(5, 1, 50, integer=True, log=True),
        "b": basin.Parameter(0, -4, 4, integer=True),
    }
    result = basin.minimize(cost, space, seed=1, **({"max_evals": 500} | options))
    assert result.params == {"a": 40, "b": 3}
    assert len(set(asked)) == len(asked)


def test_with_noise_lattice_points_are_evaluated_again():
    seen = Recorder(sphere)
    basin.minimize(seen, [1, 1], integrality=True, noise="reevaluate", max_evals=200, seed=1)
    assert len(np.unique(seen.points, axis=0)) < seen.calls


def lost_peak(p):
    t = np.linspace(100, 400, 40)
    with np.errstate(all="ignore"):
        model = p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)
    return np.sum((model - np.exp(-0.5 * ((t - 250) / 30) ** 2)) ** 2)


def test_a_plateau_on_which_the_model_misses_the_data_is_no_success():
    for seed in SEEDS:
        result = basin.minimize(lost_peak, [1, 80, 3], sigma=[0.5, 3, 1], seed=seed)
        assert result.success == (result.fun < 1e-9)


def test_a_variable_that_is_never_used_does_not_prevent_success():
    for seed in SEEDS:
        assert basin.minimize(lambda x: (x[0] - 1) ** 2 + 2, [3, 2], seed=seed).success


@pytest.mark.parametrize("integrality", [None, [True, False, False]])
@pytest.mark.parametrize("told", [lambda x: x, lambda x: x.round(12)], ids=["exact", "rounded"])
def test_ask_and_tell_gets_through_the_last_checks(integrality, told):
    search = basin.AskTell([3, 2, 1], seed=1, integrality=integrality, max_evals=20_000)
    while not search.stop():
        x = told(search.ask(1)[0])
        search.tell(x, (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 2)
    assert search.result.success


@pytest.mark.parametrize("integrality", [None, [True, False, False], True])
def test_the_last_checks_keep_a_given_popsize(integrality):
    sizes = []

    def rows(points):
        sizes.append(len(points))
        return (points[:, 0] - 1) ** 2 + (points[:, 1] - 1) ** 2 + 2

    options = {"integrality": integrality, "popsize": 8, "vectorized": True, "seed": 1}
    assert basin.minimize(rows, [3, 2, 1], **options).success
    assert set(sizes[:-1]) == {8}


def test_steps_that_degenerate_along_a_constraint_are_no_verdict():
    weights = np.array([1.0, 2, 3, 4, 5])
    budget = {"type": "eq", "fun": lambda x: x.sum() - 6}
    for seed in range(4):
        result = basin.minimize(
            lambda x: -weights @ np.log(x),
            np.ones(5),
            bounds=[(1e-3, None)] * 5,
            constraints=budget,
            seed=seed,
        )
        assert result.success
        np.testing.assert_allclose(result.x, 6 * weights / weights.sum(), rtol=1e-3)


@pytest.mark.parametrize("options", [{"method": "random-search"}, {}, {"populations": 2}], ids=str)
def test_workers_that_finish_a_lattice_in_any_order_end_the_run(options):
    delays = np.random.default_rng(0)

    def slow(x):
        time.sleep(delays.choice([0, 0.002]))
        return sphere(x - 1)

    workers = {"asynchronous": True, "n_jobs": 4, "backend": "threads"}
    for seed in range(20):
        box = {"bounds": [(0, 3)] * 2, "integrality": True}
        result = basin.minimize(slow, [0, 0], seed=seed, **box, **workers, **options)
        assert result.fun == 0 and result.nfev <= 16
