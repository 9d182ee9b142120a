import numpy as np
import pytest

from basin._core.cma import quadratic
from basin._core.cma.covariance_cholesky import CholeskyCovariance
from basin._core.cma.curvature import Curvature


def polynomial(slope, hessian):
    return np.r_[0, slope, hessian.diagonal() / 2, hessian[np.tril_indices(len(slope), -1)]]


@pytest.mark.parametrize("size", [4, 7, 10])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("scale", [1e-250, 1.0, 1e250])
def test_no_point_of_the_ball_is_lower(size, seed, scale):
    random = np.random.default_rng(seed)
    model = random.standard_normal(size)
    model[4:7] += seed  # saddles at first, and then bowls
    least = Curvature(scale * model, 3).least_within(2)
    others = random.standard_normal((5000, 3))
    others /= np.maximum(1, np.linalg.norm(others, axis=1, keepdims=True) / 2)
    assert np.linalg.norm(least) <= 2 + 1e-12
    assert quadratic.evaluate(model, least[None]) <= quadratic.evaluate(model, others).min() + 1e-7


def test_a_level_polynomial_has_no_least_point():
    assert Curvature(np.array([3.0, 0, 0]), 2).least_within(1) is None


def test_a_stretch_is_a_power_of_the_inverse_hessian():
    random = np.random.default_rng(0)
    root = random.standard_normal((4, 4))
    covariance = CholeskyCovariance(4)
    covariance.start_from(root @ root.T)
    axes = np.linalg.qr(random.standard_normal((4, 4)))[0]
    curvatures = np.array([-2.0, 0.5, 4, 0.25])
    Curvature(polynomial(np.ones(4), axes * curvatures @ axes.T), 4).stretch(covariance, 0.3)
    steps = np.linalg.cholesky(root @ root.T) @ axes
    expected = steps * np.abs(curvatures) ** -0.3 @ steps.T
    np.testing.assert_allclose(covariance.to_array(), expected, rtol=1e-9)


def test_mismatched_sizes_are_refused():
    with pytest.raises(ValueError, match="has 4 coefficients"):
        Curvature(np.ones(4), 2)
    with pytest.raises(ValueError, match="covariance of 2 variables"):
        Curvature(np.ones(6), 2).stretch(CholeskyCovariance(3), 0.3)
