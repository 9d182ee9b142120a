"""Confidence intervals and bands."""

import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import basin
from basin import Parameter, confidence_band, confidence_intervals
from problems.calibration import decay, few_doses, saturation
from tests.helpers import Recorder

T = np.linspace(0, 5, 15)
NOISE = np.random.default_rng(0).normal(size=T.size)
Y = decay(T, 2.5, 1.3, 0.5) + 0.15 * NOISE
INF = np.inf


def parabola(t, a, b, c):
    return a + b * t + c * t**2


def textbook(level, sigma=None):
    """The least-squares parabola through Y: its parameters, their covariance and the quantile."""
    design = np.vander(T, 3, increasing=True)
    x, (squares,) = np.linalg.lstsq(design, Y)[:2]
    covariance = np.linalg.inv(design.T @ design) * (sigma**2 if sigma else squares / 12)
    return x, covariance, (stats.norm if sigma else stats.t(12)).ppf(0.5 + level / 2)


@pytest.mark.parametrize("method", ["profile", "linear"])
@pytest.mark.parametrize(("level", "sigma"), [(0.95, None), (0.6827, None), (0.99, 0.2)])
def test_a_linear_model_has_the_textbook_intervals(method, level, sigma):
    x, covariance, quantile = textbook(level, sigma)
    fit = basin.curve_fit(parabola, T, Y, sigma=sigma, absolute_sigma=bool(sigma))
    expected = x[:, None] + quantile * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    assert_allclose(confidence_intervals(fit, level, method), expected, rtol=1e-7)


def rise_at(fit, residual, j, value, **options):
    """The rise in twice the cost with one parameter held, by SciPy."""

    def others(p):
        return residual(np.insert(p, j, value))

    return 2 * (optimize.least_squares(others, np.delete(fit.x, j), **options).cost - fit.fun)


def test_a_profile_ends_where_the_f_test_rejects_and_takes_few_evaluations():
    residual = Recorder(lambda p: decay(T, *p) - Y)
    fit = basin.least_squares(residual, [1, 1, 0])
    intervals = confidence_intervals(fit)
    assert residual.calls - fit.nfev < 90
    rises = [rise_at(fit, residual, j, end) for j in range(3) for end in intervals[j]]
    assert_allclose(rises, stats.f(1, 12).ppf(0.95) * 2 * fit.fun / 12, rtol=5e-3)


def decay_jacobian(t, size, rate, base):
    return np.column_stack([np.exp(-rate * t), -size * t * np.exp(-rate * t), np.ones(t.size)])


