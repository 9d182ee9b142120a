"""The Levenberg-Marquardt method, in Moré's trust-region form.

Moré, *The Levenberg-Marquardt algorithm: implementation and theory* (1978), whose equation numbers
are given. An iteration is his algorithm (7.1), with two additions that save Jacobians:

- A step that falls short is bent by the curvature that its own residuals reveal. This is the
  geodesic acceleration of Transtrum and Sethna (2012), measured over the whole step, so that it
  costs nothing while steps go well.
- Where the residuals are large, JᵀJ is far from the Hessian. A secant estimate of the rest is
  added whenever it predicted the last step better (Dennis, Gay and Welsch 1981).

Moré scales each variable by the largest norm that its column has had. That lets a variable of
faint effect leap to where it has none. So once a step has failed, changing a variable by its own
size counts as changing the residuals by a good part of theirs.

The linear algebra is in ``_core/least_squares``, and what follows a doubtful end in ``review``.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.linear_model import LinearModel, Step
from basin._core.least_squares.region import moved
from basin._typing import Mask, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop
from basin.solvers.least_squares import rank
from basin.solvers.least_squares.convergence import (
    STUCK,
    Convergence,
    in_doubt,
    is_near,
    jacobian_still_holds,
    needs_central,
)
from basin.solvers.least_squares.fit_solver import FitSolver, LeastSquaresState, not_finite
from basin.solvers.least_squares.region import FitRegion
from basin.solvers.least_squares.review import rescued
from basin.solvers.least_squares.rounds import Proposal, Trial, evaluate_round, try_radii

# The region is laid out afresh after this many steps, lest a wild start shape it for ever.
_MEMORY = 100
_MOST_CORRECTIONS = 3


class LevenbergMarquardt(FitSolver):
    """Damped least squares in a trust region that is scaled by the Jacobian's columns.

    The units of the variables and of the residuals do not matter. A dense Jacobian is factorised
    by QR, and where it is rank-deficient the step is the shortest that will do. A sparse one
    stays sparse. It works on a :class:`LeastSquaresState`, and by default stops after 5,000
    iterations.

    It also stops when only rounding errors are left. If no step helps although the Jacobian shows a
    slope, or if the Jacobian is zero, the reason is ``SOLVER_FAILED``. For an expensive model,
    ``tol_fun=1e-8`` saves the last iterations, and leaves each parameter within about 1e-4 √m
    standard errors of the minimum, for m residuals.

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

    @rescued
    def init(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        return super().init(problem, state)

    @rescued
    def next_iter(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        """Try ever shorter steps until one lowers the cost."""
        if state.workspace is None and (stop := self.prepare_step(problem, state)):
            return stop
        if problem.batch_size == 1 or problem.defines("residual_and_jacobian"):
            return self._step(problem, state, None)
        with LookAhead(problem) as ahead:
            return self._step(problem, state, ahead)

    def _step(
        self, problem: Problem, state: LeastSquaresState, ahead: LookAhead | None
    ) -> Stop | None:
        region, cost = state.region, state.cost
        jacobian, differenced = state.jacobian, state.jacobian_error > rank.EXACT
        while True:
            # (7.1a) Minimise ‖r + Jp‖ for ‖Dp‖ ≤ Δ, by p = -(JᵀJ + λD²)⁻¹ Jᵀr.
            step, point = self._propose(problem.box, state, region.radius)
            near = differenced and is_near(state, step) and needs_central(state)

            # (7.1b) Evaluate it, and bend it while it falls short of the model's prediction.
            if ahead is None or point is None:
                trial, rival = self._evaluate_step(problem, state, None, step.vector, point), None
            else:
                propose = partial(self._propose, problem.box, state)
                trial, rival = try_radii(
                    problem, state, self.loss, ahead, propose, (step, point), near
                )
            try:
                if differenced and -math.inf < cost - trial.cost < 0.5 * step.predicted:
                    self.note_poor_step(problem, state, trial.step, trial.residual)
                for trial in self._corrections(problem, state, ahead, step, trial):  # noqa: B007, B020
                    pass
            finally:
                if rival is not None and not trial.cost < min(cost, rival[1].cost):
                    if not trial.cost < cost:
                        region.note_failure()
                    (step, trial), region.radius = rival, rival[0].length
                # (7.1c) Accept any reduction, even if the budget has ended a correction.
                if trial.cost < state.cost:
                    region.record(trial.step, trial.residual)
                    state.step_to(trial.x, trial.cost, trial.residual)

            # (7.1d) Set Δ by ρ, the actual reduction over the predicted (4.1).
            actual_reduction = cost - trial.cost
            region.radius = _next_radius(region.radius, step, actual_reduction)
            region.damping = step.damping

            # Close to the minimum, differences must be central, or need not be taken again.
            accepted = actual_reduction > 0
            if near and problem.refine_differences():
                region.last_step = None  # so short a step shows only the differences' errors
                if not accepted:
                    return self._restart(problem, state, keep_jacobian=False)
            elif differenced and accepted and jacobian_still_holds(region):
                state.jacobian, region.last_step = jacobian, None

            # (7.1e) Take the new Jacobian, and update D by (6.3).
            if accepted:
                if state.nit % _MEMORY == _MEMORY - 1:
                    region.restart()
                return self.prepare_step(problem, state)
            if self.convergence.is_stuck(state, step):
                return self._last_resorts(problem, state)
            region.note_failure()

    def _propose(self, box: Box | None, state: LeastSquaresState, radius: float) -> Proposal:
        """Give the region this radius. Return the step for it, and where that leads."""
        state.region.radius = radius
        step = state.region.propose()
        point = moved(state.param, step.vector)
        if box is None or point is None:
            return step, point
        return self.confine(box, state, step, point)

    def _evaluate_step(
        self,
        problem: Problem,
        state: LeastSquaresState,
        ahead: LookAhead | None,
        step: Vector,
        point: Vector | None,
    ) -> Trial:
        """The trial at ``point``. Its cost is ``inf`` if there is none, or it is rejected."""
        if point is None:
            return Trial(step, None, None, math.inf)
        if ahead is not None:
            probes = ahead.probes_at(point, state.residual)
            (residual,), (cost,) = evaluate_round(problem, state, self.loss, [point], probes)
        else:
            cost = self.loss.cost(residual := problem.residual(point))
        return Trial(step, point, residual, cost if cost < math.inf else math.inf)

    def _corrections(
        self,
        problem: Problem,
        state: LeastSquaresState,
        ahead: LookAhead | None,
        step: Step,
        trial: Trial,
    ) -> Iterator[Trial]:
        """Ever better trials, each of which allows for the linear model's error at the last."""
        if trial.cost == math.inf:
            return
        region, box, x, cost = state.region, problem.box, state.param, state.cost
        region.compare_models(step, cost - trial.cost)
        # Where a Jacobian comes with each trial, a new one does more than a correction would.
        is_free = problem.batch_size > x.size and state.jacobian_error > rank.EXACT
        enough = (0.1 if is_free else 0.75) * step.predicted
        for _ in range(_MOST_CORRECTIONS):
            if cost - trial.cost >= enough or step.predicted < 1e-12 * cost:
                return
            bent = region.corrected(step, trial.step, trial.residual, cost - trial.cost)
            point = None if bent is None else moved(x, bent)
            if point is None or not (box is None or stays_inside(box, x, point)):
                return
            last, trial = trial, self._evaluate_step(problem, state, ahead, bent, point)
            if not trial.cost < last.cost:
                return
            yield trial

    def prepare_step(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if state.rescue.task == "descend":  # Gauss-Newton may have had this state, and gone uphill
            state.return_to_best()
        x, cost, residual = state.param, state.cost, state.residual
        if not cost < math.inf:
            return self.no_start(state)
        if state.jacobian is None:
            self.keep_jacobian(problem, state, self.differentiate(problem, state))
        if state.rescue.jumping is not None and type(state.jacobian) is np.ndarray:
            state.jacobian = np.where(state.rescue.jumping, 0.0, state.jacobian)
        reduced_model = full_model = self.model_of(state.jacobian, residual)
        held = None if problem.box is None else self.held(problem.box, state, full_model)
        if (pinned := state.rescue.pinned) is not None:
            held = (np.arange(x.size) == pinned) | (False if held is None else held)
        if (
            not full_model.finite
            and (bad := np.isnan(full_model.norms) & (held is None or ~held)).any()
        ):
            return not_finite(problem, bad)
        if held is not None:
            reduced_model = full_model.restricted(held)
        state.gradient, state.rank = reduced_model.gradient, 0
        if type(reduced_model) is DenseModel:
            error = min(state.jacobian_error, rank.COARSEST)
            spectrum = rank.deficiency(reduced_model, state.jacobian, residual, x, error)
            state.rank = x.size if spectrum is None else spectrum.rank
            if spectrum is not None:
                reduced_model = reduced_model.truncated(*spectrum)
        if state.region is None:
            state.region = FitRegion(x.size)
        state.region.set_models(x, cost, full_model, reduced_model, state.rank == x.size)
        state.workspace = full_model

        stop = self.convergence.verdict(state, held)
        if stop and in_doubt(state) and problem.refine_differences():
            state.forget_jacobian()
            return self.prepare_step(problem, state)
        return stop

    def note_poor_step(
        self, problem: Problem, state: LeastSquaresState, step: Vector, residual: Vector
    ) -> None:
        """Called with a step on differences that has gained under half of what they promised."""

    def held(self, box: Box, state: LeastSquaresState, model: LinearModel) -> Mask | None:
        """The variables that the next step is not to move."""
        return state.fixed

    def confine(
        self, box: Box, state: LeastSquaresState, step: Step, point: Vector
    ) -> tuple[Step, Vector | None]:
        """The step to take in place of one that may leave the box, and where it leads."""
        return step, point

    def _restart(
        self, problem: Problem, state: LeastSquaresState, keep_jacobian: bool
    ) -> Stop | None:
        if not keep_jacobian:
            state.forget_jacobian()
        state.region.restart()
        state.workspace = None
        return self.prepare_step(problem, state)

    def _last_resorts(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        """What is left to try when even a step too short to tell from rounding has failed."""
        region, convergence = state.region, self.convergence
        unexplained = convergence.promises_more(state)
        if (unexplained or in_doubt(state)) and problem.refine_differences():
            return self._restart(problem, state, keep_jacobian=False)
        if unexplained and not region.restarted:
            return self._restart(problem, state, keep_jacobian=True)
        # The result must be the lowest point evaluated, and by now rounding decides which that
        # is. If the Jacobian still knows of a better one, it gets a few more draws.
        x, full, box = state.param, region.full_step, problem.box
        for share in (0.99, 0.9, 0.8, 0.7) if convergence.hides_in_rounding(state) else ():
            point = moved(x, share * full.vector)
            if point is not None and (box is None or stays_inside(box, x, point)):
                residual = problem.residual(point)
                if (cost := self.loss.cost(residual)) < state.cost:
                    state.step_to(point, cost, residual)
                    region.radius = 3 * full.length
                    return self.prepare_step(problem, state)
        return STUCK


def _next_radius(radius: float, step: Step, actual_reduction: float) -> float:
    """Δ after ``step``. It grows to three times a good step, where Moré's grows to twice."""
    good = 0.25 if step.damping == 0 else 0.75
    if actual_reduction >= good * step.predicted:
        # A step that a bound cut short says nothing against the radius.
        return max(3 * step.length, radius if step.factor is None else 0.0)
    if actual_reduction <= 0:
        # (4.5) The minimum of the parabola along the step, which is 0 for a rejected point.
        share = 0.5 * step.slope / (step.slope + actual_reduction) if step.slope < 0 else 0.0
        return min(step.length, radius) * (share if share > 0.1 else 0.1)
    return 0.5 * step.length if actual_reduction < 0.25 * step.predicted else radius


def stays_inside(box: Box, x: Vector, point: Vector) -> bool:
    """Whether every variable that moves from ``x`` to ``point`` ends strictly within its bounds."""
    return bool((((box.lower < point) & (point < box.upper)) | (point == x)).all())
