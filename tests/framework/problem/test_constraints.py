import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from basin.framework.problem.constraints import Constraints

X = np.array([1.0, 2.0])
A = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1], [5, 5]])
LIMITS = [0, -np.inf, 4, -3, -np.inf], [np.inf, 1, 4, 2, np.inf]


@pytest.mark.parametrize(
    "given",
    [
        LinearConstraint(A, *LIMITS),
        LinearConstraint(sparse.coo_matrix(A), *LIMITS),
        NonlinearConstraint(lambda x: A @ x, *LIMITS, jac=lambda x: A),
        NonlinearConstraint(lambda x: A @ x, *LIMITS, jac=lambda x: sparse.csr_matrix(A)),
    ],
)
def test_limits_become_inequalities_and_equalities(given):
    constraints = Constraints(given, 2)
    values = constraints.values(X)
    assert (values.inequalities.tolist(), values.equalities.tolist()) == ([-1, -2, 1, -3], [-1])
    assert values.violation() == 1
    of_g, of_h = (sparse.csr_array(rows).toarray().tolist() for rows in constraints.jacobians(X))
    assert (of_g, of_h) == ([[-1, 0], [-1, 1], [0, 1], [1, -1]], [[1, 1]])


def test_constraints_with_a_jacobian_come_first():
    without = {"type": "ineq", "fun": lambda x, shift: x[0] + shift, "args": [6]}
    given = {"type": "INEQ", "fun": lambda x: x @ x, "jac": lambda x: 2 * x}
    constraints = Constraints([without, given], 2)
    assert constraints.values(X).inequalities.tolist() == [-5, -7]
    assert constraints.jacobians(X)[0].tolist() == [[-2, -4]]
    assert not constraints.has_jacobians


def test_nan_is_the_worst_violation():
    assert Constraints({"type": "eq", "fun": lambda x: np.nan}, 2).values(X).violation() == np.inf


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (len, "must be a LinearConstraint"),
        ({"type": "less", "fun": len}, "'eq', 'ineq'"),
        ({"type": "eq", "func": len}, "Did you mean 'fun'"),
        ({"type": "eq"}, "must be a function"),
        (LinearConstraint([[1, 2, 3]], 0, 1), "3 columns"),
        (LinearConstraint([[1, np.nan]], 0, 1), "finite"),
        (LinearConstraint([[1, 2]], 0, 1, keep_feasible=True), "keep_feasible"),
        (NonlinearConstraint(len, [0, 2], 1), r"lb\[1\]"),
        (NonlinearConstraint(len, [0, 0], [1, 1, 1]), "2 lower limits but 3"),
        (NonlinearConstraint(len, [0, 0], 1), "2 limits, but it returned 1"),
        (NonlinearConstraint(lambda x: None, 0, 1), "returned None"),
    ],
)
def test_a_bad_constraint_is_named(given, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        Constraints([given], 2).values(X)
    assert "constraints[0]" in str(caught.value)
