from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basin
from problems.hock_schittkowski import PROBLEMS
from tests.helpers import Recorder, sphere

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
both_methods = pytest.mark.parametrize("method", ["augmented-lagrangian", "barrier"])


@both_methods
@pytest.mark.parametrize("derivatives", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: str(problem.number))
def test_hock_schittkowski(problem, derivatives, method):
    result = basin.minimize(**problem.arguments(derivatives), method=method)
    assert result.success
    assert problem.is_solved(result.x)


@both_methods
@pytest.mark.parametrize(
    "inner", ["lbfgs", "bfgs", "trust-region", "gradient-descent", "nelder-mead", "cma-es"]
)
def test_any_inner_solver_is_counted_by_the_outer(method, inner):
    cost = Recorder(np.sum)
    result = basin.minimize(
        cost, [3, 3], method=method, inner=inner, constraints=DISC, seed=1, max_iter=1500
    )
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-3 if "descent" in inner else 1e-6)
    assert result.success or inner == "gradient-descent"
    assert result.x @ result.x <= 1 + 1e-8
    assert result.nfev == cost.calls


def test_a_gradient_and_constraints_pick_a_method_that_honours_both():
    result = basin.minimize(lambda x: (x.sum(), np.ones(2)), [3, 3], jac=True, constraints=DISC)
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-7)
    assert result.nfev == result.njev


@both_methods
@pytest.mark.parametrize("hess", [None, lambda x: 2 * np.eye(3)])
def test_given_and_differenced_jacobians_mix(method, hess):
    slopes = Recorder(lambda x: [[2 * x[0], 0, 0]])
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[2] ** 3 - least, "args": (8,)},
        LinearConstraint(sparse.csr_array([[0, 1, 0], [1, 1, 1]]), [3, 0], [3, 50]),
        NonlinearConstraint(lambda x: x[0] ** 2, 1, 9, jac=slopes),
    ]
    result = basin.minimize(sphere, [2, 2, 1], method=method, hess=hess, constraints=constraints)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 3, 2], atol=1e-6)
    assert slopes.calls > 0


@both_methods
def test_many_variables_with_sparse_constraints(method):
    n = 600
    centre = np.linspace(-1, 1, n)
    pairs = sparse.kron(sparse.eye_array(n // 2), [[1.0, 1.0]], format="csr")
    result = basin.minimize(
        lambda x: (sphere(x - centre), 2 * (x - centre)),
        np.zeros(n),
        method=method,
        jac=True,
        hess=(lambda x: 2 * sparse.eye_array(n)) if method == "barrier" else None,
        constraints=LinearConstraint(pairs, ub=0.5),
    )
    assert result.success
    excess = np.maximum(pairs @ centre - 0.5, 0)
    np.testing.assert_allclose(result.x, centre - pairs.T @ excess / 2, atol=1e-5)


@both_methods
def test_an_infeasible_problem_says_so_at_its_least_violation(method):
    beyond = LinearConstraint([[1, 0]], lb=2)
    result = basin.minimize(np.sum, [3, 3], method=method, constraints=[DISC, beyond])
    assert result.reason is basin.TerminationReason.INFEASIBLE
    assert not result.success
    assert "infeasible" in result.message
    assert result.constraint_violation == pytest.approx((5 - np.sqrt(13)) / 2, abs=1e-4)
    assert result.fun == result.x.sum()


@both_methods
def test_equalities_that_contradict_each_other_or_the_bounds(method):
    both = LinearConstraint([[1, 1], [1, 1]], [1, 2], [1, 2])
    result = basin.minimize(sphere, [0, 0], method=method, constraints=both)
    assert result.reason is basin.TerminationReason.INFEASIBLE
    assert result.constraint_violation == pytest.approx(0.5, abs=1e-4)
    far = LinearConstraint([[1, 1]], 5, 5)
    result = basin.minimize(sphere, [0, 0], method=method, constraints=far, bounds=[(0, 1)] * 2)
    assert result.reason is basin.TerminationReason.INFEASIBLE
    np.testing.assert_array_equal(result.x, 1)


@both_methods
@pytest.mark.parametrize("upper", [0, 1])
def test_a_function_that_falls_for_ever_along_its_constraint(method, upper):
    line = LinearConstraint([[1, -1]], 0, upper)
    result = basin.minimize(np.sum, [1, 0.5], method=method, constraints=line)
    assert result.reason is basin.TerminationReason.UNBOUNDED


@both_methods
@pytest.mark.parametrize("scale", [1e-15, 1e8])
def test_the_units_of_the_cost_do_not_matter(method, scale):
    result = basin.minimize(lambda x: scale * x.sum(), [3, 3], method=method, constraints=DISC)
    assert result.success
    np.testing.assert_allclose(result.x, -np.sqrt(0.5), atol=1e-4)


@both_methods
def test_a_start_at_the_free_minimum(method):
    result = basin.minimize(lambda x: sphere(x - 3), [3, 3], method=method, constraints=DISC)
    assert result.success
    np.testing.assert_allclose(result.x, np.sqrt(0.5), atol=1e-4)


@both_methods
def test_a_constraint_that_fails_rejects_its_point(method):
    def root(x):
        if x[0] < 0:
            raise ArithmeticError
        return np.sqrt(x[0]) - 0.1

    constraint = {"type": "ineq", "fun": root}
    result = basin.minimize(np.sum, [0.5], method=method, constraints=constraint, on_error="reject")
    assert result.fun == pytest.approx(0.01, abs=1e-7)
    assert result.failures


def test_the_barrier_calls_the_objective_only_strictly_inside():
    cost = Recorder(np.sum)
    basin.minimize(cost, [3, 3], method="barrier", jac=np.ones_like, constraints=DISC)
    assert max(x @ x for x in cost.points) < 1


def test_the_barrier_needs_an_inside():
    flat = [LinearConstraint([[1, 1]], lb=1), LinearConstraint([[1, 1]], ub=1)]
    assert (
        "strictly inside"
        in basin.minimize(sphere, [3, 3], method="barrier", constraints=flat).message
    )


def test_a_jacobian_of_the_wrong_shape_is_named():
    wrong = NonlinearConstraint(lambda x: x, 0, 1, jac=lambda x: np.ones((3, 2)))
    with pytest.raises(ValueError, match="one row for each"):
        basin.minimize(sphere, [3, 3], method="augmented-lagrangian", constraints=wrong)


def test_the_framework_takes_a_solver_and_the_way_to_start_it():
    solver = basin.AugmentedLagrangianMethod(
        basin.NelderMead(), lambda x: basin.NelderMeadState(x, steps=0.1)
    )
    problem = SimpleNamespace(cost=np.sum, constraints=DISC)
    result = basin.Executor(problem, solver, basin.ConstrainedState([0, 0])).run()
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-6)
    with pytest.raises(TypeError, match="Lbfgs needs a problem with a gradient"):
        basin.Executor(problem, basin.BarrierMethod(), basin.ConstrainedState([0, 0]))
