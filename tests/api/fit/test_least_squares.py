"""least_squares: its arguments, and the contracts that every method keeps."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import basin
from basin import TerminationReason
from tests.helpers import Recorder, assert_same_run

T = np.linspace(0, 5, 40)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=T.size)
X0 = [1.5, 1.0]
SETTINGS = {
    "lm": {"method": "lm"},
    "trf": {"bounds": ([0, 0.75], [5, 5])},
    "gauss-newton": {"method": "Gauss-Newton"},
}


@pytest.fixture(params=SETTINGS)
def options(request):
    return SETTINGS[request.param]


def decay(p):
    return p[0] * np.exp(-p[1] * T) - Y


def slopes(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


def test_the_fields_belong_to_the_best_point(options):
    residual, jacobian = Recorder(decay), Recorder(slopes)
    result = basin.least_squares(residual, X0, jac=jacobian, **options)
    assert result.success
    assert (result.nfev, result.njev) == (residual.calls, jacobian.calls)
    assert result.fun == pytest.approx(min(0.5 * r @ r for r in residual.values), rel=1e-14)
    np.testing.assert_array_equal(result.residuals, decay(result.x))
    np.testing.assert_array_equal(result.jac, slopes(result.x))
    expected = np.linalg.inv(result.jac.T @ result.jac) * 2 * result.fun / 38
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-10)
    np.testing.assert_allclose(result.stderr**2, np.diag(expected), rtol=1e-10)


@pytest.mark.parametrize("jac", [None, "cs", slopes])
def test_every_budget_is_kept(options, jac):
    costs = []
    for budget in range(1, 61):
        residual = Recorder(decay)
        result = basin.least_squares(residual, X0, jac=jac, max_evals=budget, **options)
        assert result.nfev == residual.calls <= budget
        assert result.success or result.reason is TerminationReason.MAX_COST_EVALS
        np.testing.assert_array_equal(result.residuals, decay(result.x))
        assert result.report()
        costs.append(result.fun)
    assert costs == sorted(costs, reverse=True)
    assert result.success


def test_target_iterations_callback_and_history(options):
    assert basin.least_squares(decay, X0, target=0.1, **options).reason.name == "TARGET_COST"
    result = basin.least_squares(decay, X0, max_iter=2, history=True, **options)
    assert [entry.nit for entry in result.history] == [1, 2]
    seen = []
    residual = Recorder(decay)
    result = basin.least_squares(residual, X0, callback=lambda p: seen.append(p) or True, **options)
    assert result.reason is TerminationReason.USER_STOP
    assert [progress.nfev for progress in seen] == [residual.calls]


@pytest.mark.parametrize("call", [1, 2, 4, 5, 9])
@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
def test_an_error_reaches_the_caller_with_the_best_point(options, call, kind):
    def failing(p):
        if residual.calls == call:
            raise kind("mine")
        return decay(p)

    residual = Recorder(failing)
    with pytest.raises(kind, match="mine") as caught:
        basin.least_squares(residual, X0, names=["size", "rate"], **options)
    result = caught.value.basin_result
    assert result.nfev == call
    assert result.fit.names == ("size", "rate")
    if call > 1:
        np.testing.assert_array_equal(result.residuals, decay(result.x))


@pytest.mark.parametrize("call", [2, 3, 4, 7])
def test_a_rejected_point_does_not_end_the_run(call):
    def failing(p):
        if residual.calls == call:
            raise ValueError("mine")
        return decay(p)

    residual = Recorder(failing)
    result = basin.least_squares(residual, X0, on_error="reject")
    assert len(result.failures) == 1
    np.testing.assert_allclose(result.x, basin.least_squares(decay, X0).x, rtol=1e-8)


def test_buffers_may_be_reused_and_points_overwritten(options):
    values, matrix = np.empty(T.size), np.empty((T.size, 2))

    def into(buffer, function):
        def careless(p):
            buffer[:] = function(p)
            p[:] = np.nan
            return buffer

        return careless

    for jac, careless_jac in [(None, None), (slopes, into(matrix, slopes))]:
        assert_same_run(
            basin.least_squares(into(values, decay), X0, jac=careless_jac, **options),
            basin.least_squares(decay, X0, jac=jac, **options),
        )


@pytest.mark.parametrize("jac", [None, "cs"])
def test_workers_and_vectorising_change_nothing(options, jac):
    serial = basin.least_squares(decay, X0, jac=jac, **options)
    rows = Recorder(lambda points: [decay(p) for p in points])
    assert_same_run(serial, basin.least_squares(rows, X0, jac=jac, vectorized=True, **options))
    assert rows.calls < serial.nfev
    for backend in ("threads", "processes"):
        parallel = basin.least_squares(decay, X0, jac=jac, n_jobs=2, backend=backend, **options)
        assert_same_run(serial, parallel)


@pytest.mark.parametrize("budget", [None, 2, 5])
def test_long_residuals_probed_one_by_one_give_the_same_run(budget):
    def long(p):
        return np.tile(decay(p), 2500)

    options = {"x0": X0, "max_evals": budget}
    assert_same_run(
        basin.least_squares(long, **options),
        basin.least_squares(long, n_jobs=2, backend="threads", **options),
    )


def test_residual_and_jacobian_together(options):
    both = Recorder(lambda p, shift: (decay(p) + shift, slopes(p)))
    result = basin.least_squares(both, X0, jac=True, args=(0,), **options)
    assert_same_run(result, basin.least_squares(decay, X0, jac=slopes, **options))
    assert result.nfev == result.njev == both.calls


@pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
@pytest.mark.parametrize(
    "how",
    [
        {"fixed": [1]},
        {"fixed": -1},
        {"fixed": np.array([False, True])},
        {"fixed": "rate", "names": ["size", "rate"]},
        {"bounds": ([None, 1], [None, 1])},
        {"fixed": [1], "jac": lambda p: slopes(p) * [1, np.nan]},
        {"fixed": [1], "jac_sparsity": np.ones((40, 2))},
    ],
)
def test_a_fixed_parameter_is_left_out(method, how):
    residual = Recorder(decay)
    result = basin.least_squares(residual, X0, method=method, **how)
    alone = basin.least_squares(lambda p: decay([p[0], 1]), X0[0])
    assert all(p[1] == 1 for p in residual.points)
    assert (result.success, result.rank) == (True, 1)
    np.testing.assert_allclose(result.x, [*alone.x, 1], rtol=1e-8)
    np.testing.assert_allclose(result.covariance, np.diag([*alone.stderr**2, 0]), rtol=1e-6)


@pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton"])
def test_with_all_fixed_there_is_one_evaluation(method):
    result = basin.least_squares(decay, X0, bounds=optimize.Bounds(X0, X0), method=method)
    assert (result.success, result.nfev, result.rank) == (True, 1, 0)
    assert not result.stderr.any()


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("more", [{}, {"jac_sparsity": np.ones((40, 2))}])
def test_robust_losses_agree_with_scipy(options, loss, more):
    def spoilt(p):
        return decay(p) + np.where(np.arange(T.size) % 9 == 4, 3, 0)

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": slopes}
    shared = {"loss": loss, "f_scale": 0.05}
    bounds = options.get("bounds", (-np.inf, np.inf))
    expected = optimize.least_squares(spoilt, [1.9, 0.8], bounds=bounds, **shared, **tight)
    result = basin.least_squares(spoilt, [1.9, 0.8], **shared, **options, **more)
    assert result.success
    assert result.fun == pytest.approx(expected.cost, rel=1e-10)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
    np.testing.assert_array_equal(result.residuals, spoilt(result.x))


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_errors_match_the_scatter_of_repeated_fits(loss):
    rng = np.random.default_rng(0)
    fits = [
        basin.least_squares(np.subtract, 0.1, args=rng.standard_t(2, 200), loss=loss)
        for _ in range(400)
    ]
    scatter = np.std([fit.x for fit in fits])
    assert np.mean([fit.stderr for fit in fits]) == pytest.approx(scatter, rel=0.1)


def test_a_result_pickles():
    result = basin.least_squares(lambda p: decay(p), X0)
    assert pickle.loads(pickle.dumps(result)).report() == result.report()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [1, np.nan]}, r"x0\[1\]"),
        ({"x0": []}, "x0 is empty"),
        ({"bounds": (0, 1)}, r"x0\[0\] is 1.5, outside"),
        ({"bounds": ([0, 3], [2, 2])}, r"bounds\[1\]"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": (0, 9), "method": "lm"}, "choose 'trf'"),
        ({"method": "gaus-newton"}, "Did you mean 'gauss-newton'"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale"),
        ({"xtol": 1e-3}, "Did you mean 'tol_x'"),
        ({"max_nfev": 10}, "Did you mean 'max_evals'"),
        ({"tol_x": 1e-3, "method": "gauss-newton"}, "no option 'tol_x'"),
        ({"tol_fun": -1}, "tol_fun"),
        ({"jac": "backward"}, "jac must be one of"),
        ({"jac": ""}, "jac must be one of"),
        ({"jac": 3}, "jac must be a function"),
        ({"jac": slopes, "jac_sparsity": np.ones((40, 2))}, "jac_sparsity is for differences"),
        ({"jac_sparsity": np.ones((40, 3))}, "jac_sparsity has 3 columns"),
        ({"fixed": [2]}, "fixed holds 2"),
        ({"fixed": [True]}, "1 flags"),
        ({"fixed": [0, 0]}, "twice"),
        ({"fixed": "rat", "names": ["size", "rate"]}, "Did you mean 'rate'"),
        ({"names": ["a", "a"]}, "2 different names"),
        ({"x0": np.ones(10**6)}, "pass jac_sparsity"),
    ],
)
def test_bad_arguments_fail_before_any_evaluation(arguments, message):
    residual = Recorder(decay)
    with pytest.raises((TypeError, ValueError), match=message):
        basin.least_squares(residual, **({"x0": X0} | arguments))
    assert not residual.calls


@pytest.mark.parametrize(
    ("residual", "jac", "message"),
    [
        (lambda p: None, None, "returned None"),
        (lambda p: "text", None, "'text'"),
        (lambda p: p * 1j, None, "complex"),
        (lambda p: [], None, "no values"),
        (lambda p: np.ones(3 if p[0] == 1.5 else 4), None, "4 values, after 3"),
        (decay, lambda p: slopes(p).T, "2 columns"),
        (decay, lambda p: slopes(p)[1:], r"\(40, 2\), but its shape is \(39, 2\)"),
    ],
)
def test_a_wrong_return_is_described(options, residual, jac, message):
    with pytest.raises(ValueError, match=message):
        basin.least_squares(residual, X0, jac=jac, **options)


@pytest.mark.parametrize("jac", [None, "cs", slopes])
@pytest.mark.parametrize("call", [2, 5])
def test_a_checkpoint_resumes_bit_for_bit_and_repeats_no_call(options, jac, call, tmp_path):
    def interrupted(p):
        if residual.calls == call:
            raise KeyboardInterrupt
        return decay(p)

    residual, path = Recorder(interrupted), tmp_path / "fit.db"
    options = options | {"jac": jac, "loss": "soft_l1", "f_scale": 0.01}
    with pytest.raises(KeyboardInterrupt):
        basin.least_squares(residual, X0, checkpoint=path, **options)
    result = basin.least_squares(residual, X0, checkpoint=path, **options)
    unbroken = basin.least_squares(decay, X0, **options)
    assert_same_run(result, unbroken)
    assert residual.calls == unbroken.nfev + 1
    for again in (basin.least_squares(residual, X0, checkpoint=path, **options), result):
        np.testing.assert_array_equal(again.covariance, unbroken.covariance)
    np.testing.assert_array_equal(basin.load_run(path).result.stderr, unbroken.stderr)
    assert residual.calls == unbroken.nfev + 1
