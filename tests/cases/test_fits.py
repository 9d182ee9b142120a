"""Fits that once ended at a wrong answer and called it a success, or failed at a right one."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse

import basin
from problems import mgh
from problems.everyday import draw
from tests.helpers import Recorder, assert_same_run

# The models overflow at wild points.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
DAMPED = pytest.mark.parametrize("method", ["lm", "trf", "dfo"])
EVERY = pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton", "dfo"])
NOISE = np.random.default_rng(0).normal(size=1000)
U = np.linspace(0, 1, 30)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def relaxation(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def peak(t, h, m, w):
    return h * np.exp(-0.5 * ((t - m) / w) ** 2)


def logistic(t, h, m, k):
    return h / (1 + np.exp(-k * (t - m)))


def step(t, at, before, after):
    return np.where(t < at, before, after)


def assert_right(result, method, truth, rtol=1e-6):
    """Gauss-Newton, which has no rescues, may fail instead and point to the method that has."""
    if method == "gauss-newton" and not result.success:
        assert "method='lm'" in result.message
    else:
        assert result.success, result.message
        np.testing.assert_allclose(np.abs(result.x), np.abs(truth), rtol=rtol)


HARD_STARTS = {
    "runs off": (decay, np.linspace(0, 2, 15), (10, 2, 10)),
    "runs off in small units": (decay, np.linspace(0, 2e-5, 15), (1e-3, 2e5, 1e-3)),
    "dead decay": (relaxation, np.linspace(60, 3000, 20), (80, 400, 20)),
    "flat logistic": (logistic, np.linspace(50, 150, 30), (80, 100, 0.1)),
    "flat logistic in years": (logistic, np.linspace(1900, 2020, 30), (80, 1960, 0.08)),
    "flat peak": (peak, np.linspace(0, 100, 41), (3, 60, 4)),
    "peak that two data feel": (peak, np.linspace(0, 500, 30), (0.5, 250, 90)),
}


@EVERY
@pytest.mark.parametrize("name", HARD_STARTS)
def test_a_hard_start_is_rescued(method, name):
    model, t, truth = HARD_STARTS[name]
    result = basin.curve_fit(model, t, model(t, *truth), method=method)
    assert_right(result, method, truth)
    assert result.nfev < 3000


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("name", ["runs off", "dead decay"])
def test_so_it_is_with_a_jacobian(form, name):
    model, t, truth = HARD_STARTS[name]

    def jac(t, *p):
        return form(np.array([model(t, *(p + 1e-30j * e)).imag / 1e-30 for e in np.eye(3)]).T)

    assert_right(basin.curve_fit(model, t, model(t, *truth), jac=jac), "lm", truth)


@DAMPED
@pytest.mark.parametrize("start", [0.9, 1, 1.1])
def test_so_it_is_on_a_log_scale_and_with_a_fixed_parameter(method, start):
    _, t, truth = HARD_STARTS["dead decay"]
    p0 = {name: basin.Parameter(start, log=True) for name in ("a", "tau")}
    for c in (1.0, basin.Parameter(20, fixed=True)):
        result = basin.curve_fit(relaxation, t, relaxation(t, *truth), p0 | {"c": c}, method=method)
        assert_right(result, "lm", truth)


@pytest.mark.parametrize("method", [None, pytest.param("dfo", marks=pytest.mark.slow)])
def test_exact_decays_from_ones(method):
    random = np.random.default_rng(0)
    grid = [*itertools.product([0.1, 10, 1000], [0.01, 0.5, 2, 20], [0, 10, -100], [2, 8])]
    for a, k in 10 ** random.uniform([-4, -4], [6, 4], (30, 2)):
        grid.append((a, k, 3 * a * random.normal(), random.uniform(1, 8)))
    right = 0
    for a, k, c, span in grid:
        t = np.linspace(0, span / k, 15)
        result = basin.curve_fit(decay, t, decay(t, a, k, c), method=method)
        if result.success:
            np.testing.assert_allclose(result.x, [a, k, c], rtol=1e-5, atol=1e-6 * a)
            right += 1
    assert right >= 0.95 * len(grid)


@EVERY
@pytest.mark.parametrize("wiggle", [0.1, 1e-3])
def test_a_valley_without_end_is_a_failure_that_names_its_parameters(method, wiggle):
    # No decay fits better than a line, which a decay only tends to.
    result = basin.curve_fit(decay, U, 3 - 2 * U + wiggle * (2 * U - 1) ** 3, method=method)
    assert not result.success
    assert "'a'" in result.message
    assert "'c'" in result.message


@DAMPED
def test_a_decay_fitted_to_a_line_comes_close_to_it(method):
    t = np.linspace(0, 2, 15)
    result = basin.curve_fit(decay, t, 3 - t, method=method)
    np.testing.assert_allclose(result.fit.fitted, 3 - t, atol=1e-6)


@DAMPED
def test_a_plateau_is_a_failure_that_names_its_parameters(method):
    # The best decay is over before the second datum, and any faster one is as good.
    y = np.where(U == 0, 5, np.where(U[1] == U, 0.9, 1))
    result = basin.curve_fit(decay, U, y, method=method)
    assert not result.success
    assert "no slope in 'k'" in result.message


def test_a_narrow_peak_that_no_scan_in_the_box_meets_is_no_success():
    t = np.linspace(9400, 9440, 30)
    y, box = peak(t, 2, 9420, 6) + 1.7, ([0, 0, 0.5, 0], [9, 2e4, 9, 9])
    result = basin.curve_fit(lambda t, h, m, w, c: peak(t, h, m, w) + c, t, y, bounds=box)
    assert not result.success
    assert "'h', 'm' and 'w'" in result.message


def test_nor_is_a_plateau_that_the_bounds_allow_no_way_off():
    _, t, truth = HARD_STARTS["dead decay"]
    result = basin.curve_fit(relaxation, t, relaxation(t, *truth), bounds=(0, [np.inf, 1.1, 99]))
    assert not result.success
    assert "'a'" in result.message
    assert "'tau'" in result.message


@DAMPED
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda t, a, b: (a + b) * t, "'a' and 'b'"),
        (lambda t, a, b: a * b * t, "'a' and 'b'"),
        (lambda t, a, b: a * np.exp(b) * t, "'a' and 'b'"),
        (lambda t, a, b: a * t, "'b'"),
    ],
)
@pytest.mark.parametrize("scatter", [0, 0.1])
def test_a_model_that_no_start_identifies_succeeds_and_says_so(method, model, names, scatter):
    y = 2.7 * U + scatter * NOISE[:30]
    result = basin.curve_fit(model, U, y, [1, 1.5], method=method)
    assert result.success
    assert f"the data do not determine {names}" in result.message
    np.testing.assert_allclose(result.fit.fitted, U * (U @ y) / (U @ U), atol=1e-7)
    assert result.nfev < 150


@EVERY
@pytest.mark.parametrize("start", [500, 500.5, 90])
@pytest.mark.parametrize("scatter", [0, 0.1])
def test_the_position_of_a_step(method, start, scatter):
    t = np.arange(1000.0)
    y = step(t, 250, 1, 3) + scatter * NOISE
    result = basin.curve_fit(step, t, y, [start, 1, 2], method=method)
    assert result.success or method == "gauss-newton"
    if result.success:
        assert 249 < result.x[0] <= 250
        np.testing.assert_allclose(result.x[1:], [y[:250].mean(), y[250:].mean()], rtol=1e-6)


@EVERY
def test_a_step_fit_does_not_idle(method):
    t = np.arange(40.0)
    y = step(t, 13, 1, 3) + 0.1 * NOISE[:40]
    result = basin.curve_fit(step, t, y, [20, 1, 2], method=method)
    assert result.nfev < 2000
    assert 12 < result.x[0] <= 13 or not result.success


@EVERY
def test_a_large_offset(method):
    y = 20 + 3 * U + U**2 + 0.05 * np.sin(40 * U)
    result = basin.curve_fit(
        lambda t, a, b, c: a * t**2 + b * t + c, 1.7e9 + 21600 * U, y, method=method
    )
    if method == "gauss-newton":
        assert not result.success
        assert "centre" in result.message
    else:
        assert result.success
        assert 2 * result.fun == pytest.approx(np.polyfit(U, y, 2, full=True)[1][0], rel=1e-3)


@pytest.mark.parametrize("method", [None, "dfo"])
def test_a_leap_to_a_bound(method):
    def spot(xy, volume, x, y, wide, high):
        return peak(xy[0], volume / (2 * np.pi * wide * high), x, wide) * peak(xy[1], 1, y, high)

    xy = np.reshape(np.meshgrid(np.linspace(-4, 6, 21), np.linspace(-3, 2, 11)), (2, -1))
    truth, lower, model = (30, 2, -0.5, 0.6, 0.8), [-np.inf] * 3 + [0, 0], []

    def watched(xy, *p):
        model.append(p)
        return spot(xy, *p)

    result = basin.curve_fit(
        watched, xy, spot(xy, *truth), [15, 2, -0.5, 3, 1], bounds=(lower, None), method=method
    )
    assert_right(result, "trf", truth)
    assert (np.array(model) >= lower).all()


@DAMPED
@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
def test_a_vanishing_jacobian(method, jac):
    jac = None if method == "dfo" else jac
    result = basin.least_squares(lambda x: x**2 + 5, 2, jac=jac, method=method)
    assert result.success
    assert abs(result.x[0]) < 1e-6


@EVERY
def test_a_crawl(method):
    t = np.arange(10.0)
    y = 5 - np.abs(t - 5)
    result = basin.curve_fit(peak, t, y, [1, 12, 100], method=method)
    assert_right(result, method, optimize.curve_fit(peak, t, y, [5, 5, 2])[0], rtol=1e-5)
    assert result.nfev < 2000


@EVERY
@pytest.mark.parametrize("level", [1e-3, 1e-6])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    "name", ["rosenbrock", "bard", "box_3d", "helical_valley", "kowalik_osborne"]
)
def test_noisy_residuals(method, level, given, name):
    problem = next(each for each in mgh.PROBLEMS if each.name == name)
    random = np.random.default_rng(0)

    def noisy(x):
        residual = problem.residual(x)
        return residual * (1 + level * random.normal(size=residual.size))

    result = basin.least_squares(
        noisy, problem.x0, precision=level if given else None, method=method
    )
    least = 2 * optimize.least_squares(problem.residual, result.x).cost
    is_solved = problem.cost(result.x) <= (1 + 20 * level) * least + 1e-9
    assert is_solved or (method == "gauss-newton" and not result.success)


@EVERY
def test_a_noisy_model_succeeds_within_its_noise(method):
    random, t = np.random.default_rng(0), np.linspace(0, 3, 30)
    y = decay(t, 3, 2, 1) + 0.02 * NOISE[:30]
    result = basin.curve_fit(
        lambda t, *p: decay(t, *p) + 1e-5 * random.normal(size=30),
        t,
        y,
        [2, 1.5, 0.7],
        method=method,
    )
    best, covariance = optimize.curve_fit(decay, t, y, [3, 2, 1])
    assert result.success
    assert (np.abs(result.x - best) < 0.2 * np.sqrt(covariance.diagonal())).all()


def everyday_fit(family, seed, method):
    problem = draw(family, seed)
    box = None if problem.bounds is None else tuple(problem.bounds)
    model, t = lambda _, *x: problem.observed(np.array(x)), np.arange(problem.data.size)
    return problem, basin.curve_fit(model, t, problem.data, problem.x0, method=method, bounds=box)


@DAMPED
def test_a_rise_that_rounding_feigns_after_a_run_off_is_no_minimum(method):
    problem, result = everyday_fit("sigmoid", 1000746, method)
    assert not result.success or problem.value(result.x) <= problem.resolution


def test_nor_is_a_valley_that_single_precision_makes_level():
    problem, result = everyday_fit("peak", 300266, "lm")
    assert not result.success or problem.value(result.x) <= problem.resolution


def test_a_plateau_on_a_bound_is_no_minimum():
    problem, result = everyday_fit("decay", 200270, "trf")
    assert result.success
    np.testing.assert_allclose(result.x, problem.truth, rtol=1e-6)


@DAMPED
def test_a_narrow_peak_far_from_zero_in_single_precision(method):
    problem, result = everyday_fit("peak", 40841, method)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), problem.truth, rtol=1e-3)


@DAMPED
def test_noise_that_is_large_beside_the_residuals_but_not_beside_their_terms(method):
    problem, result = everyday_fit("sinusoid", 1000100, method)
    assert result.success
    assert (np.abs(result.x - problem.truth) < 4 * result.stderr).all()


def test_small_units_do_not_stop_gauss_newton_at_its_start():
    y = 1e-9 * decay(U, 3, 2, 1)
    result = basin.curve_fit(decay, U, y, [2e-9, 1.5, 2e-9], method="gauss-newton")
    assert result.success
    np.testing.assert_allclose(result.x, [3e-9, 2, 1e-9], rtol=1e-4)


@EVERY
def test_a_covariance_of_one_datum(method):
    errors = {"sigma": [[4]], "absolute_sigma": True}
    result = basin.curve_fit(lambda t, a: a * t, [2], [6], method=method, **errors)
    assert result.stderr == pytest.approx(1)


def dead_decay(p):
    _, t, truth = HARD_STARTS["dead decay"]
    return relaxation(t, *p) - relaxation(t, *truth) + 0.1 * NOISE[:20]


@pytest.mark.parametrize("residual", [dead_decay, mgh.freudenstein_roth])
def test_a_budget_may_end_anywhere_in_a_rescue(residual):
    x0 = np.array([1, 1, 1.0] if residual is dead_decay else [0.5, -2])
    for budget in range(1, basin.least_squares(residual, x0).nfev, 3):
        calls = Recorder(residual)
        result = basin.least_squares(calls, x0, max_evals=budget)
        assert result.nfev == calls.calls <= budget
        np.testing.assert_array_equal(result.residuals, residual(result.x))
        assert result.fun <= 0.5 * np.sum(np.square(residual(x0))) * (1 + 1e-12)


def test_a_rescue_goes_on_from_a_pickled_state_and_from_a_checkpoint(tmp_path):
    definition = basin.FiniteDiff(SimpleNamespace(residual=dead_decay))
    whole, state = basin.least_squares(dead_decay, [1, 1, 1]), basin.LeastSquaresState([1, 1, 1])
    for steps in range(1, whole.nit + 1):
        state, limit = pickle.loads(pickle.dumps(state)), [basin.MaxIter(steps)]
        run = basin.Executor(definition, basin.LevenbergMarquardt(), state, terminate_on=limit)
        state = (result := run.run()).state
    assert_same_run(result, whole)
    for budget in [*range(20, whole.nfev, 40), None]:
        result = basin.least_squares(
            dead_decay, [1, 1, 1], checkpoint=tmp_path / "f", max_evals=budget
        )
    assert_same_run(result, whole)


@pytest.mark.parametrize("seed", range(4))
def test_a_redundant_model_succeeds_although_rounding_feigns_full_rank_on_the_way(seed):
    t = np.arange(0, 8.3, 0.1)
    y = np.random.default_rng(seed).poisson(np.exp(0.9 * (t - 3)))
    fit = basin.curve_fit(lambda t, a, b, c: a * np.exp(b * (t - c)), t, y, [0.01, 1, 5])
    plain = basin.curve_fit(lambda t, a, b: a * np.exp(b * t), t, y, [0.1, 1])
    assert fit.success and fit.rank == 2
    assert fit.fun == pytest.approx(plain.fun)