@pytest.mark.parametrize(
    "options",
    [
        {"p0": {"size": Parameter(1, log=True), "rate": Parameter(9, 1e-3, log=True), "base": 0}},
        {
            "p0": {"size": (0, 9), "rate": Parameter(None, 0.1, 9, log=True), "base": (-1, 1)},
            "starts": 3,
        },
        {"jac": decay_jacobian},
        {"jac": True, "model": lambda t, *p: (decay(t, *p), decay_jacobian(t, *p))},
        {"jac": "complex"},
        {"vectorized": True},
        {"method": "gauss-newton", "p0": [2.5, 1.3, 0.5]},
        {"method": "dfo"},
        {"sigma": 7.0},
        {"model": lambda t, a, b, c, unit: unit * decay(t, a, b, c), "args": (1.0,)},
        {"xdata": np.r_[T, 9], "ydata": np.r_[Y, np.nan], "nan_policy": "omit"},
        {"xdata": np.r_[T, 9][None], "ydata": np.r_[Y, np.nan][None], "nan_policy": "omit"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_form_of_the_call_does_not_matter(options):
    plain = {"model": decay, "xdata": T, "ydata": Y, "p0": [1, 1, 0]}
    fit, expected = basin.curve_fit(**plain | options), basin.curve_fit(**plain)
    for method in ({"method": "profile"}, {"method": "bootstrap", "resamples": 20}):
        intervals = confidence_intervals(fit, 0.9, **method)
        assert_allclose(intervals, confidence_intervals(expected, 0.9, **method), atol=5e-3)
    assert_allclose(np.squeeze(confidence_band(fit, T)), confidence_band(expected, T), rtol=1e-5)


@pytest.mark.parametrize("method", ["profile", "linear", "bootstrap"])
def test_bounds_are_kept_and_a_fixed_parameter_has_its_value(method):
    residual = Recorder(lambda p: decay(T, *p) - Y)
    fit = basin.least_squares(residual, [2.5, 1.2, 0.5], bounds=(0, [9, 1.25, 9]), fixed=[2])
    intervals = confidence_intervals(
        fit, method=method, resamples=40 if method == "bootstrap" else None
    )
    assert intervals[1, 0] < intervals[1, 1] == 1.25 and intervals[2].tolist() == [0.5, 0.5]
    assert np.max(residual.points, axis=0)[1] <= 1.25


@pytest.mark.parametrize(
    ("half", "upper"), [(1.0, INF), (Parameter(1, log=True), INF), (Parameter(1, 0, 500), 500)]
)
def test_a_side_that_the_data_do_not_limit_is_open(half, upper):
    y = saturation(T, 30, 100) + 0.25 * NOISE
    fit = basin.curve_fit(saturation, T, y, {"top": 1.0, "half": half})
    low, high = confidence_intervals(fit)[1]
    assert high == upper
    rise = rise_at(fit, lambda p: saturation(T, *p) - y, 1, low)
    assert rise == pytest.approx(stats.f(1, 13).ppf(0.95) * 2 * fit.fun / 13, rel=5e-3)


def test_a_rate_too_fast_to_see_has_only_a_lower_limit():
    y = decay(T, 2.5, 50, 0.5) + 0.1 * NOISE
    fit = basin.curve_fit(decay, T, y, [2, 60, 0], bounds=([0, 0, -9], [9, 80, 9]))
    low, high = confidence_intervals(fit)[1]
    assert high == 80
    rise = rise_at(fit, lambda p: decay(T, *p) - y, 1, low)
    assert rise == pytest.approx(
        stats.f(1, 15 - fit.rank).ppf(0.95) * 2 * fit.fun / (15 - fit.rank), rel=0.01
    )


@pytest.mark.parametrize("slope", [np.add, np.multiply, lambda a, b: a])
def test_parameters_that_cannot_be_told_apart_leave_the_rest_alone(slope):
    fit = basin.curve_fit(lambda t, a, b, c: slope(a, b) * t + c, T, T + NOISE)
    line = basin.curve_fit(lambda t, a, c: a * t + c, T, T + NOISE)
    expected = [[-INF, INF], confidence_intervals(line)[1]]
    assert_allclose(confidence_intervals(fit)[1:], expected, rtol=5e-3)
    assert confidence_intervals(fit, method="bootstrap", resamples=20)[1].tolist() == [-INF, INF]
    assert_allclose(confidence_band(fit, [1, 9]), confidence_band(line, [1, 9]), rtol=1e-6)


def test_a_fit_without_scatter_has_no_width_or_no_limit():
    exact = basin.curve_fit(decay, T, decay(T, 2.5, 1.3, 0.5))
    assert_allclose(confidence_intervals(exact), np.c_[exact.x, exact.x], rtol=1e-12)
    through_all = basin.curve_fit(parabola, T[:3], Y[:3], bounds=(-50, INF))
    assert confidence_intervals(through_all).tolist() == [[-50, INF]] * 3
    assert np.isinf(confidence_band(through_all, T)).all()


def test_a_robust_loss_is_calibrated_like_its_standard_errors():
    random, t = np.random.default_rng(1), np.linspace(0, 1, 2000)
    fit = basin.curve_fit(
        lambda t, a: a * t, t, t + random.standard_t(2, t.size), loss="soft_l1", f_scale=0.5
    )
    profile, linear = (np.ptp(confidence_intervals(fit, method=m)) for m in ("profile", "linear"))
    assert profile == pytest.approx(linear, rel=0.04)


def test_a_better_minimum_is_reported():
    fit = basin.least_squares(
        lambda x: [x[0] ** 2 - 1, 0.3 * (x[0] - 0.5)], [-1], names=["u"], absolute_sigma=True
    )
    with pytest.warns(RuntimeWarning, match=r"not the best.* at the point \{'u': 0\.98"):
        ((low, high),) = confidence_intervals(fit)
    assert low < -1 and high > 1


def test_an_end_where_the_model_has_no_value_is_reported():
    fit = basin.curve_fit(
        lambda t, a: a * t if a > 1 else np.nan * t,
        T,
        1.05 * T,
        [2],
        sigma=3,
        absolute_sigma=True,
    )
    with pytest.warns(RuntimeWarning, match="lower side of 'a' ends where the model has no finite"):
        assert confidence_intervals(fit)[0, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("sigma", [None, 0.2])
def test_the_bootstrap_of_a_linear_model_is_close_to_the_textbook(sigma):
    x, covariance, quantile = textbook(0.9, sigma)
    fit = basin.curve_fit(parabola, T, Y, sigma=sigma, absolute_sigma=bool(sigma))
    intervals = confidence_intervals(fit, 0.9, "bootstrap", resamples=400)
    reach = (intervals - x[:, None]) / (quantile * np.sqrt(np.diag(covariance)))[:, None]
    assert_allclose(reach, [[-1, 1]] * 3, atol=0.17)


def test_the_workers_are_the_fits_and_change_nothing():
    threads = set()

    def model(t, size, rate, base):
        threads.add(threading.current_thread())
        return decay(t, size, rate, base)

    fit = basin.curve_fit(model, T, Y, n_jobs=2, backend="threads")
    for options in ({}, {"method": "bootstrap", "resamples": 20, "seed": 5}):
        threads.clear()
        parallel = confidence_intervals(fit, **options)
        assert threading.current_thread() not in threads
        assert_array_equal(confidence_intervals(basin.curve_fit(decay, T, Y), **options), parallel)
    assert (confidence_intervals(fit, method="bootstrap", resamples=20, seed=6) != parallel).all()


@pytest.mark.slow
def test_worker_processes_change_nothing():
    fit = basin.curve_fit(lambda t, a, b, c: decay(t, a, b, c), T, Y)
    assert_array_equal(confidence_intervals(fit, n_jobs=2), confidence_intervals(fit))
    assert_array_equal(confidence_band(fit, T, n_jobs=2), confidence_band(fit, T))


class Study:
    """Holds the result of a fit to its own method."""

    def residual(self, p):
        return decay(T, *p) - Y


def test_a_result_pickles_with_its_function_or_without():
    fit, study = basin.curve_fit(decay, T, Y), Study()
    expected = confidence_intervals(fit)
    assert_array_equal(confidence_intervals(pickle.loads(pickle.dumps(fit))), expected)
    study.fit = basin.least_squares(study.residual, [1, 1, 1])
    pickled = pickle.dumps(study)
    assert len(pickled) < 50_000
    assert_array_equal(confidence_intervals(pickle.loads(pickled).fit), expected)

    lost = pickle.loads(pickle.dumps(basin.least_squares(lambda p: study.residual(p), [1, 1, 1])))
    assert_array_equal(*(confidence_intervals(each, method="linear") for each in (lost, fit)))
    with pytest.raises(ValueError, match="lost its function"):
        confidence_intervals(lost)


def test_a_pickle_opens_without_the_function(monkeypatch):
    pickled = pickle.dumps(basin.least_squares(Study().residual, [1, 1, 1]))
    monkeypatch.delitem(globals(), "Study")
    with pytest.raises(ValueError, match="cannot be imported here"):
        confidence_intervals(pickle.loads(pickled))


def test_data_that_have_changed_since_the_fit_are_noticed():
    y = Y.copy()
    fit = basin.least_squares(lambda p: decay(T, *p) - y, [1, 1, 0])
    y -= 0.3 * NOISE
    with pytest.raises(ValueError, match="has changed since"):
        confidence_intervals(fit)


def test_what_has_no_intervals_is_refused(tmp_path):
    fit = basin.curve_fit(decay, T, Y, checkpoint=tmp_path / "fit.db")
    for arguments, error, words in [
        ({"level": 95}, ValueError, "as in 0.95"),
        ({"method": "profiles"}, ValueError, "profile"),
        ({"resamples": 100}, ValueError, "is for method='bootstrap'"),
        ({"fit": basin.minimize(np.sum, [1], max_iter=1)}, TypeError, "result of curve_fit"),
        ({"fit": basin.curve_fit(decay, T, Y, max_evals=2)}, ValueError, "ended early"),
        ({"fit": basin.load_run(tmp_path / "fit.db").result}, ValueError, "load_run"),
    ]:
        with pytest.raises(error, match=words):
            confidence_intervals(**{"fit": fit} | arguments)
    with pytest.raises(ValueError, match="a band needs a model"):
        confidence_band(basin.least_squares(Study().residual, [1, 1, 1]), T)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        confidence_intervals(basin.curve_fit(decay, T, Y, max_iter=1), method="linear")
    with pytest.warns(RuntimeWarning, match="not the best"):
        confidence_intervals(basin.curve_fit(decay, T, Y, [2, 1.5, 0.5], max_iter=0))


@pytest.mark.parametrize("sigma", [None, 0.2])
def test_the_band_of_a_linear_model_is_the_textbook_one(sigma):
    (x, covariance, quantile), t = textbook(0.9, sigma), np.array([-1, 2.2, np.nan, 9])
    design = np.vander(t, 3, increasing=True)
    reach = quantile * np.sqrt(np.sum(design @ covariance * design, axis=1))
    fit = basin.curve_fit(parabola, T, Y, sigma=sigma, absolute_sigma=bool(sigma))
    assert_allclose(confidence_band(fit, t.tolist(), 0.9), [design @ x - reach, design @ x + reach])
    assert_allclose(confidence_band(fit, 9, 0.9), design[3] @ x + np.array([-1, 1]) * reach[3])


def test_a_band_is_open_where_the_data_say_nothing():
    fit = basin.curve_fit(lambda t, a, b: a * t + b * (t > 7), T, T + NOISE)
    assert np.isinf(confidence_band(fit, [6, 8])).tolist() == [[False, True]] * 2


def test_a_complex_band_has_the_limits_of_each_part():
    fit = basin.curve_fit(lambda t, a: a * (t + 2j), T, T + 2j + NOISE * (1 + 1j))
    ((low, high),) = confidence_intervals(fit, method="linear")
    assert_allclose(confidence_band(fit, [3.0]), [[low * (3 + 2j)], [high * (3 + 2j)]])


@pytest.mark.slow
def test_profiles_hold_the_truth_as_often_as_they_say():
    held = []
    for case in map(few_doses, range(300)):
        fit = basin.curve_fit(case.model, case.x, case.y, case.truth, bounds=(0, 1000))
        low, high = confidence_intervals(fit).T
        held.append((low <= case.truth) & (case.truth <= high))
    assert_allclose(np.mean(held, axis=0), 0.95, atol=0.03)
