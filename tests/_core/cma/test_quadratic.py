import numpy as np
import pytest
import scipy.stats

from basin._core.cma import quadratic
from basin._core.cma.curvature import Curvature

STRAIGHT = np.zeros(1)
BENDS = np.array([0, 0.5, -0.5, 2.5, -2.5])


def terms(points, size):
    i, j = np.tril_indices(points.shape[1], -1)
    ones = np.ones(len(points))
    return np.column_stack([ones, points, points**2, points[:, i] * points[:, j]])[:, :size]


def sizes(n):
    return sorted({1 + n, 1 + 2 * n, (n + 1) * (n + 2) // 2})


every_model = pytest.mark.parametrize(
    ("n", "size"), [(n, size) for n in (1, 2, 3, 7, 12) for size in sizes(n)]
)


@every_model
@pytest.mark.parametrize("portable", [False, True])
def test_fit_is_numpys_weighted_least_squares(n, size, portable):
    random = np.random.default_rng(size)
    points, values = random.standard_normal((3 * size, n)), random.standard_normal(3 * size)
    rows = values.argsort()[: 2 * size]
    weights = np.linspace(20, 1, rows.size, endpoint=False)
    weights /= 1 + np.sum(points[rows] ** 2, axis=1) / 9
    design = weights[:, None] * terms(points[rows], size)
    expected = np.linalg.lstsq(design, weights * (values[rows] - values.min()))[0]
    found = quadratic.fit(points, values, rows, size, STRAIGHT, 0.25, 20, 9, portable)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@every_model
def test_evaluate_is_the_sum_of_the_terms(n, size):
    random = np.random.default_rng(size)
    points, coefficients = random.standard_normal((5, n)), random.standard_normal(size)
    expected = terms(points, size) @ coefficients
    np.testing.assert_allclose(quadratic.evaluate(coefficients, points), expected, atol=1e-12)


@pytest.mark.parametrize(("n", "size"), [(4, 9), (4, 15), (11, 78)])
def test_the_minimum_of_an_ill_conditioned_quadratic_is_recovered(n, size):
    random = np.random.default_rng(n)
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0] if size > 1 + 2 * n else np.eye(n)
    centre, points = random.standard_normal(n), random.standard_normal((2 * size, n))
    values = ((points - centre) @ rotation) ** 2 @ np.logspace(0, 6, n)
    model = quadratic.fit(points, values, values.argsort(), size, BENDS, 0.25, 20, 50)
    np.testing.assert_allclose(Curvature(model, n).least_within(1e3), centre, atol=1e-7)


@pytest.mark.parametrize("bend", BENDS)
def test_the_curve_that_makes_the_values_quadratic_is_found(bend):
    points = np.random.default_rng(0).standard_normal((41, 3))
    points[0] = 0
    bowl = np.sum(points**2, axis=1)
    # The curve is scaled to the median value, which is 1 here.
    bowl *= (1 + bend if bend >= 0 else np.roots([-bend, 1, -1]).max()) / np.median(bowl)
    values = bowl - bend * bowl**2 if bend <= 0 else (np.sqrt(1 + 4 * bend * bowl) - 1) / (2 * bend)
    model = quadratic.fit(points, values + 7, values.argsort(), 10, BENDS, 0.25, 20, 9)
    np.testing.assert_allclose(quadratic.evaluate(model, points), bowl, atol=1e-9)


@pytest.mark.parametrize("point", [0.0, np.nan, 1e200])
def test_unusable_points_give_no_fit(point):
    assert (
        quadratic.fit(np.full((9, 2), point), np.arange(9.0), np.arange(9), 6, BENDS, 0.25, 20, 9)
        is None
    )


def test_kendall_tau_is_scipys_with_ties():
    first, second = np.random.default_rng(0).integers(0, 5, (2, 40)).astype(float)
    expected = scipy.stats.kendalltau(first, first + second).statistic
    assert quadratic.kendall_tau(first, first + second) == pytest.approx(expected)
    assert quadratic.kendall_tau(first, np.ones(40)) == 0


def test_mismatched_sizes_are_refused():
    points, values = np.ones((9, 2)), np.ones(9)
    with pytest.raises(ValueError, match="has 4 coefficients"):
        quadratic.evaluate(np.ones(4), points)
    with pytest.raises(IndexError, match="index 9"):
        quadratic.fit(points, values, np.array([9]), 3, BENDS, 0.25, 20, 9)
    with pytest.raises(ValueError, match="vector of 9 numbers"):
        quadratic.fit(points, values[:3], np.array([0]), 3, BENDS, 0.25, 20, 9)
    with pytest.raises(ValueError, match="differ in length"):
        quadratic.kendall_tau(values, values[:3])
