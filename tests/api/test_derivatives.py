import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import basin
from problems import mgh
from tests.helpers import Recorder

X = np.array([-1.2, 0.7, 1.9])


@pytest.mark.parametrize("x", [X, np.ones(3), np.zeros(3), 1e4 * X])
def test_right_derivatives_pass(x):
    check = basin.check_derivatives(rosen, rosen_der, x, hess=rosen_hess)
    assert check
    assert repr(check) == "all 12 derivatives agree with differences"
    assert basin.check_derivatives(lambda x: (rosen(x), rosen_der(x)), True, x)


@pytest.mark.parametrize("problem", mgh.PROBLEMS, ids=lambda problem: problem.name)
def test_an_error_of_a_hundredth_is_found_and_nothing_else(problem):
    exact = basin.FiniteDiff(problem, "complex").jacobian(problem.x0)
    assert basin.check_derivatives(problem.residual, lambda x: exact, problem.x0)
    index = np.unravel_index(np.abs(exact).argmax(), exact.shape)
    exact[index] *= 1.01
    check = basin.check_derivatives(problem.residual, lambda x: sparse.csr_array(exact), problem.x0)
    assert [each.index for each in check.mismatches] == [index]


def test_a_small_wrong_entry_beside_large_ones():
    check = basin.check_derivatives(lambda x: x * [1e9, 1e-3], lambda x: np.diag([1e9, 0]), [1, 1])
    assert "Jacobian[1, 1] is 0, but differences give 0.001" in repr(check)


def test_a_wrong_hessian_and_a_nan():
    check = basin.check_derivatives(rosen, rosen_der, X, hess=lambda x: rosen_hess(x) + np.eye(3))
    assert {each.kind for each in check.mismatches} == {"Hessian"}
    assert check.mismatches[0].index == (1, 1)
    assert not basin.check_derivatives(rosen, lambda x: rosen_der(x) * [1, np.nan, 1], X)


def test_single_precision_is_allowed_for():
    assert basin.check_derivatives(lambda x: np.float32(rosen(x)), rosen_der, X)
    assert not basin.check_derivatives(lambda x: np.float32(rosen(x)), lambda x: -rosen_der(x), X)


def test_bounds_are_kept():
    fun = Recorder(rosen)
    assert basin.check_derivatives(fun, rosen_der, X, bounds=[(-1.2, 0), (0.7, 0.7), (0, 1.9)])
    assert all(x[0] >= -1.2 and x[1] == 0.7 and x[2] <= 1.9 for x in fun.points)


def test_a_wrong_shape_is_an_error():
    with pytest.raises(ValueError, match=r"shape \(2, 3\), not \(3, 3\)"):
        basin.check_derivatives(np.exp, lambda x: np.ones((2, 3)), X)


def test_named_parameters_are_checked_by_name():
    def fun(p):
        return np.log(p["rate"]) + sum(p["shift"] ** k for k in range(p["terms"]))

    def jac(p):
        return {"terms": 0, "shift": 1 + 2 * p["shift"], "rate": 1 / p["rate"]}

    rate, terms = basin.Parameter(1e-9, log=True), basin.Parameter(3, integer=True)
    x = {"rate": rate, "shift": 2, "terms": terms}
    assert repr(basin.check_derivatives(fun, jac, x)) == "all 2 derivatives agree with differences"
    wrong = basin.check_derivatives(lambda p: (fun(p), jac(p) | {"rate": 1}), True, x)
    assert "gradient['rate'] is 1, but differences give 1e+09" in repr(wrong)
