from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import basin
from basin import TerminationReason
from tests.helpers import Recorder

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)), RNG.normal(size=12)
FORMS = pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])


def run(problem, x0, *criteria, **settings):
    solver, state = basin.GaussNewton(**settings), basin.LeastSquaresState(x0)
    return basin.Executor(problem, solver, state, terminate_on=criteria).run()


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def rosenbrock_jacobian(x):
    return [[-20 * x[0], 10], [-1, 0]]


@FORMS
def test_a_linear_problem_takes_one_step(form):
    problem = SimpleNamespace(residual=lambda x: A @ x - B, jacobian=lambda x: form(A))
    result = run(problem, np.zeros(4))
    assert result.reason is TerminationReason.SOLVER_CONVERGED
    assert (result.nit, result.nfev, result.njev) == (1, 2, 2)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B)[0], rtol=1e-12)
    assert result.fun == result.state.cost == pytest.approx(0.5 * np.sum((A @ result.x - B) ** 2))
    assert sparse.issparse(result.jac) == (form is not np.array)


@FORMS
@pytest.mark.parametrize(
    "matrix", [A[:, [0, 1, 1]], A * [1, 0, 1, 1], A[:3], A @ RNG.normal(size=(4, 5))]
)
def test_a_rank_deficient_jacobian_fails_and_leaves_the_state(form, matrix):
    problem = SimpleNamespace(residual=lambda x: matrix @ x - 1, jacobian=lambda x: form(matrix))
    x0 = np.ones(matrix.shape[1])
    result = run(problem, x0)
    assert result.reason is TerminationReason.SOLVER_FAILED
    assert "Levenberg-Marquardt" in result.message
    assert (result.success, result.nit, result.nfev, result.njev) == (False, 0, 1, 1)
    np.testing.assert_array_equal(result.state.param, x0)


def test_the_full_step_is_taken_uphill_and_the_best_point_kept():
    problem = SimpleNamespace(residual=rosenbrock, jacobian=rosenbrock_jacobian)
    result = run(problem, [-1.2, 1], basin.MaxIter(1))
    np.testing.assert_allclose(result.state.param, [1, -3.84])
    np.testing.assert_array_equal(result.x, [-1.2, 1])
    np.testing.assert_array_equal(result.residuals, rosenbrock(result.x))
    np.testing.assert_array_equal(result.jac, rosenbrock_jacobian(result.x))


def test_levenberg_marquardt_takes_over_from_the_best_point():
    residual = Recorder(rosenbrock)
    problem = SimpleNamespace(residual=residual, jacobian=rosenbrock_jacobian)
    state = run(problem, [-1.2, 1], basin.MaxIter(1)).state
    result = basin.Executor(problem, basin.LevenbergMarquardt(), state).run()
    np.testing.assert_allclose(result.x, [1, 1])
    np.testing.assert_array_equal(result.residuals, rosenbrock(result.x))
    assert result.nfev == residual.calls


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_each_point_is_evaluated_once(steps):
    residual, jacobian = Recorder(np.exp), Recorder(lambda x: np.diag(np.exp(x)))
    problem = SimpleNamespace(residual=residual, jacobian=jacobian)
    result = run(problem, [0.0], basin.MaxIter(steps))
    assert (result.nit, result.nfev, result.njev) == (steps, steps + 1, steps + 1)
    np.testing.assert_allclose(np.ravel(residual.points), -np.arange(steps + 1))
    np.testing.assert_array_equal(residual.points, jacobian.points)


def test_the_fused_call_is_used():
    both, alone = Recorder(lambda x: (rosenbrock(x), rosenbrock_jacobian(x))), Recorder(rosenbrock)
    problem = SimpleNamespace(residual=alone, jacobian=alone, residual_and_jacobian=both)
    result = run(problem, [-1.2, 1])
    assert (both.calls, alone.calls, result.nfev, result.njev) == (3, 0, 3, 3)


def test_the_tolerance_can_be_switched_off_but_not_negative():
    problem = SimpleNamespace(residual=lambda x: A @ x - B, jacobian=lambda x: A)
    assert run(problem, np.zeros(4), basin.MaxIter(4), tol_grad=0).nit == 4
    with pytest.raises(ValueError, match="tol_grad"):
        basin.GaussNewton(tol_grad=-1)


def test_a_step_into_nan_fails():
    problem = SimpleNamespace(
        residual=lambda x: np.log(x) if x[0] > 0 else [np.nan], jacobian=lambda x: 1 / x
    )
    result = run(problem, [5.0])
    assert result.reason is TerminationReason.SOLVER_FAILED
    assert result.state.param == result.x == 5


def test_differences_converge_at_any_scale():
    result = basin.least_squares(lambda x: 1e6 * (A @ x - B), np.ones(4), method="gauss-newton")
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B)[0], rtol=1e-7)
