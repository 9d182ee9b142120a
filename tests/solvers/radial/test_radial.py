"""The radial-basis search, through a solver that is given a name only here."""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from basin.api.methods.table import TABLE
from basin.solvers.radial.archive import Archive
from basin.solvers.radial.model import RadialModel
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere

BOX = [(-5, 5)] * 3
SETUP = {"method": "radial", "bounds": BOX, "seed": 1, "max_evals": 60}


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(TABLE, "radial", "basin.solvers.radial.solver:RadialSearch")


def search(fun, x0=(4, 4, 4), **options):
    return basin.minimize(fun, x0, **SETUP | options)


def bowl(x):
    return sphere((x - [1, -2, 0.5]) * [1, 2, 3])


def test_the_model_interpolates_and_has_the_slopes_of_its_own_values():
    points = np.random.default_rng(0).normal(size=(30, 3))
    constraints = np.column_stack([np.sin(points).sum(axis=1), points @ [1, 2, 3] - 4])
    model = RadialModel(points, np.exp(points[:, 0]), constraints)
    predicted = model.predict(points)
    np.testing.assert_allclose(predicted[:, 1:], constraints, atol=1e-5)
    assert predicted[:, 0].argsort().tolist() == points[:, 0].argsort().tolist()
    differences = (model.predict(1e-5 * np.eye(3)) - model.predict(-1e-5 * np.eye(3))) / 2e-5
    np.testing.assert_allclose(model.slopes_at_zero(), differences, atol=1e-5)
    np.testing.assert_allclose(model.slopes_at_zero()[:, 2], [1, 2, 3], atol=1e-5)


def test_a_full_archive_keeps_the_points_nearest_to_the_best():
    archive = Archive(1, room=5)
    for x in np.random.default_rng(0).permutation(40):
        archive.add(np.array([[x]]), np.array([abs(x - 17.0)]), np.empty((1, 0)), 0.0)
    assert sorted(archive.points[:, 0]) == [15, 16, 17, 18, 19]
    assert archive.points[archive.best] == 17


@pytest.mark.parametrize(
    "warp",
    [lambda f: f, lambda f: 1e-200 * f, lambda f: math.expm1(min(f, 700)), lambda f: f**8 + f],
    ids=["plain", "tiny", "huge", "heavy"],
)
def test_a_bowl_takes_few_evaluations_whatever_its_values(warp):
    seen = Recorder(lambda x: warp(bowl(x)))
    result = search(seen)
    assert seen.points[0].tolist() == [4, 4, 4] and result.nfev == 60
    assert bowl(result.x) < 0.1 and not result.success


def test_a_minimum_in_a_corner_is_reached_exactly():
    assert search(np.sum, max_evals=30).x.tolist() == [-5, -5, -5]


def test_it_needs_no_bounds():
    assert search(bowl, bounds=None).fun < 0.1


@pytest.mark.parametrize("size", [4, 64])
def test_every_batch_is_full_of_different_points(size):
    batches = []

    def rows(points):
        batches.append(points.copy())
        return [bowl(x) for x in points]

    result = search(rows, vectorized=True, batch_size=size, max_evals=12 * size)
    assert [len(batch) for batch in batches] == [size] * 12
    assert len(np.unique(np.vstack(batches), axis=0)) == 12 * size and result.fun < 0.1


def test_values_may_come_back_late_and_in_any_order():
    asker, random = basin.AskTell([4, 4, 4], **SETUP | {"max_evals": 90}), np.random.default_rng(0)
    out = list(asker.ask(8))
    while not asker.stop():
        x = out.pop(random.integers(len(out)))
        asker.tell(x, bowl(x))
        out.extend(asker.ask(1))
        assert len(np.unique(out, axis=0)) == 8
    assert asker.result.fun < 0.1


def test_points_from_elsewhere_take_the_place_of_the_design():
    asker = basin.AskTell([4, 4, 4], **SETUP)
    known = np.random.default_rng(0).uniform(-5, 5, (30, 3))
    for x in known:
        asker.state.inject(x, bowl(x))
    for _ in range(5):
        points = asker.ask()
        asker.tell(points, [bowl(x) for x in points])
    assert asker.result.fun < 0.2 * min(map(bowl, known))


@pytest.mark.parametrize("integrality", [True, [True, True, False]], ids=["all", "some"])
@pytest.mark.parametrize("batch_size", [1, 5])
def test_integers_are_whole_and_no_point_comes_twice(integrality, batch_size):
    seen = Recorder(bowl)
    result = search(seen, integrality=integrality, batch_size=batch_size)
    points = np.array(seen.points)
    assert (points[:, :2] % 1 == 0).all() and len(np.unique(points, axis=0)) == len(points)
    assert result.x[:2].tolist() == [1, -2]


@pytest.mark.parametrize("options", [{}, {"batch_size": 3}, {"asynchronous": True}], ids=str)
def test_a_small_lattice_is_finished(options):
    result = search(np.sum, [1, 1, 1], bounds=[(0, 1)] * 3, integrality=True, **options)
    assert (result.nfev, result.fun, result.success) == (8, 0, True)


def test_a_run_that_has_no_new_point_in_reach_ends():
    result = search(sphere, [1], bounds=None, integrality=True, max_evals=500)
    assert result.reason is basin.TerminationReason.NO_IMPROVEMENT and result.fun == 0


def test_an_integer_on_a_log_scale_comes_once():
    space, asked = {"k": basin.Parameter(5, 1, 500, integer=True, log=True)}, []
    result = search(lambda p: asked.append(p["k"]) or abs(p["k"] - 7), space, bounds=None)
    assert result.params == {"k": 7} and len(set(asked)) == len(asked)


@pytest.mark.parametrize(
    ("constraint", "least"),
    [
        (NonlinearConstraint(sphere, -np.inf, 1), -math.sqrt(3)),
        (NonlinearConstraint(lambda x: 1e9 * sphere(x), 1e9, 1e9), -math.sqrt(3)),
        (LinearConstraint([[1, 2, 4]], 5, 5), -5),
    ],
    ids=["ball", "sphere", "plane"],
)
def test_constraints_are_modelled(constraint, least):
    result = search(np.sum, constraints=constraint)
    assert result.fun == pytest.approx(least, abs=0.05)
    assert result.constraint_violation <= 1e-3 * constraint.ub


def test_it_learns_to_stay_out_of_where_points_are_rejected():
    seen = Recorder(lambda x: bowl(x) if x[0] < 0 else math.nan)
    result = search(seen, max_evals=80)
    assert result.fun < 2
    assert np.isnan(seen.values[20:]).mean() < 0.45  # the model alone leads across the edge


def test_a_constant_is_an_honest_stop():
    result = search(lambda x: 1.0, [0], bounds=BOX[:1], max_evals=500)
    assert result.reason is basin.TerminationReason.NO_IMPROVEMENT and result.nfev < 150


def test_a_run_can_be_stored_at_any_point(tmp_path):
    unbroken, asker = (
        search(rosenbrock, max_evals=30),
        basin.AskTell([4] * 3, **SETUP | {"max_evals": 30}),
    )
    while not asker.stop():
        points = asker.ask()
        asker = pickle.loads(pickle.dumps(asker))
        asker.tell(points, [rosenbrock(x) for x in points])
    assert asker.result.x.tolist() == unbroken.x.tolist()

    stored = {"max_evals": 30, "checkpoint": tmp_path / "run"}
    search(rosenbrock, max_iter=12, **stored)
    assert_same_run(search(rosenbrock, **stored), unbroken)
    assert search(rosenbrock, **stored | {"max_evals": 50}).fun <= unbroken.fun
