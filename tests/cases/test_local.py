"""Inputs on which a local or constrained method could take a wrong answer for a success."""

import itertools

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import basin
from basin import TerminationReason

GRADIENT = ["lbfgs", "bfgs", "gradient-descent", "trust-region"]
CONSTRAINED = ["sqp", "augmented-lagrangian", "barrier"]
LOCAL = [*GRADIENT, "nelder-mead", "dfo"]
each_local = pytest.mark.parametrize("method", LOCAL)
each_constrained = pytest.mark.parametrize("method", [*CONSTRAINED, "dfo"])
each_method = pytest.mark.parametrize("method", LOCAL + CONSTRAINED)


def noisy(function, absolute=0.0, relative=0.0):
    rng = np.random.default_rng(0)
    return lambda x: function(x) * (1 + relative * rng.normal()) + absolute * rng.normal()


def sphere(x):
    return x @ x


@each_method
@pytest.mark.parametrize(
    ("start", "absolute", "relative"),
    [([-2, 2], 1e-5, 0), ([1] * 5, 0, 1e-6), ([3, 1, -2], 1e-3, 0)],
)
def test_noise_is_not_taken_for_convergence(method, start, absolute, relative):
    result = basin.minimize(noisy(sphere, absolute, relative), start, method=method)
    assert result.success, result.message
    assert sphere(result.x) <= 10 * absolute + 1e-10


@each_constrained
def test_noise_under_a_constraint(method):
    disc = NonlinearConstraint(sphere, -np.inf, 1)
    result = basin.minimize(noisy(np.sum, 1e-5), [0.1, 0.3], method=method, constraints=disc)
    assert result.success, result.message
    assert result.x.sum() <= -np.sqrt(2) + 1e-4


@each_method
def test_a_staircase_is_descended_or_named(method):
    def stairs(x):
        return abs(int(x[0]) - 25) + abs(int(x[1]) - 100)

    result = basin.minimize(stairs, [11, 10], method=method)
    assert result.fun == 0 if result.success else "step" in result.message.partition(":")[2]
    assert result.nfev < 5000


@each_method
def test_a_likelihood_summed_in_single_precision(method):
    data = np.random.default_rng(1).normal(3, 2, 200).astype(np.float32)

    def minus_log_likelihood(x):
        mean, log_width = x.astype(np.float32)
        return float(np.sum(log_width + 0.5 * ((data - mean) / np.exp(log_width)) ** 2))

    result = basin.minimize(minus_log_likelihood, [1, 1], method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [data.mean(), np.log(data.std())], atol=5e-3)


@each_method
def test_a_narrow_peak_far_from_the_origin(method):
    t = np.linspace(495, 505, 41)

    def misfit(p):
        return np.sum((p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - peak) ** 2)

    peak, start = 3 * np.exp(-0.5 * (t - 500.3) ** 2), np.array([2.5, 500, 1.3])
    result = basin.minimize(misfit, start, method=method)
    assert result.fun <= misfit(start)
    assert result.success == (result.fun < 1e-8), result.message


@each_method
def test_parameters_that_have_no_effect_at_the_start(method):
    t = np.linspace(60, 3000, 20)

    @np.errstate(all="ignore")
    def misfit(p):
        return np.sum((p[0] * np.exp(-t / p[1]) + p[2] - 80 * np.exp(-t / 400) - 20) ** 2)

    result = basin.minimize(misfit, [1, 1, 1], method=method, max_evals=3000)
    assert result.fun < 1e-6 or not result.success


@each_method
@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]])
def test_a_saddle_is_left(method, start):
    result = basin.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, start, method=method)
    assert result.success, result.message
    assert result.fun < 1e-9


@pytest.mark.parametrize("method", GRADIENT + CONSTRAINED)
def test_a_maximum_is_left_with_a_given_gradient(method):
    result = basin.minimize(
        lambda x: np.cos(x).sum(), [0, 0], jac=lambda x: -np.sin(x), method=method
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(-2, abs=1e-9)


@pytest.mark.parametrize("method", GRADIENT)
def test_variables_in_very_different_units(method):
    def cost(x):
        return 1 + (x[0] / 1e6 - 3) ** 2 + (x[1] * 1e3 - 2) ** 2

    result = basin.minimize(cost, [1, 1], method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [3e6, 2e-3], rtol=1e-4)


@each_local
def test_a_variable_that_the_function_does_not_use_is_named(method):
    result = basin.minimize(lambda x: np.cosh(x[0] - 1), [3, 2], method=method)
    assert result.success
    assert "does not depend on variable 1" in result.message


@each_local
def test_a_plateau_is_a_failure_that_names_its_variable(method):
    result = basin.minimize(lambda x: np.cosh(x[0]) + np.exp(-max(x[1], 0)), [1, 1], method=method)
    assert result.reason is TerminationReason.FLAT_VALUES
    assert "variable 1" in result.message


@each_method
@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x: 1 + np.sum((x - 1) ** 4), 1),
        (lambda x: np.cosh(x[0] + x[1]), 1),
        (lambda x: np.sum(np.maximum(x, 0) ** 2), 0),
    ],
    ids=["quartic", "a sum of variables", "a penalty that is met"],
)
def test_a_minimum_without_curvature_is_a_success(method, cost, least):
    result = basin.minimize(cost, [3, 2], method=method)
    assert result.success, result.message
    assert result.fun == pytest.approx(least, abs=1e-8)


