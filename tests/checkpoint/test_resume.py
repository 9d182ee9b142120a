"""A resumed run is the unbroken run, and pays for nothing twice."""

import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

import basin
from basin.checkpoint import codec, writer
from basin.sampling.run import Run
from tests.helpers import assert_same_run

X0 = [-1.2, 1.0, 0.5]
BOX = [(-2, 2)] * 3
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 2.9)
CALLS = {
    "cma-es": {},
    "cma-es in a box": {"bounds": BOX, "integrality": [1, 0, 0], "x0": [-1, 1, 0.5]},
    "cma-es restarting": {"restarts": "bipop", "tol_fun": 10.0},
    "cma-es constrained": {"constraints": BALL},
    "cma-es diagonal": {"covariance": "diagonal", "populations": 2},
    "cma-es noisy": {"noise": "reevaluate"},
    "cma-es surrogate": {"surrogate": True},
    "cma-es asynchronous": {"asynchronous": True},
    "cma-inject": {},
    "pagmo-cma-es": {"bounds": BOX},
    "portfolio": {"bounds": BOX},
    "differential-evolution": {"bounds": BOX},
    "differential-evolution constrained": {"constraints": BALL, "asynchronous": True},
    "lbfgs": {"jac": rosen_der, "bounds": BOX},
    "bfgs": {},
    "gradient-descent": {"jac": rosen_der},
    "trust-region": {"jac": rosen_der, "hess": rosen_hess},
    "nelder-mead": {},
    "random-search": {},
    "augmented-lagrangian": {"constraints": BALL},
    "barrier": {"constraints": BALL, "jac": rosen_der},
    "lm": {},
    "trf": {"bounds": (-2, 2), "loss": "soft_l1"},
    "gauss-newton": {},
}
#: These plan for their budget, so a larger one makes another run.
PLANNING = ("portfolio", "differential-evolution")
FITS = ("lm", "trf", "gauss-newton")


class Model:
    """Rosenbrock's function, which counts its calls and is interrupted at some of them."""

    def __init__(self, name, interruptions=()):
        self.name, self.calls = name, 0
        self.interruptions = set(interruptions)

    def __call__(self, x):
        self.calls += 1
        if self.calls in self.interruptions:
            raise KeyboardInterrupt
        if self.name in FITS:
            return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1], [0.1]])
        return rosen(x)

    def solve(self, **options):
        options = {"x0": X0, "method": self.name.split()[0], **CALLS[self.name], **options}
        if self.name in FITS:
            return basin.least_squares(self, **options)
        return basin.minimize(self, **{"seed": 5, **options})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture(params=["always", "never"])
def snapshots(request, monkeypatch):
    """Takes the clock out of when snapshots are made."""
    monkeypatch.setattr(writer.Writer, "sync_if_due", lambda self: None)
    monkeypatch.setattr(writer.Throttle, "is_due", request.param == "always")


