"""Levenberg-Marquardt and Trf on the inputs that break fitters."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse

import basin
from basin import TerminationReason
from problems import mgh
from tests.helpers import Recorder, assert_same_run

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=T.size)
METHODS = pytest.mark.parametrize("method", ["lm", "trf"])


def decay(p):
    return p[0] * np.exp(-p[1] * T) - 2 * np.exp(-0.7 * T) + 0.01 * NOISE


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


BEST = optimize.leastsq(decay, [2, 0.7], Dfun=decay_jacobian, ftol=1e-15, xtol=1e-15)[0]


def bounded(residual, x0, lower, upper, **options):
    calls = Recorder(residual)
    result = basin.least_squares(calls, x0, bounds=(lower, upper), **options)
    assert np.all((np.array(calls.points) >= lower) & (np.array(calls.points) <= upper))
    assert result.success
    return result


@pytest.mark.parametrize(
    ("target", "x0", "lower", "upper", "expected"),
    [
        ([50, 50], [0.5, 0.5], 0, 1, [1, 1]),
        (-2, 0, 0, 5, 0),
        (-2, 3, 0, 5, 0),
        (-2, 1e-20, 0, 5, 1e-20),
        (2, 0, 0, 5, 2),
        (2, 1e-20, 0, 5, 2),
        (1, 3, 0, 3, 1),
        ([0.3, 2, -1], [0, 0, 1], 0, 1, [0.3, 1, 0]),
        (3e-13, 5e-13, 0, np.inf, 3e-13),
        (3e-13, 1, 0, np.inf, 3e-13),
        (2, 1, 1, 1 + 1e-10, 1 + 1e-10),
        (2, 1, -1e300, 1e300, 2),
    ],
)
@pytest.mark.parametrize("given", [False, True])
def test_bounds(target, x0, lower, upper, expected, given):
    jac = (lambda x: np.eye(x.size)) if given else None
    result = bounded(lambda x: x - target, x0, lower, upper, jac=jac)
    np.testing.assert_allclose(result.x, expected, rtol=1e-12)
    assert result.nit <= 12


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_bounded_linear_problems_agree_with_an_active_set_method(seed, form):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 15)
    matrix = rng.normal(size=(n + 5, n)) @ np.diag(np.logspace(0, -3, n)) @ rng.normal(size=(n, n))
    right = 3 * rng.normal(size=n + 5)
    x0 = rng.choice([-1.0, 0.0, 0.3, 1.0], n)
    result = bounded(lambda x: matrix @ x - right, x0, -1, 1, jac=lambda x: form(matrix))
    expected = optimize.lsq_linear(matrix, right, (-1, 1), "bvls", tol=1e-14, max_iter=999)
    assert result.fun == pytest.approx(expected.cost, rel=1e-11)
    assert result.nit <= 40


def test_bounds_that_do_not_matter_change_nothing():
    assert_same_run(bounded(decay, [1, 1], 0, 100), basin.least_squares(decay, [1, 1]))


def test_a_bound_where_the_model_is_singular():
    assert bounded(lambda x: np.log(x / 1e-4), 1, 0, np.inf).x == pytest.approx(1e-4)

    def slope(x):
        return [0.5 / x[0] ** 0.5 if x[0] else np.inf]

    assert bounded(lambda x: np.sqrt(x) + 1, 1, 0, np.inf, jac=slope).x == 0


@METHODS
def test_units_change_neither_the_fit_nor_its_cost(method):
    units = np.array([1e6, 1e-6])
    plain = basin.least_squares(decay, [1, 1], method=method)
    scaled = basin.least_squares(lambda p: 1e-15 * decay(p / units), units, method=method)
    np.testing.assert_allclose([plain.x, scaled.x / units], [BEST, BEST], rtol=1e-8)
    np.testing.assert_allclose(scaled.stderr / units, plain.stderr, rtol=1e-6)
    assert abs(scaled.nfev - plain.nfev) <= 0.25 * plain.nfev


@pytest.mark.parametrize("x0", [[0, 0], [1, 0], [0, 1], [1e-20, 1e-20], [1, 1e-12], [1e4, 3]])
def test_starts_of_the_wrong_size(x0):
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(basin.least_squares(decay, x0).x, BEST, rtol=1e-7)


@pytest.mark.parametrize("origin", [2459000.5, 1.7e9])
def test_a_peak_far_from_the_origin(origin):
    def misfit(p, t):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - np.exp(-((T - 2) ** 2)) + 0.01 * NOISE

    near = basin.least_squares(misfit, [0.7, 2.4, 1.3], args=(T,))
    far = basin.least_squares(misfit, [0.7, origin + 2.4, 1.3], args=(origin + T,))
    assert far.success
    np.testing.assert_allclose(far.x - [0, origin, 0], near.x, atol=1e-5)
    np.testing.assert_allclose(far.stderr, near.stderr, rtol=1e-3)


def test_rows_of_very_different_weight():
    result = basin.least_squares(lambda x: [1e11 * (x[0] + x[1] - 3), x[0] - 2 * x[1]], [1, 1])
    np.testing.assert_allclose(result.x, [2, 1], rtol=1e-4)
    assert result.rank == 2


@METHODS
def test_a_domain(method):
    def residual(x):
        return np.log(x) if x[0] > 0 else [np.nan]

    assert basin.least_squares(residual, 5, method=method).x == pytest.approx(1, rel=1e-12)


def test_a_nan_datum_is_named_at_once():
    result = basin.least_squares(lambda p: decay(p) + np.where(T[7] == T, np.nan, 0), [1, 1])
    assert (result.success, result.nfev) == (False, 1)
    assert result.reason is TerminationReason.NO_FINITE_VALUE
    assert "residual 7 is nan" in result.message


@METHODS
@pytest.mark.parametrize("x0", [[1, 1], [0, 0]])
def test_single_precision(method, x0):
    t, y = np.float32(T), np.float32(3 + 2 * T + 0.1 * NOISE)
    result = basin.least_squares(
        lambda p: np.float32(p[0]) + np.float32(p[1]) * t - y, x0, method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.polyfit(T, y, 1)[::-1], rtol=1e-4)


@pytest.mark.parametrize("decimals", [5, 7, 10])
def test_rounded_residuals(decimals):
    result = basin.least_squares(lambda p: decay(p).round(decimals), [1.1, 1.1])
    assert result.success
    np.testing.assert_allclose(result.x, BEST, rtol=1e-3)


@METHODS
@pytest.mark.parametrize("jac", [None, lambda x: np.zeros((2, 1))])
def test_a_zero_jacobian_is_flagged(method, jac):
    result = basin.least_squares(lambda x: [1.0, 2.0], 1, jac=jac, method=method)
    assert not result.success
    assert "Jacobian is zero" in result.message
    assert (result.rank, result.stderr) == (0, np.inf)


@pytest.mark.parametrize("x0", [[1, 1], [0, 0]])
def test_a_wrong_jacobian_is_no_success(x0):
    result = basin.least_squares(decay, x0, jac=lambda p: -decay_jacobian(p))
    assert result.reason is TerminationReason.SOLVER_FAILED
    assert "check_derivatives" in result.message


def test_a_jacobian_that_is_not_finite_is_named():
    result = basin.least_squares(decay, [1, 1], jac=lambda p: decay_jacobian(p) * [1, np.nan])
    assert not result.success
    assert "by variable 1 is not finite" in result.message


def test_minima_at_which_the_jacobian_vanishes():
    for offset in (0, 1):
        result = basin.least_squares(lambda x, c: x**2 + c, 3, args=offset)
        assert result.success
        assert abs(result.x) < 1e-7
        assert result.nit < 100


@METHODS
@pytest.mark.parametrize("options", [{}, {"jac": "cs"}, {"jac_sparsity": np.ones((40, 3))}])
def test_only_the_unidentifiable_parameters_are_marked(method, options):
    y = 1 + 2 * T + 0.1 * NOISE
    result = basin.least_squares(
        lambda p: (p[0] + p[1]) * T + p[2] - y, [0.3, 0.5, 3], method=method, **options
    )
    (slope, intercept), covariance = np.polyfit(T, y, 1, cov=True)
    assert result.success
    assert result.rank == 2
    assert np.abs(result.x).max() < 10
    np.testing.assert_allclose([result.x[:2].sum(), result.x[2]], [slope, intercept], rtol=1e-7)
    np.testing.assert_allclose(result.stderr, [np.inf, np.inf, covariance[1, 1] ** 0.5], rtol=1e-5)


@METHODS
@pytest.mark.parametrize("form", [None, np.array, sparse.csr_array])
@pytest.mark.parametrize("n", [15, 250])
def test_more_parameters_than_residuals(method, form, n):
    matrix = np.random.default_rng(0).normal(size=(7, n))
    jac = form and (lambda x: form(matrix * np.cosh(x)))
    result = basin.least_squares(
        lambda x: matrix @ np.sinh(x) - 1, [0.1] * n, jac=jac, method=method
    )
    assert result.success
    assert result.fun < 1e-25
    assert result.rank == 7
    assert np.abs(result.x).max() < 2
    assert np.isposinf(result.stderr).all()


@pytest.mark.parametrize("degree", [1, 9])
def test_many_rows_spare_central_differences_only_if_well_conditioned(degree):
    t = np.linspace(0, 1, 5000)
    design = np.vander(t, degree + 1)
    y = design.sum(axis=1) + 1e-3 * np.random.default_rng(0).normal(size=t.size)
    result = basin.least_squares(lambda x: design @ x - y, np.full(degree + 1, 0.7))
    best, covariance = np.polyfit(t, y, degree, cov=True)
    assert result.state.evaluation_log.differences.refined == (degree == 9)
    assert (np.abs(result.x - best) < 1e-4 * result.stderr).all()
    np.testing.assert_allclose(result.stderr**2, np.diag(covariance), rtol=1e-3)


def test_many_rows_do_not_hide_a_poor_forward_difference():
    t = np.linspace(-3, 3, 5000)
    y = np.exp(-(t**2)) + 0.01 * np.random.default_rng(0).normal(size=t.size)

    def fit(origin):
        def misfit(p):
            return p[0] * np.exp(-(((t + origin - p[1]) / p[2]) ** 2)) - y

        return basin.least_squares(misfit, [0.7, origin + 0.4, 1.3]).x - [0, origin, 0]

    np.testing.assert_allclose(fit(2e6), fit(0.0), atol=3e-7)


def test_large_residuals_do_not_slow_it_to_a_crawl():
    problem = next(each for each in mgh.PROBLEMS if each.name == "brown_dennis")
    assert basin.least_squares(problem.residual, problem.x0).nit < 50


def tridiagonal(n):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


@pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
def test_a_sparse_jacobian_is_never_made_dense(method):
    n = 10_000
    options = {"bounds": (-2, -0.1)} if method == "trf" else {}
    tracemalloc.start()
    try:
        result = basin.least_squares(
            mgh.broyden_tridiagonal,
            -np.ones(n),
            jac_sparsity=tridiagonal(n),
            method=method,
            **options,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert result.fun < 1e-18
    assert result.nfev < 80
    assert sparse.issparse(result.jac)
    assert result.covariance is None
    assert peak < n * n  # an eighth of a dense matrix


def test_an_ill_conditioned_sparse_problem():
    n = 3000
    matrix, truth = tridiagonal(n), np.sin(np.arange(n) / 500)
    right = matrix @ truth
    result = basin.least_squares(lambda x: matrix @ x - right, np.ones(n), jac=lambda x: matrix)
    np.testing.assert_allclose(result.x, truth, atol=1e-7)
    assert result.nit < 10


def test_a_sparse_jacobian_with_a_full_row():
    n = 20_000
    matrix = sparse.vstack([sparse.eye_array(n), np.ones((1, n))]).tocsr()
    result = basin.least_squares(lambda x: matrix @ x - 1, np.ones(n), jac=lambda x: matrix)
    np.testing.assert_allclose(result.x, 2 / (n + 1), rtol=1e-7)


def test_many_active_bounds_are_found_in_few_iterations():
    n = 2000
    matrix = tridiagonal(n) + sparse.eye_array(n)
    right = np.random.default_rng(0).normal(size=n)
    result = bounded(lambda x: matrix @ x - right, np.ones(n), 0, np.inf, jac=lambda x: matrix)
    gradient = matrix.T @ result.residuals
    assert np.abs(np.minimum(gradient, result.x)).max() < 1e-6
    assert result.nit < 30


@pytest.mark.parametrize("solver", [basin.LevenbergMarquardt(), basin.Trf(loss="cauchy")])
@pytest.mark.parametrize("name", ["meyer", "brown_dennis"])
def test_a_pickled_state_goes_on_bit_for_bit(solver, name):
    problem = next(each for each in mgh.PROBLEMS if each.name == name)
    definition = basin.FiniteDiff(SimpleNamespace(residual=problem.residual))

    def run(state, steps):
        return basin.Executor(definition, solver, state, terminate_on=[basin.MaxIter(steps)]).run()

    state = basin.LeastSquaresState(problem.x0)
    for steps in range(1, 120):
        result = run(pickle.loads(pickle.dumps(state)), steps)
        state = result.state
        if result.reason is not TerminationReason.MAX_ITER:
            break
    assert_same_run(result, run(basin.LeastSquaresState(problem.x0), steps))


def test_lm_refuses_bounds():
    problem = basin.FiniteDiff(SimpleNamespace(residual=decay, lower=0))
    with pytest.raises(ValueError, match="use Trf"):
        basin.Executor(problem, basin.LevenbergMarquardt(), basin.LeastSquaresState([1, 1]))


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ("tol_fun", TerminationReason.COST_TOLERANCE),
        ("tol_x", TerminationReason.PARAM_TOLERANCE),
        ("tol_grad", TerminationReason.GRADIENT_TOLERANCE),
    ],
)
def test_each_tolerance_ends_the_run_sooner(option, reason):
    result = basin.least_squares(decay, [1, 1], jac=decay_jacobian, **{option: 1e-3})
    assert result.reason is reason
    assert "tolerance 0.001" in result.message
    assert result.nit < basin.least_squares(decay, [1, 1], jac=decay_jacobian).nit