def test_a_simplex_that_shrinks_onto_a_slope_goes_on():
    """The function and the first simplex of McKinnon (1998), who proves that it shrinks to 0."""
    corners = np.array([[1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]])

    def mckinnon(u):
        x, y = u @ corners
        return (360 if x <= 0 else 6) * x * x + y + y * y

    result = basin.minimize(mckinnon, [0, 0], method="nelder-mead", sigma=1)
    assert result.success
    assert result.fun == pytest.approx(-0.25, abs=1e-8)


def test_a_simplex_succeeds_at_a_kink():
    t = np.arange(7.0)
    y = 1 + 2 * t + np.array([0, 0.5, 0, -3, 0, 0, 0.2])
    result = basin.minimize(
        lambda p: np.abs(p[0] + p[1] * t - y).sum(), [0, 1], method="nelder-mead"
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)


@pytest.mark.parametrize(
    ("method", "jac"), [("dfo", None), *itertools.product(CONSTRAINED, [None, lambda x: x[::-1]])]
)
def test_a_constrained_maximum_is_left(method, jac):
    line = LinearConstraint([[1, 1]], 5, 5)
    result = basin.minimize(
        np.prod, [0, 0], jac=jac, method=method, bounds=[(0, 5)] * 2, constraints=line
    )
    assert result.success, result.message
    assert abs(result.fun) < 1e-6


@each_constrained
def test_a_plateau_under_an_equality_is_crossed(method):
    result = basin.minimize(
        lambda x: 150 + min(x[1], 150),
        [0, 300],
        method=method,
        bounds=[(0, 300)] * 2,
        constraints=LinearConstraint([[1, 1]], 300, 300),
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(150)


@pytest.mark.parametrize(
    ("method", "inner"),
    [("sqp", None), *itertools.product(CONSTRAINED[1:], [None, "lbfgs", "nelder-mead"])],
)
def test_a_start_where_every_gradient_vanishes(method, inner):
    options = {} if inner is None else {"inner": inner}
    ellipse = NonlinearConstraint(lambda x: x[0] ** 2 + 2 * x[1] ** 2, 1, 1)
    result = basin.minimize(sphere, [0, 0], method=method, constraints=ellipse, **options)
    assert result.success, result.message
    assert result.fun == pytest.approx(0.5)


@pytest.mark.parametrize("method", [*CONSTRAINED, "cma-es", "dfo"])
@pytest.mark.parametrize("factor", [1e10, 1e14])
def test_a_constraint_with_large_terms(method, factor):
    circle = {"type": "eq", "fun": lambda x: factor * (x @ x - 1)}
    result = basin.minimize(rosen, [0.5, 0.5], method=method, constraints=circle, seed=0)
    assert result.success, result.message
    assert result.fun == pytest.approx(0.0456748087, abs=1e-8)
    assert abs(sphere(result.x) - 1) < 1e-13


@each_constrained
@pytest.mark.parametrize("margin", [lambda x: -1 - x @ x, lambda x: -1.0, lambda x: -np.cosh(x[0])])
def test_a_method_that_is_stuck_outside_stops_promptly(method, margin):
    never = {"type": "ineq", "fun": margin}
    result = basin.minimize(rosen, [-1.2, 1], method=method, constraints=never)
    assert result.reason is TerminationReason.INFEASIBLE
    assert result.nfev < 300


@each_constrained
def test_the_violation_in_the_message_is_that_of_x(method):
    negative = {"type": "ineq", "fun": lambda x: -x[0]}
    result = basin.minimize(lambda x: (x[0] - 1) ** 2, [-10], method=method, constraints=negative)
    assert result.success
    assert f"the violation is {max(result.x[0], 0):.3g}" in result.message


@pytest.mark.parametrize("method", ["L-BFGS-B", "BFGS", "trust-region"])
@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"jac": rosen_der, "tol": 1e-8}])
def test_the_gradient_in_the_result_is_that_of_x(method, given):
    result = optimize.minimize(
        lambda x: rosen(x) + 100, [0, 0.4], method=basin.scipy_method(method), **given
    )
    assert result.success
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=0 if given else 1e-4)
    if "the gradient is" in result.message:
        assert f"the gradient is {np.abs(result.jac).max():.3g}" in result.message
