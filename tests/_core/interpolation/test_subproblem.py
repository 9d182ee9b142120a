"""The trust-region subproblem, against its optimality conditions and against SciPy."""

import numpy as np
import pytest
from scipy import optimize

from basin._core.interpolation.subproblem import Subproblem


def solve(gradient, hessian, radius, normals=None, limits=(), equalities=0):
    n = gradient.size
    normals = np.zeros((0, n)) if normals is None else normals
    return Subproblem(n, len(normals)).solve(gradient, hessian, radius, normals, limits, equalities)


def value(gradient, hessian, step):
    return gradient @ step + 0.5 * step @ hessian @ step


def least_in_ball(gradient, hessian, radius):
    """By duality: the greatest value of the Lagrangian's minimum over the multiplier."""
    bends, axes = np.linalg.eigh(hessian)
    slopes, low = axes.T @ gradient, max(0.0, -bends[0])

    def dual(log):
        shift = np.exp(log)
        return 0.5 * (slopes**2 @ (1 / (bends + low + shift)) + (low + shift) * radius**2)

    return -optimize.minimize_scalar(dual, bounds=(-25, 10), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("kind", ["convex", "indefinite", "hard", "stationary"])
@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_the_least_point_of_a_ball(kind, n):
    random = np.random.default_rng(n)
    for radius in (0.01, 1.0, 30.0):
        axes, bends = (
            np.linalg.qr(random.normal(size=(n, n)))[0],
            np.sort(random.uniform(0.1, 9, n)),
        )
        slopes = random.normal(size=n) * (kind != "stationary")
        bends[0] *= 1 if kind == "convex" else -1
        slopes[0] *= kind != "hard"
        gradient, hessian = axes @ slopes, (axes * bends) @ axes.T
        step = solve(gradient, hessian, radius)
        assert np.linalg.norm(step) <= radius * (1 + 1e-12)
        least = least_in_ball(gradient, hessian, radius)
        assert value(gradient, hessian, step) == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_unit_of_the_values_does_not_matter_in_a_ball(unit):
    gradient, hessian = np.array([1.0, -2, 0.5]), np.diag([1.0, -1, 4]) + 0.5
    expected = solve(gradient, hessian, 0.7)
    np.testing.assert_allclose(solve(unit * gradient, unit * hessian, 0.7), expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_convex_problem_with_constraints(seed):
    random = np.random.default_rng(seed)
    n, equalities, radius = 5, seed % 3, random.uniform(0.3, 3)
    root, gradient = random.normal(size=(n, n)), 3 * random.normal(size=n)
    hessian, normals = root @ root.T, random.normal(size=(8, n))
    limits = random.uniform(0, 1, 8) * (np.arange(8) > 3)  # the start is on several of them
    step = solve(gradient, hessian, radius, normals, limits, equalities)

    lower = np.where(np.arange(8) < equalities, 0, -np.inf)
    kinds = [lower == 0, lower < 0]
    planes = [optimize.LinearConstraint(normals[k], lower[k], limits[k]) for k in kinds if k.any()]
    theirs = optimize.minimize(
        lambda d: value(gradient, hessian, d),
        np.zeros(n),
        jac=lambda d: gradient + hessian @ d,
        constraints=[*planes, optimize.NonlinearConstraint(lambda d: d @ d, 0, radius**2)],
        method="SLSQP",
        tol=1e-12,
    )
    assert (lower - 1e-9 <= normals @ step).all()
    assert (normals @ step <= limits + 1e-9).all()
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert value(gradient, hessian, step) <= 0.999 * theirs.fun + 1e-8


def test_a_slope_into_the_box_is_followed_though_the_least_point_is_behind_a_bound():
    gradient, hessian = np.array([-0.1, 1.0]), np.array([[1.0, -9], [-9, 1]])
    step = solve(gradient, hessian, 1.0, -np.eye(2), np.zeros(2))
    assert (step >= -1e-12).all()
    assert value(gradient, hessian, step) <= -0.005


def test_values_that_are_not_finite_end_the_search():
    step = solve(np.array([np.nan, 1.0]), np.full((2, 2), np.inf), 1.0, np.eye(2), np.ones(2))
    assert step.tolist() == [0, 0]
