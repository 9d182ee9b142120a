import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import basin
from tests.helpers import Recorder, assert_same_run

T = np.linspace(0, 5, 12)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=T.size)
SIGMAS = [None, 0.02, np.linspace(0.01, 0.05, 12), 1e-4 * 0.6 ** np.abs(np.subtract.outer(T, T))]


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def slopes(t, size, rate):
    return np.column_stack([np.exp(-rate * t), -size * t * np.exp(-rate * t)])


@pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
def test_the_closed_form_covariance_of_a_line(method):
    result = basin.curve_fit(
        lambda t, a, b: a + b * t, T, 2 * T, [1, 1], sigma=1, absolute_sigma=True, method=method
    )
    design = np.vander(T, 2, increasing=True)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 2], atol=1e-9)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(design.T @ design), rtol=1e-7)


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("jac", [None, "cs", slopes, lambda *at: sparse.csr_array(slopes(*at))])
def test_weights_agree_with_scipy(sigma, absolute, jac):
    errors = {"sigma": np.full(12, sigma) if np.isscalar(sigma) else sigma}
    errors["absolute_sigma"] = absolute
    best, covariance = optimize.curve_fit(decay, T, Y, [2, 1], jac=slopes, ftol=1e-15, **errors)
    result = basin.curve_fit(decay, T, Y, [1, 1], jac=jac, sigma=sigma, absolute_sigma=absolute)
    np.testing.assert_allclose(result.x, best, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-6)
    np.testing.assert_allclose(result.fit.fitted, decay(T, *result.x), rtol=1e-12)


@pytest.mark.parametrize("sigma", SIGMAS)
def test_vectorised_fused_and_parallel_models(sigma):
    def fit(model, **options):
        return basin.curve_fit(model, T, Y, [1, 1], sigma=sigma, **options)

    assert_same_run(fit(decay), fit(decay, vectorized=True))
    assert_same_run(fit(decay), fit(lambda t, a, b: decay(t, a, b), n_jobs=2))
    assert_same_run(fit(decay, jac=slopes), fit(lambda *at: (decay(*at), slopes(*at)), jac=True))


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, np.float32, pd.Series, lambda v: pd.Series(v, dtype="Int64")]
)
def test_kinds_of_data(form):
    def line(t, a, b):
        t *= b  # the model's own float64 copy
        return a + t

    t, y = [1, 2, 3, 5], [3, 5, 8, 11]
    result = basin.curve_fit(line, form(t), form(y), [1, 1], sigma=form([1, 1, 1, 1]))
    np.testing.assert_allclose(result.x, np.polyfit(t, y, 1)[::-1], rtol=1e-8)


def test_several_predictors_and_outputs():
    frame = pd.DataFrame({"t": T, "u": T**2, "site": "a"})
    y = 2 * T - T**2
    by_name = basin.curve_fit(lambda d, a, b: a * d["t"] + b * d["u"], frame, y, [1, 1])
    by_row = basin.curve_fit(lambda d, a, b: a * d[0] + b * d[1], (T, T**2), y, [1, 1])
    two = basin.curve_fit(lambda t, a, b: np.outer([a, b], t), T, [2 * T, -T], [1, 1])
    np.testing.assert_allclose([by_name.x, by_row.x, two.x], [[2, -1]] * 3)


def test_a_constant_model():
    assert basin.curve_fit(lambda t, c: c, T, Y, 1).x == pytest.approx(Y.mean())


def test_a_model_in_single_precision():
    result = basin.curve_fit(lambda *at: decay(*at).astype(np.float32), T, Y, [1, 1])
    exact = basin.curve_fit(decay, T, Y, [1, 1])
    assert result.success
    np.testing.assert_allclose([result.x, result.stderr], [exact.x, exact.stderr], rtol=1e-3)


