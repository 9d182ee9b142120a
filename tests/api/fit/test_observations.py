"""Data as people have them: with gaps, complex, as dates, as decimals or with units."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import basin
from tests.helpers import Recorder, assert_same_run

T = np.linspace(1, 5, 12)
Y = 1 + 2 * T + 0.1 * np.random.default_rng(0).normal(size=T.size)
GAP = np.arange(12) % 5 == 2
HOLED = np.where(GAP, np.nan, Y)
BEST, COVARIANCE = np.polyfit(T[~GAP], Y[~GAP], 1, cov=True)
METHODS = pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
STARTS = pytest.mark.parametrize("p0", [None, {"a": 1, "b": 1}])


def line(t, a, b):
    return a * t + b


def assert_fits_the_rest(result):
    assert result.success
    np.testing.assert_allclose(result.x, BEST, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-5)


def test_p0_is_ones_within_the_bounds():
    def first_point(model, **options):
        return basin.curve_fit(model, T, Y, max_evals=1, **options).x.tolist()

    assert first_point(line) == [1, 1]
    assert first_point(line, args=(3,)) == [1]
    assert first_point(line, bounds=([2, 3], [4, np.inf])) == [3, 4]
    with pytest.raises(TypeError, match="p0 is needed"):
        first_point(lambda t, *p: p[0] * t)


@METHODS
@STARTS
@pytest.mark.parametrize(
    "data",
    [
        {"ydata": HOLED},
        {"ydata": np.ma.masked_array(Y, GAP)},
        {"ydata": pd.Series(HOLED, dtype="Float64")},
        {"ydata": [None if gap else y for gap, y in zip(GAP, Y, strict=True)]},
        {"xdata": np.where(GAP, np.nan, T)},
        {"xdata": np.ma.masked_array(T, GAP)},
        {"sigma": np.where(GAP, np.nan, 0.1)},
        {"ydata": HOLED, "sigma": np.eye(12)},
        {"xdata": T.reshape(3, 4), "ydata": HOLED.reshape(3, 4)},
    ],
)
def test_missing_data_are_omitted_on_request(method, p0, data):
    arguments = {"xdata": T, "ydata": Y, "p0": p0, "method": method} | data
    assert_fits_the_rest(result := basin.curve_fit(line, nan_policy="omit", **arguments))
    fitted = result.fit.fitted
    np.testing.assert_allclose(fitted[~np.isnan(fitted)], np.polyval(BEST, T[~GAP]), rtol=1e-7)
    with pytest.raises(ValueError, match=r"is (nan|masked).*nan_policy='omit'"):
        basin.curve_fit(line, **arguments)


def test_an_infinity_is_not_missing():
    with pytest.raises(ValueError, match=r"ydata\[2\] is inf"):
        basin.curve_fit(line, T, np.where(GAP, np.inf, Y), nan_policy="omit")
    with pytest.raises(ValueError, match="every datum is missing"):
        basin.curve_fit(line, T, np.nan * Y, nan_policy="omit")
    with pytest.raises(ValueError, match="nan_policy must be one of"):
        basin.curve_fit(line, T, Y, nan_policy="drop")


def test_only_the_columns_that_the_model_uses_count():
    frame = pd.DataFrame({"t": T, "holed": np.where(GAP, np.nan, T), "other": np.roll(HOLED, 1)})
    for policy in ("raise", "omit"):
        result = basin.curve_fit(lambda d, a, b: a * d.t + b, frame, Y, nan_policy=policy)
        np.testing.assert_allclose(result.x, np.polyfit(T, Y, 1), rtol=1e-7)

    def holed(d, a, b):
        return a * d.holed + b

    assert_fits_the_rest(basin.curve_fit(holed, frame, Y, nan_policy="omit"))
    assert "nan_policy='omit'" in basin.curve_fit(holed, frame, Y).message


def test_a_nan_of_the_model_is_not_taken_for_a_gap():
    def model(t, a):
        return np.where(t > 4, np.nan, a * t)

    result = basin.curve_fit(model, T.reshape(3, 4), HOLED.reshape(3, 4), nan_policy="omit")
    assert result.reason is basin.TerminationReason.NO_FINITE_VALUE
    with pytest.raises(ValueError, match="no missing datum"):
        basin.least_squares(lambda p: np.where(p < T, p - T, np.nan) + 9, 2, nan_policy="omit")


def residual(p):
    return line(T, *p) - HOLED


@METHODS
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": "cs"},
        {"jac": lambda p: np.vander(T, 2)},
        {"residual": lambda p: (residual(p), np.vander(T, 2)), "jac": True},
        {"residual": lambda p: line(T, *p) - np.ma.masked_array(Y, GAP)},
        {"residual": lambda rows: np.array([residual(p) for p in rows]), "vectorized": True},
        {"residual": lambda p: line(T, **p) - HOLED, "x0": {"a": 1, "b": 1}},
    ],
)
def test_least_squares_omits_what_is_nan_at_the_start(method, options):
    options = {"residual": residual, "x0": [1, 1], "method": method} | options
    calls = Recorder(options["residual"]) if isinstance(options["x0"], list) else None
    options["residual"] = calls or options["residual"]
    assert_fits_the_rest(result := basin.least_squares(nan_policy="omit", **options))
    assert result.residuals.size == 10
    assert calls is None or "vectorized" in options or calls.calls == result.nfev


def test_omission_with_workers_and_a_checkpoint(tmp_path):
    def fit(**options):
        return basin.least_squares(residual, [1, 1], nan_policy="omit", **options)

    assert_same_run(fit(), fit(n_jobs=2, backend="threads"))
    fit(checkpoint=tmp_path / "fit.db", max_evals=5)
    assert_same_run(fit(), fit(checkpoint=tmp_path / "fit.db"))
    assert basin.load_run(tmp_path / "fit.db").result.fun == fit().fun


def impedance(w, a, b):
    return a / (1 + 1j * w * b)


def slopes(w, a, b):
    return np.column_stack([impedance(w, 1, b), -1j * w * a / (1 + 1j * w * b) ** 2])


Z = impedance(T, 3, 0.5) + 0.01 * np.random.default_rng(1).normal(size=(12, 2)) @ [1, 1j]


@METHODS
@STARTS
@pytest.mark.parametrize("sigma", [None, 0.01 * T, 0.01 + 0.03j, np.diag(T)])
@pytest.mark.parametrize("options", [{}, {"jac": slopes}, {"vectorized": True}])
def test_complex_data_are_fitted_by_their_parts(method, p0, sigma, options):
    def parts(_, *p):
        return np.r_[impedance(T, *p).real, impedance(T, *p).imag]

    each = np.ones(12) * (1 if sigma is None else np.sqrt(T) if np.ndim(sigma) == 2 else sigma)
    errors = np.r_[each.real, each.imag if np.iscomplexobj(each) else each]
    best, covariance = optimize.curve_fit(parts, T, np.r_[Z.real, Z.imag], [3, 0.5], errors)
    p0 = {"a": 2.5, "b": 0.6} if p0 else [2.5, 0.6]
    result = basin.curve_fit(impedance, T, Z, p0, sigma=sigma, method=method, **options)
    np.testing.assert_allclose(result.x, best, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.fit.fitted, impedance(T, *result.x))


DAYS = np.datetime64("2024-03-01") + np.arange(12)


@STARTS
@pytest.mark.parametrize("form", [np.array, pd.Series, pd.DatetimeIndex, np.ndarray.tolist])
def test_dates(p0, form):
    def by_day(dates, a, b):
        return line((np.array(dates, "datetime64[D]") - DAYS[0]) / np.timedelta64(1, "D"), a, b)

    result = basin.curve_fit(by_day, form(DAYS), Y, p0)
    np.testing.assert_allclose(result.x, np.polyfit(np.arange(12), Y, 1), rtol=1e-7)
    with pytest.raises(TypeError, match=r"xdata holds dates.*timedelta64"):
        basin.curve_fit(line, form(DAYS), Y, p0)


@pytest.mark.parametrize("form", [list, pd.Series])
def test_decimals(form):
    t, y = (form([Decimal(value) for value in values]) for values in (T, Y))
    for p0 in ([Decimal(1)] * 2, {"a": Decimal(1), "b": (Decimal(0), Decimal(4))}):
        result = basin.curve_fit(line, t, y, p0, sigma=Decimal("0.1"))
        np.testing.assert_allclose(result.x, np.polyfit(T, Y, 1), rtol=1e-7)
    framed = basin.curve_fit(lambda d, a, b: a * d.t + b, pd.DataFrame({"t": t}), y)
    np.testing.assert_allclose(framed.x, result.x, rtol=1e-7)
    found = basin.minimize(lambda x: Decimal((x[0] - 2) ** 2), [Decimal(1)], method="bfgs")
    assert found.x == pytest.approx(2)


def test_an_array_of_one_element_is_a_bound():
    top = np.array([1.5])
    for bounds in ((0, top), ([0, 0], [top, 9])):
        assert basin.curve_fit(line, T, Y, bounds=bounds).x[0] == pytest.approx(1.5)
    assert basin.curve_fit(line, T, Y, {"a": (0, top), "b": 1}).x[0] == pytest.approx(1.5)
    found = basin.minimize(lambda x: -x.sum(), [1, 1], bounds=[(0, top), (0, 2)], method="lbfgs")
    assert found.x.tolist() == [1.5, 2]


class Kilometres(np.ndarray):
    """An array with a unit, as astropy's quantities are."""

    unit = "km"


@METHODS
@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma", "p0", "model"])
def test_a_unit_is_never_dropped(method, name):
    arguments = {"model": line, "xdata": T, "ydata": Y, "sigma": T, "p0": np.ones(2)}
    if name == "model":
        arguments[name] = lambda t, a, b: line(t, a, b).view(Kilometres)
    else:
        arguments[name] = arguments[name].view(Kilometres)
    with pytest.raises(ValueError, match=f"{name} .* unit km"):
        basin.curve_fit(method=method, **arguments)


@pytest.mark.parametrize(
    ("option", "ours"),
    [({"maxfev": 9}, "max_evals"), ({"tol": 1e-3}, "tol_"), ({"options": {"xtol": 1}}, "tol_x")],
)
def test_scipys_spellings_are_answered_with_ours(option, ours):
    with pytest.raises(TypeError, match=ours):
        basin.curve_fit(line, T, Y, **option)
