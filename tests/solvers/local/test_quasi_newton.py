from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen, rosen_der

import basin
from basin._core.local.bfgs import newton_direction, update_inverse
from basin._core.local.lbfgs import model_step, store_pair
from basin.framework.space.box import Box
from basin.solvers.local.lbfgs import CorrectionPairs

METHODS = ["lbfgs", "bfgs", "gradient-descent", "trust-region"]


def updated(hessian, s, y):
    image = hessian @ s
    return hessian - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)


def random_model(rng, n, capacity, count):
    """Stored pairs, and the dense Hessian that they stand for with θ = 2."""
    memory, pairs = CorrectionPairs(capacity, n), []
    for _ in range(count):
        s = rng.normal(size=n)
        pairs.append((s, s * rng.uniform(0.2, 5, n)))
        store_pair(memory, *pairs[-1])
    hessian = 2 * np.eye(n)
    for pair in pairs[-capacity:]:
        hessian = updated(hessian, *pair)
    return memory, hessian


def dense_step(hessian, g, below, above):
    """L-BFGS-B's step, with a dense matrix, where a bound holds only the first variable."""
    times = np.where(g < 0, above, below) / -g
    on_face = np.zeros(g.size)
    on_face[1:] = -np.linalg.solve(hessian[1:, 1:], g[1:])
    if (on_face == np.clip(on_face, below, above)).all():
        return on_face
    start = 0.0
    for end in [*sorted(times), np.inf]:
        z, d = np.clip(-start * g, below, above), np.where(times > start, -g, 0.0)
        more = max(-(g + hessian @ z) @ d / (d @ hessian @ d), 0) if d.any() else 0
        if start + more < end:
            break
        start = end
    z, free = z + more * d, d != 0
    z[~free] = np.where(g < 0, above, below)[~free]
    z[free] -= np.linalg.solve(hessian[np.ix_(free, free)], (g + hessian @ z)[free])
    return np.clip(z, below, above)


@pytest.mark.parametrize("count", [0, 1, 3, 4, 9])
def test_the_recursion_inverts_the_dense_update(count):
    rng = np.random.default_rng(count)
    memory, hessian = random_model(rng, 7, 4, count)
    g = rng.normal(size=7)
    step = model_step(memory, 0.5, np.zeros(7), g, None)
    np.testing.assert_allclose(hessian @ step, -g, atol=1e-12)


@pytest.mark.parametrize("n", [2, 9, 300])
@pytest.mark.parametrize("count", [0, 1, 4, 6, 11])
def test_the_step_in_a_box_matches_dense_algebra(n, count):
    rng = np.random.default_rng(count)
    for _ in range(2 if n > 100 else 20):
        memory, hessian = random_model(rng, n, 4, count)
        g, below, above = rng.normal(size=n), -rng.random(n), rng.random(n)
        g[0], below[0] = 1.0, 0.0
        step = model_step(memory, 0.5, np.zeros(n), g, Box(below, above, n))
        expected = dense_step(hessian, g, below, above)
        assert g @ step < 0
        if g @ expected < 0:
            np.testing.assert_allclose(step, expected, atol=1e-9)


def test_the_inverse_update_is_the_inverse_of_the_direct_one():
    rng = np.random.default_rng(0)
    inverse, hessian = np.eye(6), np.eye(6)
    for _ in range(8):
        s = rng.normal(size=6)
        y = s * rng.uniform(0.2, 5, 6)
        update_inverse(inverse, s, y, 1.0)
        hessian = updated(hessian, s, y)
    np.testing.assert_allclose(inverse @ hessian, np.eye(6), atol=1e-12)
    np.testing.assert_array_equal(inverse, inverse.T)
    update_inverse(inverse, s, 0.01 * y, 2.0)
    np.testing.assert_allclose(newton_direction(inverse, 0.01 * y), -s)


def test_kernels_refuse_arrays_of_the_wrong_size():
    with pytest.raises(ValueError, match="expected a vector of 3"):
        model_step(CorrectionPairs(2, 3), 1.0, np.zeros(4), np.zeros(4), None)
    with pytest.raises(ValueError, match="expected a matrix"):
        newton_direction(np.eye(2), np.zeros(3))


