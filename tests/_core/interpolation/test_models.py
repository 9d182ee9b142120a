"""The updates of the models and their steps, against systems that NumPy solves whole."""

import numpy as np
import pytest

from basin.framework.space.box import Box
from basin.solvers.interpolation.first_points import Evaluated
from basin.solvers.interpolation.model import InterpolationModel, capacity_for


def model_of(functions, n, inequalities=0, box=None):
    points = np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    found = Evaluated(points, np.array([functions(x) for x in points]), inequalities)
    model = InterpolationModel.through(found, np.eye(n), box)
    model.penalty = 10.0
    model.recentre()
    return model


def wavy(x):
    return np.array([np.sin(x).sum() + np.cos(x.sum()) + x @ x, np.exp(0.3 * x).prod() - 9])


def inverse_of_system(y):
    m, n = y.shape
    linear = np.column_stack([np.ones(m), y])
    return np.linalg.inv(
        np.block([[0.5 * (y @ y.T) ** 2, linear], [linear.T, np.zeros((n + 1,) * 2)]])
    )


def assert_is_consistent(model):
    saved, m, n = model.lagrange.save(), model.count, model.n
    z, inverse = saved["z"][: m - n - 1, :m], inverse_of_system(saved["y"][:, :m].T)
    close = {"atol": 1e-7 * np.abs(inverse).max(), "rtol": 0}
    np.testing.assert_allclose(z.T @ z, inverse[:m, :m], **close)
    np.testing.assert_allclose(saved["xi"][:, :m], inverse[m + 1 :, :m], **close)
    np.testing.assert_allclose(saved["upsilon"], inverse[m + 1 :, m + 1 :], **close)
    points, values = model.arrays["points"][:m], model.arrays["values"][:m]
    np.testing.assert_allclose([model.values_at(x) for x in points], values, atol=1e-8)
    assert model.merit == min(map(model.merit_at, values))


@pytest.mark.parametrize("n", [1, 2, 4, 9])
def test_each_kind_of_change_keeps_the_inverse_and_the_interpolation(n):
    random, model, counts = np.random.default_rng(n), model_of(wavy, n, 1), set()
    for turn in range(70):
        x = random.uniform(-1, 1, n)
        assert model.insert(x, wavy(x), 1.0, model.farthest()[0] if turn % 7 == 0 else -1)
        counts.add(model.count)
        assert_is_consistent(model)
        if turn % 9 == 8 and model.count > n + 2:
            assert model.drop(model.farthest()[0])
            assert_is_consistent(model)
        if turn % 20 == 19:
            assert model.reshape()
            assert_is_consistent(model)
    assert max(counts) == capacity_for(n)


def test_a_new_point_changes_the_hessian_least():
    n, x = 4, np.array([0.3, -0.5, 0.8, 0.1])
    model = model_of(wavy, n, 1)
    before, miss = model.arrays["hessians"].copy(), wavy(x) - model.values_at(x)
    model.insert(x, wavy(x), 1.0)
    y = model.arrays["points"][: model.count]
    least = (y.T * inverse_of_system(y)[: len(y), len(y) - 1]) @ y
    np.testing.assert_allclose(model.arrays["hessians"] - before, np.outer(miss, least), atol=1e-12)


def test_enough_points_fix_a_quadratic_in_any_shape_of_region():
    random, n = np.random.default_rng(0), 5
    root = random.normal(size=(n, n))

    def bowl(x):
        return np.array([np.sum((root @ (x - 1)) ** 2)])

    model = model_of(bowl, n)
    while model.count < capacity_for(n):
        x = random.uniform(-1, 1, n)
        model.insert(x, bowl(x), 1.0)
        model.reshape()
    np.testing.assert_allclose(model.gradients_at(np.zeros(n))[0], -2 * root.T @ root.sum(axis=1))
    np.testing.assert_allclose(model.downhill(1e3), np.ones(n), rtol=1e-6)


def test_a_wild_value_changes_no_model():
    model = model_of(wavy, 3, 1)
    before = model.arrays["hessians"].copy()
    assert not model.insert(np.full(3, 0.5), np.array([1e9, 0.0]), 1.0)
    np.testing.assert_array_equal(model.arrays["hessians"], before)


def test_a_point_that_the_others_need_is_not_dropped():
    points = np.array([[0.0, 0], [1, 0], [-1, 0], [0, 5]])
    found = Evaluated(points, (points**2).sum(axis=1, keepdims=True), 0)
    model = InterpolationModel.through(found, np.eye(2), None)
    assert model.farthest()[1] == 5
    assert not model.drop(model.farthest()[0])


def test_points_in_a_plane_make_no_model():
    points = np.outer(np.arange(5.0), [1, 2])
    assert InterpolationModel.through(Evaluated(points, points[:, :1], 0), np.eye(2), None) is None


def test_a_step_follows_a_curved_constraint():
    model = model_of(lambda x: np.array([x[0] + 2 * x[1], x @ x - 1]), 2)
    np.testing.assert_allclose(model.downhill(2.0), -np.array([1, 2]) / 5**0.5, atol=1e-2)
    # The gradient of the constraint there is 2x.
    assert model.arrays["multipliers"][1] == pytest.approx(5**0.5 / 2, rel=0.05)


def test_steps_land_exactly_on_the_bounds_of_a_turned_region():
    box = Box(-1.0, 1.0, 3)
    model = model_of(lambda x: np.array([(x.sum() - 9) ** 2 + 0.1 * x @ x]), 3, box=box)
    x = np.array([0.4, 0.7, -0.2])
    model.insert(x, np.array([(x.sum() - 9) ** 2 + 0.1 * x @ x]), 1.0)
    model.reshape()
    assert model.downhill(10.0).tolist() == [1, 1, 1]


def test_a_geometry_step_makes_a_lagrange_function_large():
    model = model_of(wavy, 3, 1)
    place, centre = model.farthest()[0], model.centre[0]
    y = model.arrays["points"][: model.count]
    column = inverse_of_system(y)[:, place]

    def size(x):
        return abs(np.concatenate([0.5 * (y @ x) ** 2, [1], x]) @ column)

    moves = np.random.default_rng(0).normal(size=(300, 3))
    moves *= 0.3 / np.linalg.norm(moves, axis=1, keepdims=True)
    x = model.spreading(place, 0.3)
    assert np.linalg.norm(x - centre) <= 0.3 + 1e-12
    assert size(x) >= 0.5 * max(map(size, centre + moves))


def test_wrong_sizes_and_places_are_refused():
    model = model_of(wavy, 2, 1)
    with pytest.raises(ValueError, match="vector of 2"):
        model.insert(np.zeros(3), np.zeros(2), 1.0)
    for call in (lambda: model.drop(model.lagrange.centre), lambda: model.spreading(99, 1.0)):
        with pytest.raises(IndexError):
            call()
