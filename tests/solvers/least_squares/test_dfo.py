"""The fit on interpolated residuals, and the default fit's turn to it under noise."""

import zlib

import numpy as np
import pytest
from scipy import optimize

import basin
from problems import mgh
from tests.helpers import Recorder, assert_same_run

T = np.linspace(0, 3, 30)
SCATTER = 0.02 * np.random.default_rng(0).normal(size=30)
INTERPOLATING = pytest.mark.parametrize("method", [None, "dfo"])


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = decay(T, 3, 2, 1) + SCATTER
BEST, COVARIANCE = optimize.curve_fit(decay, T, Y, [3, 2, 1], xtol=1e-14, ftol=1e-14)
STDERR = np.sqrt(COVARIANCE.diagonal())


def misfit(p):
    return decay(T, *p) - Y


def jitter(x, size):
    """Uniform noise that is a hash of the point, as an adaptive integrator's is."""
    return np.random.default_rng(zlib.crc32(np.asarray(x).tobytes())).uniform(-1, 1, size)


def noisy_misfit(p, level=1e-4):
    return decay(T, *p) * (1 + level * jitter(p, 30)) - Y


def classic(name):
    return next(each for each in mgh.PROBLEMS if each.name == name)


def evaluations_to_solve(problem, method, level):
    """By the test of Moré and Wild at τ = 1e-3, in units of n + 1."""

    def noisy(x):
        residual = problem.residual(x)
        return residual * (1 + level * jitter(x, residual.size))

    calls, least, size = Recorder(noisy), problem.minima[0], problem.x0.size + 1
    basin.least_squares(calls, problem.x0, method=method, max_evals=10 * size)
    costs = np.array([problem.cost(x) for x in calls.points])
    return (1 + np.flatnonzero(costs <= least + 1e-3 * (costs[0] - least)).min(initial=999)) / size


@pytest.mark.parametrize(
    ("method", "level"), [("dfo", 0), ("dfo", 1e-3), (None, 1e-6), (None, 1e-3)]
)
@pytest.mark.parametrize("name", ["beale", "gaussian", "powell_singular", "osborne_1", "penalty_1"])
def test_it_needs_few_evaluations_without_being_told_the_noise(name, method, level):
    assert evaluations_to_solve(classic(name), method, level) <= 6


def test_an_iteration_takes_one_evaluation():
    problem = classic("extended_rosenbrock")
    result = basin.least_squares(problem.residual, problem.x0, method="dfo", max_iter=20)
    assert result.nfev <= 1 + problem.x0.size + 19 + 2  # and two to check for noise


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e6, 1e-6, 1e-3])])
def test_its_errors_are_those_of_the_jacobian(units):
    result = basin.least_squares(lambda p: 1e-9 * misfit(p / units), units, method="dfo")
    assert (result.success, result.rank) == (True, 3)
    assert result.nfev < 60
    np.testing.assert_allclose(result.x / units, BEST, rtol=1e-7)
    np.testing.assert_allclose(result.covariance / np.outer(units, units), COVARIANCE, rtol=1e-5)


@pytest.mark.parametrize("method", [None, "dfo", "lm"])
@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
@pytest.mark.parametrize("x0", [[2, 1.5, 0.7], [1, 1, 0]])
def test_and_so_they_are_under_noise(method, level, x0):
    result = basin.least_squares(noisy_misfit, x0, args=(level,), method=method)
    assert (result.success, result.rank) == (True, 3)
    assert (np.abs(result.x - BEST) < 0.7 * STDERR).all()
    np.testing.assert_allclose(result.stderr, STDERR, rtol=0.05)
    assert result.nfev < 200 or method == "lm"


@INTERPOLATING
def test_values_with_four_decimals(method):
    result = basin.least_squares(lambda p: decay(T, *p).round(4) - Y, [1, 1, 2], method=method)
    assert result.success
    assert (np.abs(result.x - BEST) < 0.2 * STDERR).all()
    np.testing.assert_allclose(result.stderr, STDERR, rtol=0.05)


