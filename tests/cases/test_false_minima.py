"""Points that look like minima from nearby, for each kind of evidence, and minima that do not."""

import itertools

import numpy as np
import pytest

import basin
from problems.everyday.problem import absolute, slopes_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

WITH_JAC = ["lbfgs+jac", "trust-region+jac"]
METHODS = ["lbfgs", "bfgs", "trust-region", "nelder-mead", "cma-es", *WITH_JAC]
each_method = pytest.mark.parametrize("method", METHODS)


def minimize(cost, x0, method, **options):
    if method in WITH_JAC:
        options["jac"] = lambda x: slopes_of(cost, x, np.ones(x.size))
    return basin.minimize(cost, x0, method=method.removesuffix("+jac"), seed=1, **options)


def misfit(model, t, truth, scatter=0.0):
    data = model(t, *truth) * (1 + scatter * np.sin(np.arange(t.size) ** 2))
    return lambda p: np.sum((model(t, *p) - data) ** 2)


@each_method
@pytest.mark.parametrize("unit", [1e-6, 1e-8])
def test_a_value_in_tiny_units_is_not_zero(method, unit):
    cost = misfit(lambda t, a, p: a * t**p, np.geomspace(1, 30, 20), [unit, 0.6])
    result = minimize(cost, [1, 1], method)
    assert not result.success or result.x[1] == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
def test_a_value_that_vanishes_with_its_variables_is_not_surveyed(method):
    def powell(x):
        squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
        return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4

    result = minimize(lambda x: powell(x.reshape(3, 4).T).sum(), [3, -1, 0, 1] * 3, method)
    assert result.success and result.fun < 1e-8 and result.nfev < 800


@each_method
def test_variables_that_switch_each_other_off_are_not_unused(method):
    def peak(t, h, m, w, c):
        return h * np.exp(-0.5 * ((t - m) / w) ** 2) + c

    cost = misfit(peak, np.linspace(9e4, 1.1e5, 30), [1, 1e5, 2e3, 3])
    result = minimize(cost, [1, 1, 1, 1], method, max_evals=3000)
    assert not result.success or result.fun < 1e-6


@each_method
def test_a_curve_that_meets_only_one_datum_is_at_no_minimum(method):
    def logistic(t, h, m, k):
        return h / (1 + np.exp(-k * (t - m)))

    cost = misfit(logistic, np.linspace(0, 3e5, 25), [3, 1.5e5, 2e-5])
    result = minimize(cost, [1, 1, 1], method, max_evals=3000)
    assert not result.success or result.fun < 1e-6


@each_method
def test_a_fit_with_a_product_of_parameters_still_succeeds(method):
    t = np.linspace(0, 2, 20)
    cost = misfit(lambda t, a, b, k: a * b * np.exp(-k * t), t, [2, 3, 1.5], scatter=0.05)
    least = basin.minimize(lambda p: cost([p[0], 1, p[1]]), [6, 1.5], method="bfgs").fun
    result = minimize(cost, [1, 2, 1], method)
    assert result.success, result.message
    assert result.fun == pytest.approx(least)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "nelder-mead"])
def test_a_curved_valley_without_an_end_is_no_minimum(method):
    t = np.linspace(0, 1, 20)
    data = 0.3 * t + 0.2 * t**3  # which bends the way that no sine does

    def cost(p):
        return 1 + np.sum((p[0] * np.sin(p[1] * t) - data) ** 2)

    assert not minimize(cost, [1, 1], method, max_evals=5000).success


def deviations(n, seed, largest):
    """A polynomial's absolute deviations, and their least sum or maximum."""
    t = np.linspace(0, 2, 10)
    terms, data = np.vander(t, n), np.exp(t) + 0.2 * np.random.default_rng(seed).normal(size=10)

    def cost(p):
        misses = absolute(terms @ p - data)
        return misses.max() if largest else misses.sum()

    # The best curve meets n of the data, or misses n + 1 alike to alternate sides.
    rows = np.column_stack([terms, np.zeros(10)]) if largest else terms
    corners = []
    for chosen in map(list, itertools.combinations(range(10), rows.shape[1])):
        system = rows[chosen]
        system[:, n:] = (-1) ** np.arange(len(chosen))[:, np.newaxis]
        corners.append(np.linalg.solve(system, data[chosen])[:n])
    return cost, min(map(cost, corners))


