import numpy as np
import pytest

from basin._core.space.folding import fold, straighten, unfold, unstraighten

LIMITS = np.array(
    [[0, -np.inf, 2, -np.inf, -1e308], [1, 3, np.inf, np.inf, 1e308], [0.1, 0.5, 0.2, 0.3, 1]]
)


def test_without_a_margin_it_is_a_triangle_wave():
    t = np.linspace(-20, 20, 4001)[:, np.newaxis]
    expected = 5 - np.abs((t - 2) % 6 - 3)
    np.testing.assert_allclose(fold(t, np.array([[2.0], [5], [0]])), expected, atol=1e-14)


def test_with_a_margin_it_is_smooth_and_leaves_the_middle_alone():
    t = np.linspace(-5, 5, 100_001)[:, np.newaxis]
    x = fold(t, LIMITS[:, :1].copy())
    slope = np.diff(x[:, 0]) / 1e-4
    assert np.abs(slope).max() <= 1 + 1e-9
    assert np.abs(np.diff(slope)).max() < 1e-3
    middle = (t >= 0.1) & (t <= 0.9)
    np.testing.assert_array_equal(x[middle], t[middle])
    assert (x.min(), x.max()) == pytest.approx((0, 1), abs=1e-8)


@pytest.mark.parametrize("size", [1, 1e3, 1e17, 1e300, np.inf, np.nan])
def test_nothing_leaves_the_box(size):
    x = fold(size * np.random.default_rng(0).normal(size=(500, 5)), LIMITS)
    assert ((LIMITS[0] <= x) & (x <= LIMITS[1])).all()


def test_unfolding_finds_the_nearest_preimage():
    t = 5 * np.random.default_rng(1).normal(size=(500, 5))
    for original, x in zip(t, fold(t, LIMITS), strict=True):
        np.testing.assert_allclose(unfold(x, LIMITS, original), original, atol=1e-9)


@pytest.mark.parametrize("centre", [-2.7, -0.5, 0.02, 0.4, 0.95, 1.5, 2.9, 3.3])
def test_straightened_points_are_linear_in_the_folded_ones(centre):
    limits, centre = LIMITS[:, :3].copy(), np.array([centre, 2 * centre, centre])
    points = np.vstack([centre + 1e-7, np.random.default_rng(0).uniform(-9, 9, (50, 3))])
    straight, folded = straighten(points, limits, centre), fold(points, limits)
    for column, image in zip(straight.T, folded.T, strict=True):
        assert abs(np.corrcoef(column, image)[0, 1]) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(straight[0], points[0], rtol=0, atol=1e-12)
    undone = unstraighten(straight, limits, centre)
    np.testing.assert_allclose(fold(undone, limits), folded, atol=1e-12)


def test_a_variable_whose_centre_is_on_a_bound_is_not_straightened():
    points, limits, centre = np.array([[-0.3], [0.7]]), LIMITS[:, :1].copy(), np.array([-0.1])
    np.testing.assert_array_equal(straighten(points, limits, centre), points)
    np.testing.assert_array_equal(unstraighten(points, limits, centre), points)
