"""The numbers of the adapter's fits mean what SciPy's do."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import basin
from basin.compat.scipy import OptimizeWarning, curve_fit, least_squares
from tests.helpers import Recorder

T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, T.size)


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def residual(p):
    return decay(T, *p) - Y


def jacobian(p):
    return np.column_stack([decay(T, 1, p[1]), -T * decay(T, *p)])


def log_loss(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("method", ["trf", "dogbox"])
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", log_loss])
def test_every_field_at_a_given_point_is_scipys(method, loss):
    call = residual, [2.5, 0.7], jacobian, ([0, 0.2], [4, np.inf]), method
    options = {"loss": loss, "f_scale": 0.3, "max_nfev": 1}
    ours, theirs = least_squares(*call, **options), scipy.optimize.least_squares(*call, **options)
    assert set(ours) == set(theirs)
    for field in set(theirs) - {"message"}:
        assert_allclose(ours[field], theirs[field], rtol=1e-10, atol=1e-7, err_msg=field)


def test_a_loss_may_be_a_function():
    given, named = (least_squares(residual, [1, 1], loss=each) for each in (log_loss, "cauchy"))
    assert_allclose(given.x, named.x)
    with pytest.raises(ValueError, match=r"loss must return the shape \(3, 25\)"):
        least_squares(residual, [1, 1], loss=np.log1p)


def test_nfev_leaves_out_the_probes():
    counted = Recorder(residual)
    result = least_squares(counted, [1, 1], "3-point")
    assert counted.calls == result.nfev + 4 * result.njev


@pytest.mark.parametrize("limit", [1, 2, 3, 5, 12, 30])
def test_max_nfev_holds_also_in_a_rescue(limit):
    result = least_squares(lambda x: x * x + 5, [2.0], max_nfev=limit)
    assert result.nfev <= limit
    assert (result.status, result.success) == (0, False)
    assert_allclose(result.jac, [2 * result.x], atol=1e-4)


def test_maxfev_counts_probes_only_with_lm():
    counted = Recorder(lambda t, size, rate: decay(t, size, rate))
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        curve_fit(counted, T, Y, [1, 1], maxfev=14)
    assert caught.value.basin_result.nfev == counted.calls <= 14
    assert curve_fit(decay, T, Y, [1, 1], method="trf", maxfev=14, full_output=True)[2]["nfev"] < 14


def test_a_loose_tolerance_saves_evaluations_and_names_itself():
    usual = least_squares(residual, [1, 1])
    for status, name in enumerate(("gtol", "ftol", "xtol"), 1):
        loose = least_squares(residual, [1, 1], **{name: 1e-2})
        assert loose.status == status and loose.nfev < usual.nfev


def test_no_evidence_of_a_minimum_is_no_success():
    result = least_squares(lambda x: np.floor(x) - 0.5, [3.5], jac=lambda x: 1.0)
    assert (result.success, result.status) == (False, -1)


def test_a_callback_gets_the_residuals_as_fun_and_can_stop():
    def stop(intermediate_result):
        assert_array_equal(intermediate_result.fun, residual(intermediate_result.x))
        assert intermediate_result.cost == pytest.approx(np.sum(intermediate_result.fun**2) / 2)
        raise StopIteration

    assert least_squares(residual, [1, 1], callback=stop).status == -2


def test_the_jacobian_may_be_an_operator_or_transposed():
    expected = least_squares(residual, [1, 1], jacobian).x
    operator = least_squares(residual, [1, 1], lambda p: aslinearoperator(jacobian(p)))
    popt, _ = curve_fit(decay, T, Y, jac=lambda t, *p: jacobian(p).T, col_deriv=True)
    assert_allclose([operator.x, popt], [expected] * 2)


def test_full_output_factorises_the_jacobian():
    popt, _, info, _, ier = curve_fit(decay, T, Y, full_output=True)
    r, permuted = np.triu(info["fjac"].T[:2]), jacobian(popt)[:, info["ipvt"]]
    assert_allclose(r.T @ r, permuted.T @ permuted, rtol=1e-6)
    assert_allclose(info["fvec"], residual(popt))
    assert ier in (1, 2, 3, 4)


@pytest.mark.parametrize("sigma", [0.1, -0.05 * Y, 0.01 * 0.5 ** np.abs(T - T[:, None])])
@pytest.mark.parametrize("absolute", [False, True])
def test_pcov_is_scaled_as_scipys(sigma, absolute):
    ours, theirs = (
        fit(decay, T, Y, [3, 1], sigma, absolute, ftol=1e-14, full_output=True)
        for fit in (curve_fit, scipy.optimize.curve_fit)
    )
    assert_allclose(ours[1], theirs[1], rtol=1e-4)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-4)


@pytest.mark.parametrize(("method", "finite"), [("lm", 0), ("trf", 1)])
def test_what_the_data_leave_open_is_infinite_and_warned_of_here(method, finite):
    with pytest.warns(OptimizeWarning, match="could not be estimated") as caught:
        _, pcov = curve_fit(lambda t, a, b, c: (a + b) * t + c, T, Y, method=method)
    assert caught[0].filename == __file__
    assert np.isfinite(pcov).sum() == finite and not np.isnan(pcov).any()


def test_unchecked_xdata_may_be_infinite():
    t, y = np.r_[T, np.inf], np.r_[Y, 0]
    assert_allclose(curve_fit(decay, t, y, check_finite=False)[0], curve_fit(decay, T, Y)[0])
    with pytest.raises(ValueError, match=r"xdata\[25\] is inf"):
        curve_fit(decay, t, y)


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="Did you mean 'maxfev'"):
        curve_fit(decay, T, Y, maxfevs=10)


@pytest.mark.parametrize("where", [{"n_jobs": 2}, {"workers": map}])
def test_workers_change_nothing(where):
    serial, parallel = (least_squares(np.cos, [1, 2], **each) for each in ({}, where))
    assert_array_equal(parallel.x, serial.x)
    assert (parallel.nfev, parallel.njev) == (serial.nfev, serial.njev)


def test_a_checkpoint_resumes_with_a_larger_max_nfev(tmp_path):
    file, counted = tmp_path / "fit.db", Recorder(residual)
    whole = least_squares(whole_count := Recorder(residual), [1, 1])
    assert least_squares(counted, [1, 1], max_nfev=3, checkpoint=file).status == 0
    resumed = least_squares(counted, [1, 1], max_nfev=50, checkpoint=file)
    assert_array_equal(resumed.x, whole.x)
    assert (resumed.nfev, resumed.njev) == (whole.nfev, whole.njev)
    assert len(basin.load_run(file).evaluations) == whole_count.calls
    with pytest.raises(ValueError, match="loss"):
        least_squares(counted, [1, 1], loss="huber", checkpoint=file)