HOLED = np.where(np.arange(12) == 7, np.nan, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ydata": HOLED}, r"ydata\[7\] is nan"),
        ({"xdata": list(HOLED)}, r"xdata\[7\] is nan"),
        ({"sigma": HOLED}, r"sigma\[7\] is nan"),
        ({"ydata": pd.Series(HOLED, range(100, 112))}, r"ydata\[7\], labelled 107, is nan"),
        ({"ydata": pd.Series(HOLED, dtype="Float64")}, r"ydata\[7\] is nan"),
        ({"ydata": np.ma.masked_array(Y, np.isnan(HOLED))}, r"ydata\[7\] is masked"),
        ({"ydata": []}, "ydata is empty"),
        ({"ydata": ["a"] * 12}, "ydata must be an array of real numbers"),
        ({"sigma": np.arange(12)}, r"sigma\[0\] is 0.0, but it must be positive"),
        ({"sigma": np.ones(5)}, "its shape is"),
        ({"sigma": np.ones((12, 12))}, "positive definite"),
        ({"sigma": np.tri(12)}, "symmetric"),
        ({"p0": [1, np.inf]}, r"p0\[1\]"),
        ({"bounds": (2, 3)}, r"p0\[0\]"),
        ({"maxfev": 3}, "Did you mean 'max_evals'"),
    ],
)
def test_bad_data_are_named_before_any_evaluation(arguments, message):
    model = Recorder(decay)
    with pytest.raises((TypeError, ValueError), match=message):
        basin.curve_fit(model, **({"xdata": T, "ydata": Y, "p0": [1, 1]} | arguments))
    assert not model.calls


def test_a_model_that_does_not_match():
    with pytest.raises(TypeError, match=r"p0 has 3 parameters.*\(t, size, rate\)"):
        basin.curve_fit(decay, T, Y, [1, 1, 1])
    for t in (T[1:], T[:, np.newaxis], T[:1]):
        with pytest.raises(ValueError, match=r"shape \(12,\) of the data"):
            basin.curve_fit(decay, t, Y, [1, 1])


def test_a_result_keeps_its_data_and_pickles_without_a_lambda():
    kept = pickle.loads(pickle.dumps(basin.curve_fit(np.multiply, T, Y, 1)))
    assert kept.fit.model is np.multiply
    result = basin.curve_fit(lambda t, a, b: decay(t, a, b), T, Y, [1, 1], sigma=0.1)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.fit.model is None
    assert result.fit.model is not None
    np.testing.assert_array_equal([copy.fit.xdata, copy.fit.ydata], [T, Y])
    assert copy.report() == result.report()


def test_the_report():
    def model(t, size, rate, base, shift, unused):
        return decay(t, size, rate) + base + shift

    lower = [-np.inf, -np.inf, 0.1, -np.inf, -np.inf]
    result = basin.curve_fit(model, T, Y, [1, 1, 1, 0, 1], bounds=(lower, None), fixed="shift")
    rows = {line.split()[0]: line for line in result.report().splitlines() if line}
    assert "Converged:" in rows
    assert f"{result.x[0]:.8g}" in rows["size"]
    assert f"{result.stderr[0]:.4g}" in rows["size"]
    assert rows["base"].endswith("at its lower bound")
    assert rows["shift"].endswith("fixed")
    assert rows["unused"].endswith("not identifiable")
    assert rows["degrees"].endswith(" 9")


def test_the_report_lists_correlations_and_keeps_names_as_text():
    names = ["{a}\x1b[2J", "b\nc"]
    text = basin.curve_fit(lambda t, a, b: a + b * t, T + 100, Y, [1, 1], names=names).report()
    assert text.splitlines()[-1] == r"{a}\x1b[2J, b\nc  -0.9999"


def test_a_checkpoint_knows_its_data(tmp_path):
    path = tmp_path / "fit.db"
    assert not basin.curve_fit(decay, T, Y, [1, 1], checkpoint=path, max_evals=8).success
    result = basin.curve_fit(decay, T, Y, [1, 1], checkpoint=path)
    assert_same_run(result, basin.curve_fit(decay, T, Y, [1, 1]))
    assert f"{result.stderr[0]:.4g}" in basin.load_run(path).result.report()
    with pytest.raises(ValueError, match=r"fit\.db"):
        basin.curve_fit(decay, T, Y + 1, [1, 1], checkpoint=path)


def test_scipy_habits_are_met_with_the_mend():
    def line(t, a, b):
        return a + b * t

    with pytest.raises(TypeError, match=r"result\.x, result\.covariance"):
        _, _ = basin.curve_fit(line, [0, 1, 2], [1, 2, 4], [1, 1])
    with pytest.raises(ValueError, match=r"not \(min, max\) pairs"):
        basin.curve_fit(line, [0, 1, 2], [1, 2, 4], [1, 1], bounds=[(0, 10), (0, 5)])