@pytest.mark.parametrize("name", ["rosenbrock", "helical_valley", "box_3d", "osborne_1", "wood"])
def test_the_default_is_levenberg_marquardt_on_exact_residuals(name):
    problem = classic(name)
    runs = [basin.least_squares(problem.residual, problem.x0, method=m) for m in (None, "lm")]
    assert_same_run(*runs)


def test_the_default_interpolates_at_once_if_it_is_told_of_noise():
    calls = Recorder(noisy_misfit)
    assert basin.least_squares(calls, [2, 1.5, 0.7], precision=1e-4).success
    np.testing.assert_allclose(calls.points[1], [2.2, 1.5, 0.7])


@INTERPOLATING
@pytest.mark.parametrize("level", [0, 1e-4])
@pytest.mark.parametrize("batch_size", [1, 8])
def test_bounds_and_a_fixed_parameter(method, level, batch_size):
    calls, box = Recorder(noisy_misfit), np.array([[0, 0, 0.9], [9, 1.5, 0.9]])
    options = {"method": method, "args": (level,), "batch_size": batch_size}
    result = basin.least_squares(calls, [0, 1, 0.9], bounds=tuple(box), **options)
    shape = np.exp(-1.5 * T)
    assert result.success
    np.testing.assert_allclose(result.x, [shape @ (Y - 0.9) / (shape @ shape), 1.5, 0.9], rtol=2e-3)
    assert result.stderr[2] == 0
    assert ((box[0] <= calls.points) & (calls.points <= box[1])).all()


def test_a_box_that_is_hardly_wider_than_rounding():
    calls = Recorder(lambda x: x - 2)
    result = basin.least_squares(calls, [1, 1], bounds=([1, 0], [1 + 1e-10, 5]), method="dfo")
    assert result.success
    assert result.x.tolist() == [1 + 1e-10, pytest.approx(2)]
    assert 1 <= min(x[0] for x in calls.points) <= max(x[0] for x in calls.points) <= 1 + 1e-10


def test_named_parameters_on_a_log_scale_with_missing_data():
    p0 = {
        "a": basin.Parameter(100, log=True),
        "k": basin.Parameter(0.3, 1e-3, 50, log=True),
        "c": 0,
    }
    t, y = np.r_[T, 4], np.r_[Y, np.nan]
    result = basin.curve_fit(decay, t, y, p0, nan_policy="omit", method="dfo")
    np.testing.assert_allclose(list(result.params.values()), BEST, rtol=1e-7)
    np.testing.assert_allclose(result.stderr, STDERR, rtol=1e-5)


@pytest.mark.parametrize("batch_size", [1, 5])
def test_residuals_that_are_nan_at_the_start_are_omitted(batch_size):
    options = {"nan_policy": "omit", "method": "dfo", "batch_size": batch_size}
    result = basin.least_squares(lambda p: np.r_[np.nan, misfit(p)], [1, 1, 1], **options)
    np.testing.assert_allclose(result.x, BEST, rtol=1e-7)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
@pytest.mark.parametrize("level", [0, 1e-5])
def test_robust_losses(loss, level):
    outliers, options = np.where(np.arange(30) % 9 == 4, 2.0, 0), {"loss": loss, "f_scale": 0.03}
    result = basin.least_squares(
        lambda p: noisy_misfit(p, level) - outliers, [2, 1.5, 0.7], method="dfo", **options
    )
    best = optimize.least_squares(lambda p: misfit(p) - outliers, BEST, ftol=1e-14, **options)
    assert result.success
    np.testing.assert_allclose(result.x, best.x, rtol=1e-5 + 100 * level)


