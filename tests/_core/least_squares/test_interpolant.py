"""The interpolant of the residuals, against NumPy's solution of its defining equations."""

import numpy as np
import pytest

from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.interpolant import Interpolant, rescale_region
from basin._core.least_squares.linear_model import half_squared_norm

SHAPES = pytest.mark.parametrize(
    ("n", "count", "m"), [(1, 1, 1), (3, 3, 2), (4, 9, 7), (50, 99, 60)]
)


def sample(n, count, m):
    random = np.random.default_rng(n)
    x, residual, scale = random.normal(size=n), random.normal(size=m), random.uniform(0.1, 1, n)
    points = x + random.normal(size=(count, n)) / np.sqrt(n)
    return x, residual, points, random.normal(size=(count, m)), scale


def solved(x, residual, points, values, scale, nugget):
    """λ and g from the saddle-point system, and the covariance of g."""
    shifts = (points - x) * scale
    products, count = shifts @ shifts.T, len(points)
    own = products.diagonal()
    kernel = products**2 + nugget + np.diag(own**2 * (1e-8 + 1e-2 * own) + nugget)
    inverse = np.linalg.inv(np.block([[kernel, shifts], [shifts.T, np.zeros((x.size, x.size))]]))
    solution = inverse[:, :count] @ (values - residual)
    return solution[:count], solution[count:], -inverse[count:, count:]


def interpolant(x, residual, points, values, scale, nugget=0.0):
    return Interpolant(x, residual, list(points), list(values), scale, nugget)


@SHAPES
@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_it_solves_its_equations(n, count, m, nugget):
    x, residual, points, _, scale = given = sample(n, count, m)
    model, (curvatures, slopes, covariance) = interpolant(*given, nugget), solved(*given, nugget)
    close = {"rtol": 1e-6, "atol": 1e-8}
    np.testing.assert_allclose(model.jacobian, slopes.T * scale, **close)
    np.testing.assert_allclose(model.residual, residual + nugget * curvatures.sum(axis=0), **close)
    directions, errors = model.least_certain(n)
    np.testing.assert_allclose(directions @ directions.T, np.eye(n), atol=1e-9)
    np.testing.assert_allclose(errors**2, np.diag(directions @ covariance @ directions.T), **close)
    assert errors[0] ** 2 > 0.7 * np.linalg.eigvalsh(covariance)[-1]

    step = np.linspace(-0.2, 0.3, n)
    shift = scale * step
    kernel = (((points - x) * scale) @ shift) ** 2 + nugget
    expected = residual + shift @ slopes + kernel @ curvatures
    np.testing.assert_allclose(model.at(step), expected, **close)
    variance = (shift @ shift) ** 2 + shift @ covariance @ shift + 2 * nugget
    assert model.expected_error(step) == pytest.approx(np.sqrt(variance))


def test_the_points_that_it_gives_up_cost_least_one_after_another():
    x, residual, points, values, scale = sample(3, 9, 2)
    left, chosen = list(range(9)), interpolant(x, residual, points, values, scale).least_useful(4)

    def variance_without(row):
        rest = [other for other in left if other != row]
        return solved(x, residual, points[rest], values[rest], scale, 0.0)[2].trace()

    assert len(chosen) == 4
    for row in chosen:
        assert row == min(left, key=variance_without)
        left.remove(row)


def test_a_variable_that_no_point_moves_has_no_slope():
    x, residual, points, _, scale = sample(3, 5, 2)
    points[:, 1], matrix = x[1], np.array([[1.0, 0, 3], [4, 0, 6]])
    model = interpolant(x, residual, points, residual + (points - x) @ matrix.T, scale)
    np.testing.assert_allclose(model.jacobian, matrix)
    assert np.abs(model.least_certain(2)[0][:, 1]).max() < 1e-90


def test_sizes_that_do_not_match_are_refused():
    x, residual, points, values, scale = sample(3, 5, 2)
    with pytest.raises(ValueError, match="as many values as points"):
        interpolant(x, residual, points, values[1:], scale)
    with pytest.raises(ValueError, match="expected a vector of 3"):
        interpolant(x, residual, points, values, scale).at(np.zeros(4))


def test_a_bent_step_follows_a_quadratic_valley():
    def residual(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    x, scale = np.array([0.5, 0.25]), np.ones(2)
    points = x + 0.1 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
    model = interpolant(x, residual(x), points, map(residual, points), scale)
    linear = DenseModel(model.jacobian, model.residual)
    step = linear.damped(scale, 0)
    np.testing.assert_allclose(x + step.vector, [1, 0.75], rtol=1e-3)
    np.testing.assert_allclose(x + model.bent(linear, step, half_squared_norm), 1, rtol=1e-3)


def test_the_sizes_and_the_scale_adapt():
    x, sizes, largest = np.array([5.0, 0.1, 0.1, 9]), np.ones(4), np.array([np.inf, 9, 9, 2])
    norms = np.array([4.0, 10, 1, 0])
    scale, sizes = rescale_region(np.full(4, 4.0), sizes, largest, x, norms, 1.0)
    np.testing.assert_allclose(sizes, [5, 0.9, 1, 2])
    effects = norms * sizes
    factors = np.maximum((effects / np.cbrt(effects[:3].prod())) ** 0.3, 0.03)
    np.testing.assert_allclose(scale, np.sqrt(4 * factors / sizes))