@pytest.mark.parametrize("method", ["lbfgs", "gradient-descent", "trust-region"])
@pytest.mark.parametrize("seed", range(4))
def test_bounded_least_squares_agrees_with_an_active_set_solver(method, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(40, 15)), 3 * rng.normal(size=40)
    expected = lsq_linear(a, b, (-0.2, 0.3), method="bvls")
    result = basin.minimize(
        lambda x: (0.5 * np.sum((a @ x - b) ** 2), a.T @ (a @ x - b)),
        np.zeros(15),
        method=method,
        jac=True,
        bounds=[(-0.2, 0.3)] * 15,
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    np.testing.assert_array_equal(np.isin(result.x, (-0.2, 0.3)), expected.active_mask != 0)


@pytest.mark.parametrize("line_search", ["more-thuente", "backtracking"])
@pytest.mark.parametrize("jac", [rosen_der, None, "3-point", "cs"])
@pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
def test_rosenbrock_is_solved(method, jac, line_search):
    result = basin.minimize(rosen, [-1.2, 1], method=method, jac=jac, line_search=line_search)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.nit < 80


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_gradient_is_a_failure_that_says_so(method):
    result = basin.minimize(rosen, [-1.2, 1], method=method, jac=lambda x: -rosen_der(x))
    assert result.reason is basin.TerminationReason.SOLVER_FAILED
    assert "gradient may be wrong" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_wall_of_rejected_points_is_no_success(method):
    result = basin.minimize(
        lambda x: (x[0] + 1) ** 2 if x[0] > 0 else np.nan,
        [3.0],
        method=method,
        jac=lambda x: 2 * (x + 1),
    )
    assert not result.success
    assert "rejected" in result.message
    assert result.fun == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_minimum_is_a_success(method):
    def cost(x):
        return float(np.sum(np.exp(x) - 3 * x))

    assert basin.minimize(cost, np.log([3.0, 3.0]), method=method).success
    assert basin.minimize(rosen, [1.0, 1.0], method=method).success


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ("tol_grad", "GRADIENT_TOLERANCE"),
        ("tol_x", "PARAM_TOLERANCE"),
        ("tol_fun", "COST_TOLERANCE"),
    ],
)
def test_each_tolerance_ends_the_run_for_its_own_reason(option, reason):
    result = basin.minimize(lambda x: (x[0] ** 4, 4 * x**3), [3.3], jac=True, **{option: 0.02})
    assert result.reason.name == reason
    assert "0.02" in result.message
    np.testing.assert_array_equal(result.jac, 4 * result.x**3)


def test_a_constant_step_with_momentum_is_the_heavy_ball():
    weights, seen = np.array([1.0, 10.0]), []
    basin.minimize(
        lambda x: (0.5 * weights @ x**2, weights * x),
        [1.0, 1.0],
        method="gradient-descent",
        jac=True,
        step=0.05,
        momentum=0.8,
        max_iter=30,
        callback=lambda progress: seen.append(progress.state.param),
    )
    x, velocity = np.ones(2), np.zeros(2)
    assert len(seen) == 30
    for point in seen:
        velocity = 0.8 * velocity - 0.05 * weights * x
        x = x + velocity
        np.testing.assert_allclose(point, x, atol=1e-14)


def test_a_constant_step_that_is_too_long_is_reported():
    result = basin.minimize(
        lambda x: (x @ x, 2 * x), [1.0], method="gradient-descent", jac=True, step=5
    )
    assert "diverged" in result.message
    assert (result.fun, result.success) == (1, False)


def test_a_state_from_a_free_run_can_go_on_within_bounds():
    state, solver = basin.LbfgsState([-1.2, 1]), basin.Lbfgs()
    problem = SimpleNamespace(cost=rosen, gradient=rosen_der)
    basin.Executor(problem, solver, state, terminate_on=basin.MaxIter(5)).run()
    problem.upper = [0.5, 2]
    np.testing.assert_allclose(
        basin.Executor(problem, solver, state).run().x, [0.5, 0.25], atol=1e-6
    )