@INTERPOLATING
@pytest.mark.parametrize("level", [0, 1e-4])
def test_rejected_points(method, level):
    def fragile(p):
        if p[0] > 4 or jitter(p[::-1], 1) > 0.7:
            return np.full(30, np.nan)
        return noisy_misfit(p, level)

    result = basin.least_squares(fragile, [3.9, 1, 0.5], method=method)
    assert (np.abs(result.x - BEST) < 0.3 * STDERR).all()


def test_a_start_without_a_value_or_a_neighbour():
    result = basin.least_squares(lambda x: x * np.nan, [1, 2], method="dfo")
    assert (result.reason.name, result.nfev) == ("NO_FINITE_VALUE", 1)
    result = basin.least_squares(lambda x: x if x[1] == 2 else x * np.nan, [1, 2], method="dfo")
    assert not result.success
    assert "variable 1 is not finite" in result.message


@pytest.mark.parametrize("level", [0, 1e-3])
def test_fewer_residuals_than_parameters(level):
    def exact(x):
        return np.array([x @ x - 4, x[0] * x[1] - x[4]])

    result = basin.least_squares(
        lambda x: exact(x) * (1 + level * jitter(x, 2)), np.arange(1.0, 7), method="dfo"
    )
    assert (result.success, result.rank) == (True, 2)
    np.testing.assert_allclose(exact(result.x), 0, atol=1e-10)


@INTERPOLATING
@pytest.mark.parametrize("model", [lambda a, b: a + b, lambda a, b: a * b])
def test_noise_does_not_feign_a_rank(method, model):
    y = 2.7 * T + SCATTER
    result = basin.least_squares(
        lambda p: model(*p) * T * (1 + 1e-6 * jitter(p, 30)) - y, [1, 1.5], method=method
    )
    assert (result.success, result.rank) == (True, 1)
    assert "do not determine" in result.message


@INTERPOLATING
def test_nor_does_it_make_a_valley_without_end_a_success(method):
    y = 3 - 2 * T + 0.1 * (T - 1.5) ** 3
    result = basin.least_squares(
        lambda p: decay(T, *p) * (1 + 1e-5 * jitter(p, 30)) - y, [1, 1, 1], method=method
    )
    assert not result.success


@INTERPOLATING
@pytest.mark.parametrize("batch_size", [1, 4])
def test_a_budget_may_end_anywhere(method, batch_size):
    for budget in [*range(1, 30), *range(30, 120, 7)]:
        calls = Recorder(noisy_misfit)
        options = {"method": method, "batch_size": batch_size, "max_evals": budget}
        result = basin.least_squares(calls, [1, 1, 0], **options)
        assert result.nfev == calls.calls <= budget
        np.testing.assert_array_equal(result.residuals, noisy_misfit(result.x))
        assert result.fun == pytest.approx(0.5 * result.residuals @ result.residuals)


@INTERPOLATING
@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("limit", ["max_evals", "max_iter"])
def test_it_resumes_bit_for_bit(method, batch_size, limit, tmp_path):
    options = {"method": method, "batch_size": batch_size}
    whole, calls = basin.least_squares(noisy_misfit, [1, 1, 0], **options), Recorder(noisy_misfit)

    def counted(p):
        return calls(p)

    for count in (2, 9, 14, 33, None):
        options |= {limit: count, "checkpoint": tmp_path / "run.db"}
        result = basin.least_squares(counted, [1, 1, 0], **options)
    assert_same_run(result, whole)
    assert calls.calls == whole.nfev


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": lambda x: np.eye(2)}, "does not use jac"),
        ({"jac": True}, "does not use jac"),
        ({"jac_sparsity": np.eye(2)}, "cannot use jac_sparsity"),
        ({"tol_fn": 1e-3}, "tol_fun"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, message):
    calls = Recorder(lambda x: x)
    with pytest.raises((ValueError, TypeError), match=message):
        basin.least_squares(calls, [1, 2], method="dfo", **options)
    assert calls.calls == 0
