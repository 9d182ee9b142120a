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
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise, measure_noise
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares import doubt
from basin.solvers.least_squares.convergence import noise_of_squares
from basin.solvers.least_squares.fit_solver import (
    FitSolver,
    LeastSquaresState,
    not_finite,
    take_noise,
)
from basin.solvers.least_squares.rank import EXACT
from basin.solvers.least_squares.rounds import evaluate_round

_USE_DAMPING = "use Levenberg-Marquardt (method='lm'), which damps its steps"
# Short steps that find no better point for so many iterations are going nowhere.
_PATIENCE = 20
# The shares of the full step that are tried in the spare places of a round.
_SHORTER = (0.5, 0.2, 0.05, 0.01)


class GaussNewton(FitSolver):
    """Solves JᵀJ δ = -Jᵀr by Cholesky and takes the full step, with no damping or line search.

    It needs a good start and a Jacobian of full rank; :class:`LevenbergMarquardt` needs neither.
    It works on a :class:`LeastSquaresState`, and by default stops after 1,000 iterations. It fails
    after 100 steps without a better point, and makes no attempt to recover from a poor start.

    Args:
        tol_grad: It has converged when ‖Jᵀr‖∞ is at most this, and the next step negligible. With
            differences, a step that they or the noise cannot resolve is enough. 0 switches both
            tests off.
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
        if problem.batch_size == 1 or problem.defines("residual_and_jacobian"):
            return self._arrive(problem, state, x, *self.evaluate(problem, x))
        with LookAhead(problem) as ahead:
            return self._arrive(
                problem, state, *self._best_of_round(problem, state, ahead, x), None
            )

    def _best_of_round(
        self, problem: Problem, state: LeastSquaresState, ahead: LookAhead, x: Vector
    ) -> tuple[Vector, Vector]:
        """The full step's end ``x`` with its residuals, unless a shorter step is a greater gain."""
        probes = ahead.probes_at(x, state.residual)
        shares = _SHORTER[: problem.batch_size - 1 - len(probes)]
        points = [x, *(state.param + share * state.workspace for share in shares)]
        residuals, costs = evaluate_round(problem, state, self.loss, points, probes)
        best = costs.index(min(costs)) if min(costs) < state.cost else 0
        return points[best], residuals[best]

    def _arrive(
        self, problem: Problem, state: LeastSquaresState, x: Vector, residual: Vector, jacobian: Any
    ) -> Stop | None:
        """Move to the end of the step, and prepare the next."""
        if not (cost := self.loss.cost(residual)) < math.inf:
            return _failure("the residuals are not finite after a full step")
        # A short step that does not help is a sign of noise, which spoils differences too.
        unhelpful = cost >= state.cost and _size_of(state, state.workspace) < 0.01
        state.step_to(x, cost, residual)
        if jacobian is not None:
            self.keep_jacobian(problem, state, jacobian)
        noise = None
        if unhelpful and self.tol_grad and state.jacobian_error > EXACT:
            noise = measure_noise(problem, x, residual)
            take_noise(problem, state, noise)
        return self.prepare_step(problem, state, noise)

    def prepare_step(
        self, problem: Problem, state: LeastSquaresState, noise: Noise | None = None
    ) -> Stop | None:
        if state.jacobian is None:
            problem.refine_differences()  # forward differences would never pass the test below
            self.keep_jacobian(problem, state, self.differentiate(problem, state))
        magnitudes = np.abs(state.param)
        state.extent = magnitudes if state.extent is None else np.maximum(state.extent, magnitudes)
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
            if not free.any() or (self.tol_grad and state.cost == 0):
                return self._small_gradient(state)
            solution = _solve_normal_equations(weighted, jacobian, -state.gradient[free])
            if solution is None:
                return self._singular(problem, state)
            step = np.zeros(n)
            step[free] = solution
            stop = self._verdict(state, step, noise)
        if stop and stop.reason.is_success:
            stop = self._objection(problem, state, noise) or stop
        state.workspace = None if stop else step
        return stop

    def _small_gradient(self, state: LeastSquaresState) -> Stop:
        return Stop(
            TerminationReason.SOLVER_CONVERGED,
            f"the gradient is {state.gradient_norm:.3g}, within the tolerance {self.tol_grad:.3g}",
        )

    def _verdict(self, state: LeastSquaresState, step: Vector, noise: Noise | None) -> Stop | None:
        """Whether the next ``step`` is worth taking."""
        if not self.tol_grad:
            return None
        assert state.gradient is not None
        share, size = -0.5 * float(step @ state.gradient) / state.cost, _size_of(state, step)
        # In small units the gradient is small everywhere.
        if state.gradient_norm <= self.tol_grad and (share <= 1e-8 or size <= 1e-5):
            return self._small_gradient(state)
        figures = f"a full step promises a share of {share:.3g}"
        # The error of differences can keep the gradient above its tolerance for ever.
        if state.jacobian_error > EXACT and (share <= 1e-14 or size <= 1e-10):
            message = f"{figures}, and would move no variable by more than {size:.3g} of its size"
            return Stop(TerminationReason.COST_TOLERANCE, message)
        idle = state.nit - state.improved_at
        if noise is None or noise.kind in ("flat", "unknown"):
            is_idle = idle > 5 * _PATIENCE
            return _failure(f"{idle} steps have found no better point") if is_idle else None
        if share * state.cost <= 3 * noise_of_squares(state.residual, noise) and size < 0.1:
            return verdict.converged(noise, figures)
        return verdict.stuck(noise, figures) if idle > _PATIENCE else None

    def _objection(
        self, problem: Problem, state: LeastSquaresState, noise: Noise | None
    ) -> Stop | None:
        """Why a point that has passed the tests does not make the best point a minimum."""
        assert state.extent is not None
        hidden = 0.0 if noise is None else 6 * noise_of_squares(state.residual, noise)
        is_higher = state.cost > (1 + 1e-8) * state.best_cost + hidden
        if is_higher and _size_of(state, state.best_param - state.param) > 1e-5:
            return _failure("the steps have ended at a higher cost than an earlier point's")
        if type(state.jacobian) is np.ndarray:
            norms = np.linalg.norm(state.jacobian, axis=0)
            if (dead := doubt.dead_of(state, norms, state.extent)).any():
                names = doubt.listed(problem.log.space, dead)
                return _failure(f"the residuals have no slope in {names}")
            if (jumping := doubt.jumps(problem, state, norms, noise is not None)) is not None:
                return _failure(
                    f"the residuals jump with {doubt.listed(problem.log.space, jumping)}"
                )
        return None

    def _singular(self, problem: Problem, state: LeastSquaresState) -> Stop:
        """The stop where JᵀJ is singular: a failure, unless the residuals have vanished."""
        model = self.model_of(state.jacobian, state.residual)
        assert state.extent is not None
        small = self.tol_grad and state.gradient_norm <= self.tol_grad
        if small and doubt.has_vanished(state, model.norms, state.extent):
            return self._small_gradient(state)
        suspects = doubt.dead_of(state, model.norms, state.extent)
        if not suspects.any():
            suspects = doubt.doubt_at(state, model, state.extent, None, True).suspects
        mend = " (centre the predictors if they are far from 0)"
        where = f" in {doubt.listed(problem.log.space, suspects)}" if suspects.any() else ""
        return _failure(
            f"JᵀJ is not positive definite, as the Jacobian is rank-deficient{where}{mend}"
        )


def _size_of(state: LeastSquaresState, step: Vector) -> float:
    """The largest share of its size by which ``step`` moves a variable, which may tend to 0."""
    extent = 0.0 if state.extent is None else state.extent
    sizes = np.maximum(np.abs(state.param), 1e-4 * extent)
    with np.errstate(all="ignore"):
        return float(np.where(step == 0, 0.0, np.abs(step) / sizes).max())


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
