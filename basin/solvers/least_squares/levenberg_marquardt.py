"""The Levenberg-Marquardt method, in Moré's trust-region form.

Moré, *The Levenberg-Marquardt algorithm: implementation and theory* (1978), with two additions
that save Jacobians:

- A step that falls short is bent by the curvature that its own residuals reveal. This is the
  geodesic acceleration of Transtrum and Sethna (2012), measured over the whole step, so that it
  costs nothing while steps go well.
- Where the residuals are large, JᵀJ is far from the Hessian. A secant estimate of the rest is
  added whenever it predicted the last step better (Dennis, Gay and Welsch 1981).
"""

import math

import numpy as np

from basin._core import linear_model as kernel
from basin._core.dense_model import DenseModel
from basin._core.linear_model import LinearModel, Step
from basin._typing import Mask, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem import Problem
from basin.framework.termination import Stop
from basin.solvers.least_squares import rank
from basin.solvers.least_squares.convergence import Convergence, is_near
from basin.solvers.least_squares.fit_solver import FitSolver, LeastSquaresState, not_finite
from basin.solvers.least_squares.region import Models, Region, next_radius

_CORRECTIONS = 3
# The region is laid out afresh after this many steps, lest a wild start shape it for ever.
_MEMORY = 100


class LevenbergMarquardt(FitSolver):
    """Damped least squares in a trust region that is scaled by the Jacobian's columns.

    The units of the variables and of the residuals do not matter. A dense Jacobian is factorised
    by QR, and where it is rank-deficient the step is the shortest that will do. A sparse one
    stays sparse. It works on a :class:`LeastSquaresState`, and by default stops after 5,000
    iterations.

    Args:
        tol_fun: It has converged when a full step would lower the cost by at most this share,
        tol_x: or would move each variable by at most this share of its size,
        tol_grad: or when no component of the gradient is larger than this. 0 switches a test off.
        loss, f_scale, absolute_sigma: As in :func:`least_squares`.
    """

    def __init__(
        self,
        *,
        tol_fun: float = 1e-16,
        tol_x: float = 1e-14,
        tol_grad: float = 0.0,
        loss: str = "linear",
        f_scale: float = 1.0,
        absolute_sigma: bool = False,
    ) -> None:
        super().__init__(loss, f_scale, absolute_sigma)
        self.convergence = Convergence(tol_fun, tol_x, tol_grad)

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(5000)]

    def next_iter(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        """Try ever shorter steps until one lowers the cost."""
        if type(state.workspace) is not Models and (stop := self.prepare_step(problem, state)):
            return stop
        models, region, cost = state.workspace, state.region, state.cost
        rough = state.jacobian_error > rank.EXACT
        while True:
            model = models.usable
            if region.curved and models.full_rank:
                model = model.augmented(region.curvature) or model
            step, point = self.propose(problem, state, model)
            fall = self._attempt(problem, state, model, step, point)
            state.radius, state.damping = next_radius(state.radius, step, fall), step.damping
            if rough and is_near(state, step, cost) and problem.refine_differences():
                region.last_step = None  # so short a step shows only the differences' errors
                if fall <= 0:
                    return self._restart(problem, state, keep_jacobian=False)
            if fall > 0:
                if state.nit % _MEMORY == _MEMORY - 1:
                    return self._restart(problem, state, keep_jacobian=False)
                return self.prepare_step(problem, state)
            if self.convergence.is_stuck(state, step):
                return self._last_resorts(problem, state, step)
            region.grow_wary(cost)

    def _restart(
        self, problem: Problem, state: LeastSquaresState, keep_jacobian: bool
    ) -> Stop | None:
        if not keep_jacobian:
            state.forget_jacobian()
        state.region.restart()
        state.radius, state.workspace = math.nan, None
        return self.prepare_step(problem, state)

    def _last_resorts(self, problem: Problem, state: LeastSquaresState, step: Step) -> Stop | None:
        """What is left to try when even a step too short to tell from rounding has failed."""
        if problem.refine_differences():
            return self._restart(problem, state, keep_jacobian=False)
        if not state.region.restarted and self.convergence.promises_more(state):
            return self._restart(problem, state, keep_jacobian=True)
        # The result must be the lowest point evaluated, and by now rounding decides which that
        # is. If the Jacobian still knows of a better one, it gets a few more draws.
        x, full = state.param, state.workspace.full_step
        for share in (0.99, 0.9, 0.8, 0.7) if self.convergence.hides_in_rounding(state) else ():
            point = kernel.moved(x, share * full.vector)
            if point is not None and self.allows(problem, x, point):
                residual = problem.residual(point)
                if (cost := self.loss.cost(residual)) < state.cost:
                    state.step_to(point, cost, residual)
                    state.radius = 3 * full.length
                    return self.prepare_step(problem, state)
        return self.convergence.verdict_when_stuck(state, step)

    def prepare_step(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if not state.cost < math.inf:
            return self.no_start(state)
        x, residual = state.param, state.residual
        if state.jacobian is None:
            self.keep_jacobian(problem, state, problem.jacobian(x, residual))
        usable = whole = self.model_of(state.jacobian, residual)
        held = self.held(problem, state, whole)
        if not whole.finite and (bad := np.isnan(whole.norms) & (held is None or ~held)).any():
            return not_finite(bad)
        if held is not None:
            usable = whole.restricted(held)
        state.gradient, full_rank = usable.gradient, False
        if type(usable) is DenseModel:
            spectrum = rank.deficiency(usable, state.jacobian, residual, x, state.jacobian_error)
            full_rank = spectrum is None
            usable = usable if spectrum is None else usable.truncated(*spectrum)

        region = state.region = state.region or Region(x.size)
        region.learn(x, state.cost, whole)
        if not state.radius > 0:
            state.radius = region.first_radius(x, state.cost)
        state.workspace = Models(whole, usable, full_rank, usable.damped(region.scale, 0.0))
        stop = self.convergence.verdict(state, held)
        if stop and problem.refine_differences():  # only the best differences can tell
            state.forget_jacobian()
            return self.prepare_step(problem, state)
        return stop

    def held(self, problem: Problem, state: LeastSquaresState, model: LinearModel) -> Mask | None:
        """The variables that the next step is not to move."""
        return state.fixed

    def propose(
        self, problem: Problem, state: LeastSquaresState, model: LinearModel
    ) -> tuple[Step, Vector | None]:
        """A step in the trust region and the point that it leads to, if that is finite."""
        step = model.within(state.region.scale, state.radius, state.damping)
        return step, kernel.moved(state.param, step.vector)

    def allows(self, problem: Problem, x: Vector, point: Vector) -> bool:
        """Whether a step from ``x`` may go to ``point``."""
        return True

    def _attempt(
        self,
        problem: Problem,
        state: LeastSquaresState,
        model: LinearModel,
        step: Step,
        point: Vector | None,
    ) -> float:
        """Evaluate ``step``, correct it if it falls short, and move if the cost has fallen."""
        if point is None:
            return -math.inf
        x, start, models, region = state.param, state.cost, state.workspace, state.region
        vector, residual = step.vector, problem.residual(point)
        if not (cost := self.loss.cost(residual)) < math.inf:
            return -math.inf
        if models.full_rank:
            region.compare_models(step, model is not models.usable, start - cost, start)
        try:
            for _ in range(_CORRECTIONS):
                if start - cost >= 0.75 * step.predicted or step.predicted < 1e-12 * start:
                    break
                bent = _corrected(state, model, step, vector, residual, start - cost)
                nearby = None if bent is None else kernel.moved(x, bent)
                if bent is None or nearby is None or not self.allows(problem, x, nearby):
                    break
                values = problem.residual(nearby)
                if not (lower := self.loss.cost(values)) < cost:
                    break
                vector, point, residual, cost = bent, nearby, values, lower
        finally:  # a better point is kept even if the run ends during a correction
            if cost < start:
                if models.full_rank:
                    region.last_step = vector, models.whole.gradient, models.whole.pull(residual)
                region.restarted = False
                state.step_to(point, cost, residual)
        return start - cost


def _corrected(
    state: LeastSquaresState,
    model: LinearModel,
    step: Step,
    vector: Vector,
    residual: Vector,
    fall: float,
) -> Vector | None:
    """The step that allows for the error of the linear model at ``vector``, if it looks better.

    With e = r(x + q) - r - Jq for the last try q, it is p - (H + λD²)⁻¹ JᵀWe.
    """
    if step.factor is None:
        return None
    plain = state.workspace.usable
    with np.errstate(all="ignore"):
        pulled = plain.pull(residual)
        bent = step.vector - model.solve(step, pulled - plain.times(vector))
        change = bent - vector
        if not kernel.length_of(change, state.region.scale) <= 0.5 * step.length:
            return None
        gain = -kernel.inner(plain.gradient + pulled + 0.5 * plain.times(change), change)
    return bent if gain >= 0.1 * step.predicted and fall + gain >= 0.25 * step.predicted else None
