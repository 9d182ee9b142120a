import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from problems.cma import CONSTRAINED
from tests.helpers import sphere

DISC = NonlinearConstraint(sphere, -np.inf, 1)


@pytest.mark.parametrize("name", CONSTRAINED)
@pytest.mark.parametrize("seeds", [1, pytest.param(30, marks=pytest.mark.slow)])
def test_classic_problems_end_feasible_at_their_known_optima(name, seeds):
    problem, solved = CONSTRAINED[name], 0
    for seed in range(seeds):
        x0 = np.random.default_rng(seed).uniform(*np.transpose(problem.bounds))
        limits = NonlinearConstraint(problem.inequalities, -np.inf, 0)
        result = basin.minimize(
            problem.cost, x0, bounds=problem.bounds, constraints=limits, seed=seed
        )
        feasible = max(problem.inequalities(result.x)) <= 0
        solved += feasible and result.success and abs(result.fun / problem.optimum - 1) < 1e-6
    assert solved >= 0.9 * seeds


def test_equalities_give_the_least_norm_solution():
    matrix, right = np.array([[1, 1, 1, 1], [1, -2, 3, 0.5]]), np.array([1, 2.0])
    limits = LinearConstraint(matrix, right, right)
    result = basin.minimize(sphere, np.ones(4), constraints=limits, seed=1)
    assert result.success
    assert result.constraint_violation <= 1e-8
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix) @ right, atol=1e-5)


@pytest.mark.parametrize(("cost_unit", "limit_unit"), [(1e-9, 1), (1e9, 1e-4), (1, 1e9)])
def test_the_units_of_cost_and_constraint_do_not_matter(cost_unit, limit_unit):
    disc = {"type": "ineq", "fun": lambda x: limit_unit * (1 - sphere(x))}
    result = basin.minimize(lambda x: cost_unit * x.sum(), [3, 3], constraints=disc, seed=1)
    assert result.x.sum() == pytest.approx(-np.sqrt(2), abs=1e-7)


def test_an_infeasible_problem_ends_at_its_least_violation():
    limits = [DISC, LinearConstraint([[1, 0]], 2, np.inf)]
    result = basin.minimize(np.sum, [3, 3], constraints=limits, seed=1)
    assert (result.success, result.reason) == (False, basin.TerminationReason.INFEASIBLE)
    # Both are broken alike where x² - 1 = 2 - x.
    assert result.constraint_violation == pytest.approx((5 - np.sqrt(13)) / 2, abs=1e-6)


def test_bounds_that_exclude_the_feasible_set_make_it_infeasible():
    result = basin.minimize(np.sum, [3, 3], bounds=[(2, 5), (None, None)], constraints=DISC, seed=1)
    assert result.reason is basin.TerminationReason.INFEASIBLE
    assert result.constraint_violation == pytest.approx(3)


def test_a_constant_cost_makes_it_a_search_for_a_feasible_point():
    limits = NonlinearConstraint(lambda x: sphere(x - 10), -np.inf, 1e-4)
    result = basin.minimize(lambda x: 0.0, [0, 0, 0], constraints=limits, seed=1)
    assert result.constraint_violation == 0


@pytest.mark.parametrize("where", ["cost", "constraint"])
def test_nan_and_failures_reject_a_point(where):
    def cost(x):
        if where == "cost" and x[0] > 0.5:
            raise ValueError
        return x.sum()

    limits = NonlinearConstraint(lambda x: [np.nan if x[1] > 0.5 else sphere(x), 0], -np.inf, 1)
    result = basin.minimize(
        cost, [0.5, 0.5], sigma=1, constraints=limits, on_error="reject", seed=1
    )
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-7)