def assert_same_history(one, other):
    for mine, theirs in zip(one, other, strict=True):
        assert (mine.nit, mine.nfev, mine.fun) == (theirs.nit, theirs.nfev, theirs.fun)
        np.testing.assert_equal(mine.details, theirs.details)


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_run_ends_like_an_unbroken_one(name, path, snapshots):
    unbroken = Model(name).solve(max_evals=150, history=True)
    stops = {1, 2, 9, unbroken.nfev // 2, unbroken.nfev}
    model = Model(name, stops)
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            model.solve(max_evals=150, checkpoint=path)
    resumed = model.solve(max_evals=150, checkpoint=path, history=True)
    assert_same_run(resumed, unbroken)
    assert_same_history(resumed.history, unbroken.history)
    assert model.calls == unbroken.nfev + len(stops)

    again = model.solve(max_evals=150, checkpoint=path)
    assert_same_run(again, unbroken)
    assert model.calls == unbroken.nfev + len(stops)
    stored = basin.load_run(path).result
    assert_same_run(stored, unbroken)
    assert_same_history(stored.history, unbroken.history)
    np.testing.assert_equal(stored.stderr, unbroken.stderr)


@pytest.mark.parametrize("name", [name for name in CALLS if not name.startswith(PLANNING)])
def test_a_larger_budget_continues_the_run(name, path, snapshots):
    model = Model(name)
    for budget in ({"max_evals": 11}, {"max_iter": 1}, {"max_evals": 50}):
        model.solve(checkpoint=path, **budget)
    assert_same_run(model.solve(max_evals=120, checkpoint=path), Model(name).solve(max_evals=120))
    # Only what closed a shorter run, such as the evaluation of CMA-ES's mean, is extra.
    with closing(sqlite3.connect(path)) as database:
        (closing_calls,) = database.execute("SELECT sum(closing) FROM evaluations").fetchone()
    assert model.calls <= 120 + closing_calls


def test_the_portfolio_plans_anew_for_a_larger_budget_and_keeps_its_best(path):
    model = Model("portfolio")
    first = model.solve(max_evals=100, checkpoint=path)
    second = model.solve(max_evals=300, checkpoint=path)
    assert second.fun <= first.fun
    assert first.nfev < second.nfev <= 300


def test_a_smaller_budget_evaluates_nothing_and_loses_nothing(path, snapshots):
    model = Model("cma-es")
    full = model.solve(max_evals=100, checkpoint=path)
    assert model.solve(max_evals=30, checkpoint=path).fun == full.fun
    assert model.calls == 100
    assert_same_run(basin.load_run(path).result, full)


def test_a_tighter_tolerance_continues_a_converged_run(path):
    model = Model("nelder-mead")
    assert model.solve(tol_x=0.1, tol_fun=0.1, checkpoint=path).success
    unbroken = Model("nelder-mead").solve()
    assert_same_run(model.solve(checkpoint=path), unbroken)
    assert model.calls == unbroken.nfev


def test_without_a_seed_the_stored_one_goes_on(path):
    with pytest.raises(KeyboardInterrupt) as caught:
        Model("cma-es", [3]).solve(seed=None, max_evals=60, checkpoint=path)
    seed = caught.value.basin_result.seed
    resumed = Model("cma-es", [59]).solve(seed=None, max_evals=60, checkpoint=path)
    assert_same_run(resumed, Model("cma-es").solve(seed=seed, max_evals=60))


def test_workers_and_vectorisation_may_change_between_the_parts(path):
    options = {"x0": X0, "seed": 1, "checkpoint": path}
    basin.minimize(rosen, max_evals=20, n_jobs=2, **options)
    basin.minimize(rosen, max_evals=45, n_jobs=2, backend="threads", **options)
    resumed = basin.minimize(lambda rows: rosen(rows.T), max_evals=90, vectorized=True, **options)
    assert_same_run(resumed, basin.minimize(rosen, X0, seed=1, max_evals=90))
    stored = basin.load_run(path)
    assert stored.costs.tolist() == [rosen(x) for x in stored.points]
    assert len(stored.points) == 90


def test_an_asynchronous_run_on_workers_evaluates_no_point_twice(path, snapshots):
    seen = []

    def model(x):
        seen.append(x.tobytes())
        return rosen(x)

    def stop(progress):
        if progress.nit in (3, 7):
            raise OSError

    options = {"seed": 1, "asynchronous": True, "n_jobs": 3, "backend": "threads", "max_evals": 99}
    for callback in (stop, lambda progress: progress.nit == 5):
        try:
            basin.minimize(model, X0, checkpoint=path, callback=callback, **options)
        except OSError:
            continue
    result = basin.minimize(model, X0, checkpoint=path, **options)
    assert result.nfev == len(seen) == len(set(seen)) == 99
    assert result.fun == basin.load_run(path).costs.min()


def test_failures_are_replayed_with_their_causes(path, snapshots):
    def patchy(x):
        if x[0] < -1.3:
            raise ValueError("no mesh in \udcff.dat")
        return rosen(x)

    options = {"x0": X0, "seed": 2, "on_error": "reject"}
    unbroken = basin.minimize(patchy, max_evals=60, **options)
    basin.minimize(patchy, max_evals=31, checkpoint=path, **options)
    resumed = basin.minimize(patchy, max_evals=60, checkpoint=path, **options)
    assert unbroken.failures
    for result in (resumed, basin.load_run(path).result):
        assert_same_run(result, unbroken)
        np.testing.assert_equal([f.x for f in result.failures], [f.x for f in unbroken.failures])
        assert result.failures[0].message.startswith("ValueError: no mesh")


@pytest.mark.parametrize("has_a_default", [False, True])
def test_a_snapshot_that_lacks_an_attribute_is_used_if_there_is_a_default(
    has_a_default, path, monkeypatch
):
    model = Model("cma-es")
    model.solve(max_evals=70, checkpoint=path)
    known = codec.attributes_of
    monkeypatch.setattr(codec, "layout_of", lambda kind: 0)
    monkeypatch.setattr(
        codec, "attributes_of", lambda kind: known(kind) | {"new"} if kind is Run else known(kind)
    )
    if has_a_default:
        monkeypatch.setattr(Run, "new", 0, raising=False)
    replayed = []
    resumed = model.solve(max_evals=140, checkpoint=path, callback=lambda p: replayed.append(p.nit))
    assert (replayed[:1] == [1]) != has_a_default
    assert_same_run(resumed, Model("cma-es").solve(max_evals=140))
    assert model.calls == 140


def test_a_relative_path_stays_put_when_the_objective_changes_directory(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path)
    name = "50% done #1 é.db" if sys.platform == "win32" else "50% done? #1 é.db"
    basin.minimize(
        lambda x: monkeypatch.chdir(tmp_path / "work") or x @ x, X0, max_evals=9, checkpoint=name
    )
    assert {each.name for each in Path(tmp_path).rglob("*")} == {name, "work"}
    assert basin.load_run(tmp_path / name).result.nfev == 9


def test_a_curve_fit_resumes_only_on_its_own_data(path):
    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    t = np.linspace(0, 4, 2000)
    y = decay(t, 3, 1.3) + 0.01 * np.sin(50 * t)
    basin.curve_fit(decay, t, y, [1, 1], max_evals=5, checkpoint=path)
    with pytest.raises(ValueError, match=r"different problem: .* data has changed"):
        basin.curve_fit(decay, t, np.append(y[:-1], 0), [1, 1], checkpoint=path)
    unbroken = basin.curve_fit(decay, t, y, [1, 1])
    assert_same_run(basin.curve_fit(decay, t, y, [1, 1], checkpoint=path), unbroken)
    np.testing.assert_array_equal(basin.load_run(path).result.covariance, unbroken.covariance)
