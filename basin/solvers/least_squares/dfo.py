"""The fits that interpolate their residuals: from the start, or once they have met noise.

Interpolation finds the minimum in few evaluations, but its Jacobian is too rough to show that it is
one, or to give standard errors. So Levenberg-Marquardt takes over at its end, with differences that
suit the noise, and the verdict and the rescues are those of ``review``.
"""

import copy
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.differences.step_sizes import SINGLE, StepMemory
from basin.framework.evidence.noise import measure_noise
from basin.framework.problem.budget import BudgetSpentError
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.solvers.least_squares.first_points import Axes
from basin.solvers.least_squares.fit_solver import LeastSquaresState, largest_term, take_noise
from basin.solvers.least_squares.interpolation import Interpolation, Model, norm
from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from basin.solvers.least_squares.model_descent import ModelDescent
from basin.solvers.least_squares.rescue import Rescue
from basin.solvers.least_squares.roughness import belies_differences, jitter_at, probes_bend
from basin.solvers.least_squares.rounds import evaluate_round
from basin.solvers.least_squares.trf import Trf

#: Differences do well enough on residuals that are at least this precise, as float32's are.
_COARSEST = 2 * SINGLE
#: A relative error of differences below this shows that they take the residuals to be exact.
_FINE = 1e-7
#: A fit interpolates again only once a rescue has lowered the cost to this share.
_AGAIN = 0.1


class _NoisyError(Exception):
    """Unwinds a step of Levenberg-Marquardt that has met noise, with a sample of it."""


class NoiseAware(LevenbergMarquardt):
    """:class:`LevenbergMarquardt` on differences, which turns to interpolation under noise.

    ``precision`` is that of the differences, if the caller has given one.
    """

    precision: float | None = None

    def init(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if self.precision is not None and self.precision > _COARSEST:
            return self._start_interpolating(problem, state)
        try:
            has_zero = 0.0 in state.param.tolist()
            return super().init(self._watching(problem, state) if has_zero else problem, state)
        except _NoisyError as noisy:
            self._turn(problem, state, *noisy.args)
            return None

    def next_iter(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        if state.interpolation is None:
            if state.jacobian_error < _FINE or not self._is_due(problem, state):
                try:
                    return super().next_iter(problem, state)
                except _NoisyError as noisy:
                    self._turn(problem, state, *noisy.args)
                    return None
            self._turn(problem, state, None)
        if not ModelDescent(problem, state, self.loss, self.convergence).iterate():
            self._hand_over(problem, state)
        return None

    def _is_due(self, problem: Problem, state: LeastSquaresState) -> bool:
        """Whether the differences have found noise by themselves, and interpolation is untried."""
        is_noisy = problem.log.differences.precision("residual") > _COARSEST
        rescue = state.rescue
        return is_noisy and rescue.task == "descend" and state.cost < _AGAIN * state.interpolated_to

    def _watching(self, problem: Problem, state: LeastSquaresState) -> Problem:
        """The same problem, with a look at the first probes from a start with a 0 in it.

        They are central there, and noise would have them taken again and again before any step.
        """

        def watched(points: Matrix) -> list[Vector]:
            is_first = problem.counts.nfev == 1
            values = problem.residual_batch(points)
            if is_first and probes_bend(state.param, state.residual, points, values):
                self._check(problem, state)
            return values

        twin: Any = copy.copy(problem)
        twin.residual_batch = watched
        return twin

    def note_poor_step(
        self, problem: Problem, state: LeastSquaresState, step: Vector, residual: Vector
    ) -> None:
        is_open = not state.is_checked and state.rescue.task == "descend"
        if is_open and state.jacobian_error < _FINE and belies_differences(state, step, residual):
            self._check(problem, state)

    def _check(self, problem: Problem, state: LeastSquaresState) -> None:
        """Unwind the step if the residuals prove to be noisy."""
        sizes = problem.log.differences.sizes("residual", state.param)
        jitter = jitter_at(problem, state.param, state.residual, sizes)
        state.is_checked = True
        if jitter is not None and jitter.any():
            raise _NoisyError(jitter)

    def _start_interpolating(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        """Evaluate the start, with the first points beside it if a round has room for them."""
        axes = Axes(problem, state.param, state.param)
        points = [state.param, *(axes.points(problem.box) if problem.batch_size > 1 else ())]
        try:
            residuals, costs = evaluate_round(problem, state, self.loss, points)
        except BudgetSpentError:
            if state.residual.size:  # of the best point that was paid for
                self._start_with(problem, state, state.residual, None)
            raise
        if stop := self._start_with(problem, state, residuals[0], axes):
            return stop
        descent = ModelDescent(problem, state, self.loss, self.convergence)
        if points[1:] and not descent.take_first(points[1:], residuals[1:], costs[1:]):
            self._hand_over(problem, state)
        return None

    def _start_with(
        self, problem: Problem, state: LeastSquaresState, residual: Vector, axes: Axes | None
    ) -> Stop | None:
        """Set the state up to interpolate from its point, which has these residuals."""
        x, state.rescue = state.param, Rescue(state)
        if stop := self.start_at(problem, state, residual):
            return stop
        state.rescue.first_cost = state.cost
        # The differences at the end must know the sizes from here, as a variable may end at 0.
        problem.log.differences.steps_for(
            "residual", lambda: StepMemory(x, residual, self.precision, 1e-3 * np.abs(x))
        )
        state.interpolation = Interpolation(x, residual, axes or Axes(problem, x, x))
        return None

    def _turn(self, problem: Problem, state: LeastSquaresState, jitter: Vector | None) -> None:
        """Interpolate from the state's point, where the noise may be known as ``jitter``."""
        x = state.param
        around = Interpolation(x, state.residual, Axes(problem, x, state.rescue.start))
        if jitter is not None:
            around.jitter, around.checked_at = jitter, norm(state.residual)
        state.interpolation, state.region = around, None
        state.forget_jacobian()

    def _hand_over(self, problem: Problem, state: LeastSquaresState) -> None:
        """Leave the rest to Levenberg-Marquardt, with the best differences that can be had."""
        x, residual = state.param, state.residual
        if (around := state.interpolation).jitter is not None:
            noise = measure_noise(problem, x, residual)
            if around.axes is None:
                with np.errstate(all="ignore"):
                    model = Model(around, self.loss, problem.box)
                terms = largest_term(model.interpolant.jacobian, x)
                noise = noise._replace(magnitude=max(noise.magnitude, terms))
            take_noise(problem, state, noise)
        problem.refine_differences()
        state.interpolation, state.interpolated_to = None, state.cost
        state.is_checked = True
        state.rescue.descend_afresh(state)


class NoiseAwareTrf(NoiseAware, Trf):
    """The same within bounds."""


class Dfo(NoiseAwareTrf):
    """The fit that interpolates from its start, at about one evaluation an iteration."""

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(20_000)]

    def init(self, problem: Problem, state: LeastSquaresState) -> Stop | None:
        return self._start_interpolating(problem, state)
