"""The measured noise, against functions whose noise is known."""

from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin.framework.evidence.noise import measure_noise, noise_along, suit_differences
from basin.framework.problem.problem import Problem

X = np.array([1.3, -0.7, 2.1])


def problem_of(**parts):
    problem = Problem(basin.FiniteDiff(SimpleNamespace(**parts)))
    problem.prepare(X.size)
    return problem


def noise_of(cost, **parts):
    return measure_noise(problem_of(cost=cost, **parts), X, cost(X))


def smooth(x):
    return float(np.exp(x).sum())


@pytest.mark.parametrize("deviation", [1e-10, 1e-5, 1e-1])
def test_random_noise_is_measured(deviation):
    rng = np.random.default_rng(0)
    found = [noise_of(lambda x: smooth(x) + deviation * rng.normal()) for _ in range(100)]
    assert {noise.kind for noise in found} == {"noise"}
    ratios = np.array([noise.level for noise in found]) / deviation
    assert 0.7 < np.median(ratios) < 1.3
    assert ((ratios > 0.25) & (ratios < 4)).mean() >= 0.95


@pytest.mark.parametrize(
    ("cost", "kind", "level"),
    [
        (smooth, "rounding", 1e-15),
        (lambda x: 1e12 + smooth(x), "rounding", 5e-5),
        (lambda x: float(np.float32(smooth(x))), "rounding", 3e-7),
        (lambda x: round(smooth(x), 2), "steps", 3e-3),
        (lambda x: float(np.floor(10 * x).sum()), "steps", 0.5),
        (lambda x: 3.0, "flat", 6e-16),
    ],
)
def test_rounding_and_steps_are_told_from_noise(cost, kind, level):
    noise = noise_of(cost)
    assert noise.kind == kind
    assert level / 10 < noise.level < 10 * level


def test_a_kink_at_the_point_is_no_noise():
    assert noise_of(lambda x: float(np.abs(x - X).sum())).kind == "rounding"


def test_rejected_points_leave_it_unknown():
    assert noise_of(lambda x: 1.0 if (x == X).all() else np.nan).kind == "unknown"


def test_probes_keep_to_the_bounds_and_are_no_candidates():
    seen = []
    lower, upper = X - np.array([1, 0, 0]), X + np.array([0, 1e-7, 0])
    problem = problem_of(cost=lambda x: seen.append(x) or 0.0, lower=lower, upper=upper)
    measure_noise(problem, X, 0.0)
    assert ((lower <= seen) & (seen <= upper)).all()
    assert problem.counts.nfev == len(seen)
    assert problem.log.best.x is None


def test_each_residual_has_its_own_level():
    rng, deviations = np.random.default_rng(1), np.array([1e-8, 1e-6, 1e-4])
    problem = problem_of(residual=lambda x: np.exp(x) + deviations * rng.normal(size=3))
    ratios = measure_noise(problem, X, np.exp(X)).levels / deviations
    assert ((ratios > 0.1) & (ratios < 1e3)).all()
    assert 0.25 < ratios[-1] < 4


@pytest.mark.parametrize("kind", ["cost", "residual"])
def test_differences_go_on_with_steps_that_suit_the_noise(kind):
    rng = np.random.default_rng(2)
    if kind == "cost":
        problem = problem_of(cost=lambda x: smooth(x) + 1e-6 * rng.normal())
        value, derivative, truth = problem.cost(X), problem.gradient, np.exp(X)
    else:
        problem = problem_of(residual=lambda x: np.exp(x) + 1e-6 * rng.normal(size=3))
        value, derivative, truth = problem.residual(X), problem.jacobian, np.diag(np.exp(X))
    assert np.abs(derivative(X, value) - truth).max() > 1
    noise = measure_noise(problem, X, value)
    assert suit_differences(problem, X, value, noise)
    assert not suit_differences(problem, X, value, noise)
    np.testing.assert_allclose(derivative(X, value), truth, atol=5e-3)


@pytest.mark.parametrize(
    ("cost", "x"),
    [
        (lambda x: 2 - 1 / (1 + ((x[0] - 230) / 1e-4) ** 2), 230.0),
        (lambda x: 1 + np.cos(x[0] / 1e-7), np.pi * 1e-7),
    ],
    ids=["a narrow dip", "a variable that has shrunk"],
)
def test_the_fine_structure_of_a_function_is_not_its_noise(cost, x):
    x = np.array([x])
    noise = noise_along(
        lambda points: np.array([[cost(point)] for point in points]),
        x,
        np.array([cost(x)]),
        np.maximum(x, 1),
        None,
    )
    assert noise.level < 1e-7
