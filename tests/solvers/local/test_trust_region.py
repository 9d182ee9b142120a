import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import basin
from basin.solvers.local.quadratic_model import model_decrease, step_in_ball


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_the_dense_step_is_the_global_minimum_of_the_model(seed, hard):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    curvatures = np.sort(rng.normal(size=5)) + rng.choice([0, 3])
    hessian, radius = axes * curvatures @ axes.T, 10 ** rng.uniform(-2, 2)
    gradient = axes[:, hard:] @ rng.normal(size=5 - hard)
    step = step_in_ball(gradient, hessian, radius)
    # The conditions of Moré and Sorensen are sufficient.
    shift = -(gradient + hessian @ step) @ step / (step @ step)
    np.testing.assert_allclose(hessian @ step + shift * step, -gradient, atol=1e-7 * (1 + radius))
    assert shift >= max(0, -curvatures[0]) - 1e-8
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert shift < 1e-8 or np.linalg.norm(step) == pytest.approx(radius)


@pytest.mark.parametrize("seed", range(10))
def test_the_sparse_step_gains_half_of_what_is_possible_on_a_convex_model(seed):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(8, 8)), rng.normal(size=8)
    hessian, radius = root @ root.T, 10 ** rng.uniform(-2, 2)
    gains = [
        model_decrease(gradient, hessian, step_in_ball(gradient, form, radius))
        for form in (hessian, sparse.csr_array(hessian))
    ]
    assert 0.5 * gains[0] <= gains[1] <= gains[0] * (1 + 1e-8)


@pytest.mark.parametrize("form", [np.diag, sparse.diags_array])
@pytest.mark.parametrize("x0", [[0, 0], [1, 0]])
def test_a_saddle_is_left(form, x0):
    result = basin.minimize(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        x0,
        method="trust-region",
        jac=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hess=lambda x: form(np.array([2, 12 * x[1] ** 2 - 4])),
    )
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


def test_a_large_sparse_problem_is_solved():
    n = 20_000
    laplacian = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    result = basin.minimize(
        lambda x: 0.5 * x @ (laplacian @ x) + np.sum(x**4 / 4 - x),
        np.zeros(n),
        method="trust-region",
        jac=lambda x: laplacian @ x + x**3 - 1,
        hess=lambda x: laplacian + sparse.diags_array(3 * x**2),
    )
    assert result.success
    assert np.abs(laplacian @ result.x + result.x**3 - 1).max() < 1e-6


def test_the_fused_call_is_the_only_one_used():
    class Fused:
        def cost(self, x):
            raise AssertionError

        def cost_and_gradient_and_hessian(self, x):
            return rosen(x), rosen_der(x), rosen_hess(x)

    result = basin.Executor(Fused(), basin.TrustRegion(), basin.TrustRegionState([-1.2, 1])).run()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == result.njev == result.nhev < 40


@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"jac": rosen_der, "hess": rosen_hess}])
def test_missing_derivatives_are_differenced(given):
    result = basin.minimize(rosen, [-1.2, 1], method="trust-region", **given)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_problem_without_a_hessian_is_refused_by_name():
    class NoHessian:
        cost, gradient = staticmethod(rosen), staticmethod(rosen_der)

    with pytest.raises(TypeError, match="hessian"):
        basin.Executor(NoHessian(), basin.TrustRegion(), basin.TrustRegionState([0, 0]))