@pytest.mark.parametrize("method", ["lbfgs", "nelder-mead", "lbfgs+jac", "sqp", "dfo"])
@pytest.mark.parametrize("largest", [False, True], ids=["sum", "maximum"])
@pytest.mark.parametrize("n", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_minimum_at_a_kink_is_reached_and_is_a_success(method, largest, n):
    cost, least = deviations(n, n, largest)
    result = minimize(cost, np.zeros(n), method)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=1e-4)


def test_a_search_that_has_taken_over_resumes_bit_for_bit(tmp_path):
    cost, _ = deviations(2, 2, False)
    whole = minimize(cost, [0, 0], "lbfgs")
    assert "CMA-ES went on" in whole.message
    options = {"checkpoint": tmp_path / "run.db"}
    part = minimize(cost, [0, 0], "lbfgs", max_evals=whole.nfev - 60, **options)
    assert not part.success and part.state.at_kink is not None
    rest = minimize(cost, [0, 0], "lbfgs", **options)
    assert (rest.fun, rest.nfev, rest.message) == (whole.fun, whole.nfev, whole.message)


def test_a_neighbour_is_not_missed_for_a_covariance_that_has_collapsed():
    def tied(x):
        away, gap = x[:2] - [3.8, 13.1], x[2:] - [0.68, 0.61] * x[:2]
        return away @ away + 100 * gap @ gap

    problem = {"bounds": [(0, 20)] * 4, "integrality": [True, True, False, False]}
    for seed in range(20):
        assert basin.minimize(tied, [9, 20, 7, 6], seed=seed, **problem).x[:2].tolist() == [4, 13]


@pytest.mark.parametrize("method", ["lbfgs", "trust-region", "nelder-mead", "sqp", "dfo"])
def test_a_variable_that_cancels_is_unused_even_if_its_terms_leave_the_range_far_out(method):
    features = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]])

    def entropy_dual(x):
        return np.log(np.exp(features @ x).sum()) - np.array([1, 0.3, 0.5]) @ x

    result = minimize(entropy_dual, np.zeros(3), method)
    weights = np.exp(features @ result.x)
    assert result.success
    np.testing.assert_allclose(weights @ features / weights.sum(), [1, 0.3, 0.5], atol=1e-6)


@pytest.mark.parametrize("method", WITH_JAC)
def test_a_tiny_dead_variable_is_not_taken_for_a_steep_one(method):
    t = np.linspace(0, 0.1, 20)
    data = 80 * np.exp(-t / 0.03) + 20

    def both(x):
        decay = np.exp(-t / x[1])
        residual = x[0] * decay + x[2] - data
        slopes = [decay, x[0] * decay * t / x[1] ** 2, np.ones(t.size)]
        return residual @ residual, 2 * (np.array(slopes) @ residual)

    result = basin.minimize(both, [100, 1e-12, 30], jac=True, method=method.removesuffix("+jac"))
    assert not result.success or result.x[1] == pytest.approx(0.03, rel=1e-4)


def test_a_point_that_a_tolerated_violation_has_made_lower_does_not_keep_sqp_going():
    result = basin.minimize(
        lambda x: np.sum((x + 1) ** 4),
        [-5, 5],
        jac=lambda x: 4 * (x + 1) ** 3,
        constraints={"type": "ineq", "fun": lambda x: -(x[0] ** 2)},
    )
    assert result.success and result.nfev < 2000
    np.testing.assert_allclose(result.x, [0, -1], atol=0.01)


def case_of_the_benchmark(family, seed, method):
    from bench.honesty import Case, run_case

    return run_case(Case(family, seed, method), ["basin"], False)[0].verdict.value


@pytest.mark.parametrize(("seed", "method"), [(2000877, "sqp+jac"), (2001930, "bfgs")])
def test_a_kink_in_single_precision_is_not_taken_for_a_parabola(seed, method):
    assert case_of_the_benchmark("kink", seed, method) == "right"


def test_a_sparse_solution_is_surveyed_with_steps_of_the_search_and_not_of_its_tiny_start():
    assert case_of_the_benchmark("kink", 2000004, "lbfgs+jac") == "right"


def test_a_lower_end_just_outside_a_large_constraint_denies_a_success_elsewhere():
    assert case_of_the_benchmark("constrained", 2000536, "cma-es") != "false success"
