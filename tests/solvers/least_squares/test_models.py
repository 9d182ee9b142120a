"""The dense and sparse linear models against NumPy."""

import numpy as np
import pytest
from scipy import sparse

from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.region import Region
from basin.solvers.least_squares.sparse_model import SparseModel

MAKERS = {
    "by rows": DenseModel,
    "by columns": lambda matrix, *rest: DenseModel(np.asfortranarray(matrix), *rest),
    "sparse": lambda matrix, *rest: SparseModel(sparse.csr_array(matrix), *rest),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def assert_close(found, true):
    np.testing.assert_allclose(found, true, rtol=1e-6, atol=1e-7 * np.abs(true).max())


@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 3), (700, 9), (300, 70)])
@pytest.mark.parametrize("weighted", [False, True])
def test_products_and_steps(make, m, n, weighted):
    rng = np.random.default_rng(m)
    jacobian, (residual, other) = rng.normal(size=(m, n)), rng.normal(size=(2, m))
    weights, (scale, vector) = rng.uniform(0.1, 1, m), rng.uniform(1, 3, (2, n))
    model = make(jacobian, residual, weights if weighted else None)
    left = jacobian.T * weights if weighted else jacobian.T
    hessian, gradient = left @ jacobian, left @ residual
    assert_close(model.gradient, gradient)
    assert_close(model.norms**2, np.diag(hessian))
    assert_close(model.times(vector), hessian @ vector)
    assert_close(model.pull(other), left @ (other - residual))

    full = model.damped(scale, 0.0)
    assert_close(full.vector, -np.linalg.solve(hessian, gradient))
    step = model.within(scale, full.length / 30, 0.0)
    p, damped = step.vector, hessian + step.damping * np.diag(scale**2)
    assert np.linalg.norm(scale * p) == pytest.approx(full.length / 30, rel=0.1)
    assert_close(damped @ p, -gradient)
    assert_close(step.predicted, -gradient @ p - 0.5 * p @ hessian @ p)
    assert_close(model.solve(step, vector), np.linalg.solve(damped, vector))

    held = np.arange(n) % 3 == 1
    expected = np.zeros(n)
    part = (hessian + np.diag(vector))[~held][:, ~held]
    expected[~held] = -np.linalg.solve(part, gradient[~held])
    assert_close(model.restricted(held, vector).damped(scale, 0.0).vector, expected)


def test_columns_of_any_size_zero_or_not_finite(make):
    rng = np.random.default_rng(0)
    unit, residual = rng.normal(size=(9, 5)), rng.normal(size=9)
    sizes = np.array([1e-200, 0, 1e200, np.inf, 1])
    model = make(unit * sizes, residual)
    assert not model.finite
    assert np.isnan(model.norms[3])
    assert model.norms[1] == 0
    step = model.damped(np.ones(5), 0.0).vector
    assert_close(step[::2] * sizes[::2], -np.linalg.lstsq(unit[:, ::2], residual)[0])
    assert not step[1::2].any()


def test_the_condition_number_is_not_squared():
    jacobian = np.vander(np.linspace(0, 1, 50), 15)
    assert np.linalg.cond(jacobian) > 1e10
    step = DenseModel(jacobian, -jacobian.sum(axis=1)).damped(np.ones(15), 0.0)
    np.testing.assert_allclose(step.vector, 1, atol=1e-4)


def test_added_curvature():
    rng = np.random.default_rng(0)
    jacobian, residual, half = (
        rng.normal(size=(30, 4)),
        rng.normal(size=30),
        rng.normal(size=(4, 4)),
    )
    model, curvature = DenseModel(jacobian, residual), half + half.T
    step = model.augmented(curvature).damped(np.ones(4), 0.0)
    assert_close((jacobian.T @ jacobian + curvature) @ step.vector, -model.gradient)
    assert model.augmented(-100 * np.eye(4)) is None


def test_the_update_meets_the_secant_condition():
    rng = np.random.default_rng(0)
    model, (step, linear) = DenseModel(rng.normal(size=(9, 4)), np.ones(9)), rng.normal(size=(2, 4))
    region = Region(4)
    region.curvature, region.last_step = np.eye(4), (step, model.gradient - 2 * step, linear.copy())
    region.set_models(np.ones(4), 1.0, model, model, True)
    assert_close(region.curvature @ step, 2 * step - linear)
    np.testing.assert_array_equal(region.curvature, region.curvature.T)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="vector of 3"):
        DenseModel(np.ones((3, 2)), np.ones(4))
    with pytest.raises(TypeError, match="contiguous"):
        DenseModel(np.ones((6, 4))[::2, ::2], np.ones(3))
