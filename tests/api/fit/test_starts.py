"""Fits from many starts."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import basin
from basin import Parameter, TerminationReason
from problems.calibration import damped_sinusoid, three_peaks
from tests.helpers import Recorder, assert_same_run

BOX = ([-3, -3], [3, 3])
# The stationary points of the cost of `wells`: the lower well, and the other.
BEST, OTHER = (np.roots([2, 0, 0.09 - 2, -0.045]).real[k] for k in (0, 1))


def wells(x):
    return np.array([x[0] ** 2 - 1, 0.3 * (x[0] - 0.5), x[1] - x[0]])


def wells_jacobian(x):
    return np.array([[2 * x[0], 0], [0.3, 0], [-1, 1]])


def fit_wells(residual=wells, x0=None, **options):
    return basin.least_squares(residual, x0, **{"bounds": BOX, "starts": 8, "seed": 1} | options)


def assert_same_minima(one, other):
    assert_same_run(one, other)
    ends = [[(m.x.tolist(), m.fun, m.count, m.nfev) for m in r.minima] for r in (one, other)]
    assert ends[0] == ends[1]


def test_the_distinct_minima_are_listed_with_their_counts():
    residual = Recorder(wells)
    result = fit_wells(residual, names=["u", "v"])
    best, other = result.minima
    assert_allclose([best.x, other.x], [[BEST] * 2, [OTHER] * 2], atol=1e-6)
    assert (best.count + other.count, best.success, other.success) == (8, True, True)
    assert (best.fun, best.params) == (result.fun, result.params)
    assert (best.starts[:, 0] > 0).all() and len(best.starts) == best.count
    assert result.success and f"{best.count} of 8 starts" in result.message
    assert result.nfev == residual.calls and np.abs(residual.points).max() <= 3
    assert result.report().splitlines()[-1].split()[1:3] == [str(other.count), f"{OTHER:.5g}"]
    assert_same_minima(pickle.loads(pickle.dumps(result)), result)


def test_minima_that_fit_exactly_are_all_found():
    result = fit_wells(lambda x: x**2 - [1, 4], starts=24)
    corners = {(u, v) for u in (-1, 1) for v in (-2, 2)}
    assert sorted(tuple(each.x.round(8)) for each in result.minima) == sorted(corners)


def test_starts_that_head_for_a_known_minimum_are_dropped():
    t = np.linspace(0, 4, 30)
    y = 2 * np.exp(-t) + 0.05 * np.sin(40 * t)
    options = {"residual": lambda p: p[0] * np.exp(-p[1] * t) - y, "bounds": ([0.1, 0.1], 5)}
    result = basin.least_squares(**options, starts=12, seed=0)
    (only,) = result.minima
    assert result.nfev < 0.7 * sum(basin.least_squares(x0=x, **options).nfev for x in only.starts)


def test_one_start_at_the_guess_is_the_ordinary_fit():
    x0 = {"u": Parameter(2.0, 0.1, 3, log=True), "v": 0.5}
    one, plain = (
        basin.least_squares(lambda p: wells([p["u"], p["v"]]), x0, starts=k) for k in (1, None)
    )
    for name in ("x", "fun", "nfev", "reason", "residuals", "jac", "covariance", "stderr", "rank"):
        assert_array_equal(getattr(one, name), getattr(plain, name))
    assert_array_equal(one.state.param, one.x)
    assert plain.minima is None


def test_the_starts_fill_each_range_on_its_scale():
    x0 = {
        "plain": (2, 6),
        "log": Parameter(None, 1e-6, 1e4, log=True),
        "held": Parameter(7, fixed=True),
    }
    seen = []
    basin.least_squares(lambda p: seen.append([*p.values()]) or [1.0], x0, starts=10, max_evals=10)
    plain, log, held = np.sort(seen, axis=0).T
    assert (
        np.floor((plain - 2) / 0.4).tolist() == np.floor(np.log10(log) + 6).tolist() == [*range(10)]
    )
    assert (held == 7).all()


def test_without_bounds_the_starts_lie_around_the_guess_which_is_the_first():
    x0 = {"far": 1000.0, "log": Parameter(1e-3, log=True), "above": Parameter(1, 0)}
    seen = []
    basin.least_squares(lambda p: seen.append([*p.values()]) or [1.0], x0, starts=41, max_evals=41)
    assert seen[0] == [1000, 1e-3, 1]
    low, middle, high = np.quantile(seen, [0, 0.5, 1], axis=0)
    assert (low > [-4000, 1e-4, 0]).all() and (low < [-2000, 2e-4, 0.2]).all()
    assert (high < [6000, 1e-2, 6]).all() and (high > [4000, 5e-3, 4]).all()
    assert_allclose(middle, [1000, 1e-3, 1.2], rtol=0.3)


@pytest.mark.parametrize(
    "model", [lambda t, w, a: a * np.sin(w * t), lambda t, *p: p[1] * np.sin(p[0] * t)]
)
def test_curve_fit_needs_only_bounds(model):
    t = np.linspace(0, 3, 40)
    fit = basin.curve_fit(
        model, t, 2 * np.sin(7 * t), bounds=([0.5, 0.5], [12, 3]), starts=12, seed=0
    )
    assert_allclose(fit.x, [7, 2])
    assert_allclose(fit.fit.fitted, 2 * np.sin(7 * t), atol=1e-9)
    assert not any((each.starts == 1).any() for each in fit.minima)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dfo"},
        {"method": "lm", "bounds": None, "x0": [-1, 0]},
        {"method": "gauss-newton", "bounds": None, "x0": [-1, 0]},
        {"loss": "huber"},
        {"jac": wells_jacobian},
        {"jac": True, "residual": lambda x: (wells(x), wells_jacobian(x))},
        {"jac": "complex"},
        {"jac_sparsity": wells_jacobian([1, 1])},
        {"batch_size": 64},
        {"batch_size": 64, "method": "dfo"},
    ],
    ids=lambda options: "-".join(map(str, options)),
)
def test_every_method_and_derivative_finds_the_best(options):
    result = fit_wells(**options)
    assert result.success and np.isfinite(result.stderr).all()
    assert_allclose(result.x, BEST, atol=1e-5)
    assert sum(each.count for each in result.minima) == 8


def test_the_starts_share_batches_and_the_run_is_the_same_however_it_is_evaluated():
    serial, batches = fit_wells(), Recorder(lambda rows: wells(rows.T).T)
    assert_same_minima(fit_wells(batches, vectorized=True), serial)
    assert [len(rows) for rows in batches.points[:2]] == [8, 16]
    assert_same_minima(fit_wells(n_jobs=3, backend="threads"), serial)
    unseeded = fit_wells(seed=None)
    assert_same_minima(fit_wells(seed=unseeded.seed), unseeded)


@pytest.mark.slow
def test_worker_processes_give_the_same_run():
    assert_same_minima(fit_wells(n_jobs=2), fit_wells())


@pytest.mark.parametrize("budget", [1, 5, 9, 30, 61])
def test_the_budget_is_hard_and_the_best_point_is_kept(budget):
    residual = Recorder(wells)
    result = fit_wells(residual, jac=wells_jacobian, max_evals=budget, starts=24)
    assert (result.reason, result.nfev) == (TerminationReason.MAX_COST_EVALS, residual.calls)
    assert result.nfev <= budget
    assert result.fun == pytest.approx(min(0.5 * r @ r for r in residual.values), rel=1e-14)
    assert_array_equal(result.residuals, wells(result.x))


@pytest.mark.parametrize("calls", [5, 13])
def test_an_exception_loses_nothing(calls):
    residual = Recorder(lambda x: wells(x) if residual.calls <= calls else 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        fit_wells(residual, jac=wells_jacobian)
    result = caught.value.basin_result
    assert result.fun == pytest.approx(min(0.5 * r @ r for r in residual.values), rel=1e-14)
    assert result.nfev == calls + 1


def test_the_run_can_be_watched_and_ended(capsys):
    seen = []
    result = fit_wells(callback=seen.append, history=True, progress=True)
    assert [(p.nit, p.nfev, p.fun) for p in seen] == [
        (e.nit, e.nfev, e.fun) for e in result.history
    ]
    assert (np.diff([p.fun for p in seen]) <= 0).all() and seen[-1].fun == result.fun
    assert "8 starts" in capsys.readouterr().err
    assert fit_wells(callback=lambda p: p.nit == 2).nit == fit_wells(max_iter=2).nit == 2
    early = fit_wells(target=0.05)
    assert early.reason is TerminationReason.TARGET_COST and early.nfev < result.nfev
    assert_allclose(early.jac, wells_jacobian(early.x), atol=1e-6)


@pytest.mark.parametrize("rejection", [lambda: np.full(3, np.nan), lambda: 1 / 0])
def test_rejected_starts_are_replaced(rejection):
    result = fit_wells(lambda x: wells(x) if x[1] > 0.5 else rejection(), [0, 0], on_error="reject")
    starts = np.vstack([each.starts for each in result.minima])
    assert len(starts) == 8 and (starts[:, 1] > 0.5).all()
    assert_allclose(result.x, BEST, atol=1e-6)


def test_a_model_without_values_is_given_up():
    result = fit_wells(lambda x: np.full(3, np.nan))
    assert (result.reason, result.minima) == (TerminationReason.NO_FINITE_VALUE, [])
    assert result.nfev < 120


def test_missing_data_are_told_from_the_nan_of_a_bad_start(tmp_path):
    def holed(x):
        return np.r_[wells(x), np.nan, np.nan if x[0] < 0 else 0.0]

    result = fit_wells(holed, [-1, -1], nan_policy="omit", checkpoint=tmp_path / "run.db")
    assert result.residuals.size == 4
    assert_allclose(result.x, BEST, atol=1e-6)
    assert basin.load_run(tmp_path / "run.db").costs[-1] >= result.fun


@pytest.mark.parametrize(
    ("share", "by_budget"), [(0.01, False), (0.7, False), (0.01, True), (0.4, True), (0.95, True)]
)
def test_a_run_resumes_bit_for_bit(share, by_budget, tmp_path, monkeypatch):
    is_due = itertools.cycle([not by_budget, False, False])  # for snapshots in a short run
    monkeypatch.setattr(
        "basin.checkpoint.recorder.Throttle.is_due", property(lambda _: next(is_due))
    )
    monkeypatch.setattr("basin.checkpoint.writer.Writer.sync_if_due", lambda _: None)
    monkeypatch.setattr("basin.checkpoint.recorder.check_functions", lambda *ignored: None)
    case, calls, limit = damped_sinusoid(0), [], [np.inf]
    ranges = case.ranges | {"size": Parameter(None, 0.1, 10, log=True)}

    def model(t, **parameters):
        if len(calls) >= limit[0]:
            raise KeyboardInterrupt
        calls.append(0)
        return case.model(t, **parameters)

    def fit(**options):
        return basin.curve_fit(model, case.x[::4], case.y[::4], ranges, starts=4, **options)

    whole, path = fit(seed=3), tmp_path / "run.db"
    calls.clear()
    if by_budget:
        fit(seed=3, checkpoint=path, max_evals=1 + int(share * whole.nfev))
    else:
        limit[0] = 1 + int(share * whole.nfev)
        with pytest.raises(KeyboardInterrupt):
            fit(seed=3, checkpoint=path)
        limit[0] = np.inf
    assert_same_minima(fit(checkpoint=path), whole)
    assert len(calls) == whole.nfev
    stored = basin.load_run(path).result
    assert_same_minima(stored, whole)
    assert "Ends of 4 starts" in stored.report()


def test_a_checkpoint_knows_its_starts(tmp_path):
    fit_wells(checkpoint=tmp_path / "run.db", max_evals=8)
    with pytest.raises(ValueError, match="starts is 8 there, but 9"):
        fit_wells(checkpoint=tmp_path / "run.db", starts=9)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"starts": 0}, ValueError, "starts must be at least 1"),
        ({"starts": [[1, 2]]}, TypeError, "starts must be a whole number"),
        ({"starts": 10**15}, ValueError, "ask for fewer"),
        ({"bounds": None}, TypeError, "x0 is needed"),
        ({"bounds": (0, 1)}, TypeError, "x0 is needed"),
        ({"fixed": [0]}, ValueError, "give a guess, or equal bounds"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        fit_wells(lambda x: 1 / 0, **options)


@pytest.mark.parametrize(("family", "seed"), [(damped_sinusoid, 0), (three_peaks, 0)])
def test_the_optimum_is_found_from_the_ranges_alone(family, seed):
    case = family(seed)
    best = basin.curve_fit(case.model, case.x, case.y, case.truth)
    fit = basin.curve_fit(case.model, case.x, case.y, case.ranges, starts=16, seed=seed)
    assert fit.success and fit.nfev <= 2000
    assert fit.fun <= (1 + 1e-9) * best.fun
