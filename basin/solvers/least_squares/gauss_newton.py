"""The Gauss-Newton method.

Madsen, Nielsen and Tingleff, *Methods for Non-Linear Least Squares Problems* (2004), §3.1.
"""

import math
from typing import Any

import numpy as np

from basin import _checks
from basin._core.least_squares.dense_model import cholesky_solve
from basin._core.least_squares.region import moved
from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares.fit_solver import FitSolver, LeastSquaresState, not_finite

_USE_DAMPING = "use Levenberg-Marquardt (method='lm'), which damps its steps"


class GaussNewton(FitSolver):
    """Solves JᵀJ δ = -Jᵀr by Cholesky and takes the full step, with no damping or line search.

    It needs a good start and a Jacobian of full rank; :class:`LevenbergMarquardt` needs neither.
    It works on a :class:`LeastSquaresState`, and by default stops after 1,000 iterations.

    Args:
        tol_grad: It has converged when ‖Jᵀr‖∞ is at most this. 0 switches the test off.
        loss, f_scale, absolute_sigma: As in :func:`least_squares`.
    """

    def __init__(
        self,
        tol_grad: float = 1e-8,
        *,
        loss: str = "linear",
        f_scale: float = 1.0,
        absolute_sigma: bool = False,
    ) -> None:
        super().__init__(loss, f_scale, absolute_sigma)
        self.tol_grad = _checks.tolerance("tol_grad", tol_grad)

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(1000)]

    def next_iter(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if not state.cost < math.inf:
            return self.no_start(state)
        if state.workspace is None and (stop := self.prepare_step(problem, state)):
            return stop
        if (x := moved(state.param, state.workspace)) is None:
            return _failure("the Gauss-Newton step overflows")
        residual, jacobian = self.evaluate(problem, x)
        if not (cost := self.loss.cost(residual)) < math.inf:
            return _failure("the residuals are not finite after a full step")
        if np.array_equal(x, state.best_param):
            state.left_behind = None
        elif state.left_behind is None:
            state.left_behind = state.residual, state.jacobian
        state.step_to(x, cost, residual)
        if jacobian is not None:
            self.keep_jacobian(problem, state, jacobian)
        return self.prepare_step(problem, state)

    def prepare_step(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if state.jacobian is None:
            problem.refine_differences()  # forward differences would never pass the test below
            self.keep_jacobian(problem, state, problem.jacobian(state.param, state.residual))
        n = state.param.size
        free = np.ones(n, bool) if state.fixed is None else ~state.fixed
        jacobian = state.jacobian if state.fixed is None else state.jacobian[:, free]
        weights = self.loss.weights(state.residual)
        with np.errstate(all="ignore"):
            weighted = jacobian.T if weights is None else jacobian.T * weights
            state.gradient = np.zeros(n)
            state.gradient[free] = weighted @ state.residual
            if not np.isfinite(state.gradient).all():
                return not_finite(problem, ~np.isfinite(state.gradient))
            norm = state.gradient_norm
            if (self.tol_grad and norm <= self.tol_grad) or not free.any():
                return Stop(
                    TerminationReason.SOLVER_CONVERGED,
                    f"the gradient is {norm:.3g}, within the tolerance {self.tol_grad:.3g}",
                )
            step = _solve_normal_equations(weighted, jacobian, -state.gradient[free])
        if step is None:
            return _failure("JᵀJ is not positive definite, as the Jacobian is rank-deficient")
        state.workspace = np.zeros(n)
        state.workspace[free] = step
        return None


def _solve_normal_equations(weighted: Any, jacobian: Any, right: Vector) -> Vector | None:
    """δ with JᵀWJ δ = ``right``, or None if the matrix is singular to working precision."""
    m, n = jacobian.shape
    if m < n:
        return None
    dense = isinstance(jacobian, np.ndarray)
    if not dense:
        from basin.solvers.least_squares.sparse_model import normal_entries, symmetric_factor
    entries = n * n if dense else normal_entries(jacobian)
    _checks.fits_in_memory("JᵀJ", 4 * entries, "use method='lm' with a sparse Jacobian")
    normal = weighted @ jacobian
    units = 1 / np.sqrt(normal.diagonal())
    if not (np.isfinite(units) & (units > 0)).all():
        return None
    # Rounding can leave a singular matrix with a small positive pivot.
    least = np.finfo(np.float64).eps * (4 + math.sqrt(m))
    normal, solution = normal * units * units[:, np.newaxis], units * right
    if dense:
        solved = cholesky_solve(np.ascontiguousarray(normal), solution, least)
        return units * solution if solved else None
    try:
        factor = symmetric_factor(normal.tocsc())
    except RuntimeError:  # a pivot of exactly 0
        return None
    probe = factor.solve(factor.solve(np.cos(np.arange(n))))  # inverse iteration
    growth = np.abs(factor.solve(probe)).max() / np.abs(probe).max()
    definite = factor.U.diagonal().min() > 0 and growth * least < 1
    return units * factor.solve(solution) if definite else None


def _failure(cause: str) -> Stop:
    return Stop(TerminationReason.SOLVER_FAILED, f"{cause}: {_USE_DAMPING}")
