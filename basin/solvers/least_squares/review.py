"""Decides whether the end of a trust-region descent is a minimum, a failure or due a rescue.

A healthy fit ends where its Jacobian has full rank and leaves nothing to gain. Otherwise:

1. If no step helps, the noise is measured, and the descent goes on with differences that suit it.
2. Each parameter in doubt is pinned a little to either side, and the others are fitted again. If
   the cost rises every time, the point is a minimum at which the Jacobian happens to be singular.
3. If not, those parameters are scanned, from the end and from the start, and the fit descends
   from the best places. A clearly lower cost begins all this anew.

What is still in doubt then is a failure, unless the model has had the same defect everywhere.
Each scan, and each step of a trial descent, is an iteration, so callbacks and limits apply.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from basin._core.least_squares.dense_model import DenseModel
from basin._typing import Mask
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise, measure_noise
from basin.framework.evidence.optional import examining
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares import doubt as doubts
from basin.solvers.least_squares import rank
from basin.solvers.least_squares.convergence import (
    STUCK,
    cost_noise,
    is_all_noise,
    noise_of_squares,
)
from basin.solvers.least_squares.doubt import Doubt
from basin.solvers.least_squares.fit_solver import LeastSquaresState, take_noise, without_mere_noise
from basin.solvers.least_squares.rescue import Rescue, begin, next_task, review_trial

if TYPE_CHECKING:
    from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt as Method

_CRAWLING = Stop(
    TerminationReason.SOLVER_FAILED,
    "the steps have long gained almost nothing, and no better start was found: start "
    "nearer the answer",
)

Iteration = Callable[[Any, Problem, LeastSquaresState], Stop | None]


def rescued(iteration: Iteration) -> Iteration:
    """A solver's ``init`` or ``next_iter``, with its stops reviewed and the rescues in between."""

    @functools.wraps(iteration)
    def with_rescues(solver: "Method", problem: Problem, state: LeastSquaresState) -> Stop | None:
        if (rescue := state.rescue) is None:
            rescue = state.rescue = Rescue(state)
        if rescue.task == "descend":
            stop = iteration(solver, problem, state)
            if rescue.first_norms is None and state.workspace is not None:
                rescue.first_norms = state.workspace.norms
                rescue.first_cost = rescue.first_cost or state.cost
            if state.rank > rescue.rank:
                rescue.rank = max(rescue.rank, _resolved_rank(state))
            if stop is None and state.nit < rescue.deadline:
                # A short step that the Jacobian predicted badly may have met a jump.
                if state.region.last_size < 1e-3 and 0.3 < state.region.mismatch < math.inf:
                    _find_jumps(problem, state, True)
                return None
            return _review(solver, problem, state, stop)
        # The user did not ask for these points.
        with np.errstate(all="ignore"), examining(problem, rescue.x):
            stop = (next_task if rescue.task is None else iteration)(solver, problem, state)
            if rescue.task == "start":
                rescue.rank = max(rescue.rank, _resolved_rank(state))
            if rescue.task == "descend":
                if rescue.stop and state.workspace and np.array_equal(state.param, rescue.x):
                    return _verdict(problem, state, rescue.stop, rescue.doubt)
                return stop and _review(solver, problem, state, stop)
            if rescue.task is not None:
                review_trial(state, stop)
        return None

    return with_rescues


def _review(
    solver: "Method", problem: Problem, state: LeastSquaresState, stop: Stop | None
) -> Stop | None:
    """The verdict on a descent that has ended or, without a ``stop``, crawls. None to go on."""
    if state.workspace is None:  # the residuals or their derivatives are not finite
        return stop
    rescue, space, convergence = state.rescue, problem.log.space, solver.convergence
    x, noise, was_stuck = state.param, None, stop is STUCK
    model = state.workspace
    # Parameters that have run off can make the rounding errors as large as a poor fit's residuals.
    vanished = state.cost <= 1e-20 * rescue.first_cost
    vanished = vanished and doubts.has_vanished(
        state, model.norms, np.maximum(state.region.extent, np.abs(rescue.start))
    )
    if _find_jumps(problem, state, was_stuck or stop is None):
        return None
    if was_stuck:
        if convergence.may_be_noisy(state) and not vanished:
            noise = _noise_at(problem, state)
            if take_noise(problem, state, noise):
                if noise.kind != "rounding":
                    rescue.descend_afresh(state)
                state.forget_jacobian()
                state.region = None
                return None
        stop = convergence.verdict_when_stuck(state, noise)
    elif stop is None and vanished:
        stop = Stop(TerminationReason.SOLVER_CONVERGED, "the residuals are rounding errors")
    succeeded = stop is not None and stop.reason.is_success
    unexplained = stop is None or convergence.gain_remains(state, noise)
    unexplained = unexplained or (noise is not None and _reach(state) > 0.1)
    if succeeded and not unexplained and doubts.is_plain(state, rescue.start):
        return stop

    held = None if problem.box is None else solver.held(problem.box, state, model)
    if not vanished and _ignore_slopes(state, doubts.false_slopes(problem, state, held)):
        return None
    if stop and succeeded and (vanished or is_all_noise(state, noise)):
        return doubts.with_note(
            stop, space, doubts.doubt_at(state, model, rescue.start, held, False)
        )
    doubt = doubts.doubt_at(state, model, rescue.start, held, unexplained)
    if succeeded and not doubt.suspects.any():
        return stop
    _differentiate_at_start(solver, problem, state)
    if rescue.may_begin(state):
        rescue.margin = 1e-10 * state.cost + 3 * cost_noise(state, noise)
        rescue.noise = (
            noise
            if noise and (noise.kind in ("noise", "steps") or rescue.margin > 1e-4 * state.cost)
            else None
        )
        begin(state, doubt, stop)
        if held is None or not (held & doubts.free_of(state)).any():
            # Unless a bound has switched it off, one that has had an effect was lost on the way.
            # Interpolation moves every parameter, whether it has an effect or not.
            has_stayed = (x == rescue.start) | (state.interpolated_to < math.inf)
            rescue.inert &= (rescue.first_norms == 0) & has_stayed
            if problem.box is not None and doubt.dead.sum() > 1:
                # Bounds cut a scan short, so parameters that only act together may show no effect.
                rescue.inert &= np.isinf(problem.box.lower) | np.isinf(problem.box.upper)
        return None
    if stop is None:
        if rescue.extend_crawl(state):
            return None
        return doubts.failure(space, doubt) if doubt.suspects.any() else _CRAWLING
    return _verdict(problem, state, stop, doubt)


def _resolved_rank(state: LeastSquaresState) -> int:
    """A rank that the state's Jacobian has for certain, whatever its rounding or its noise."""
    if not state.noise_norm:
        return state.rank if doubts.is_rank_resolved(state) else 0
    if type(model := state.workspace) is not DenseModel:
        return 0
    x = state.param
    spectrum = state.deficiency(model, state.jacobian, state.residual, x, state.jacobian_error)
    return x.size if spectrum is None else spectrum.rank


def _differentiate_at_start(solver: "Method", problem: Problem, state: LeastSquaresState) -> None:
    """Learn what a descent on differences would have seen of the start, if there has been none."""
    rescue, log = state.rescue, problem.log
    if rescue.knows_start:
        return
    learnt, log.differences = log.differences, copy.deepcopy(log.differences)
    try:
        residual = problem.residual_batch(rescue.start[np.newaxis])[0]
        jacobian = problem.jacobian(rescue.start, residual)
        if state.noise_norm:
            jacobian = without_mere_noise(problem, state, jacobian, rescue.start)
        model, spectrum = solver.model_of(jacobian, residual), None
        if type(model) is DenseModel and np.isfinite(residual).all():
            error = min(state.jacobian_error, rank.COARSEST)
            spectrum = state.deficiency(model, jacobian, residual, rescue.start, error)
    finally:
        log.differences = learnt
    rescue.knows_start, rescue.first_norms = True, np.nan_to_num(model.norms)
    rescue.rank = max(rescue.rank, rescue.start.size if spectrum is None else spectrum.rank)


def _noise_at(problem: Problem, state: LeastSquaresState) -> Noise:
    """The residuals' noise, measured again over a far shorter line if it could hide a real gain.

    It may have been the model's own variation, as with a phase that is far from 0.
    """
    x, residual = state.param, state.residual
    noise = measure_noise(problem, x, residual)
    if noise.kind == "noise" and noise_of_squares(residual, noise) > 0.01 * state.cost:
        sizes = problem.log.differences.sizes("residual", x)
        closer = measure_noise(problem, x, residual, 1e-6 * sizes)
        # Rounded values, which are level over that line, have had it widened.
        if closer.spacing <= noise.spacing and 10 * closer.level < noise.level:
            return closer
    return noise


def _reach(state: LeastSquaresState) -> float:
    """The largest share of its typical size by which a full step would move a parameter."""
    sizes = doubts.sizes_of(state.param, state.rescue.start)
    return float(np.abs(state.region.full_step.vector / sizes).max())


def _find_jumps(problem: Problem, state: LeastSquaresState, stuck: bool) -> bool:
    """Whether some parameters turn out to act by jumps. The descent then goes on without them."""
    return _ignore_slopes(state, doubts.jumps(problem, state, state.region.full_model.norms, stuck))


def _ignore_slopes(state: LeastSquaresState, found: Mask | None) -> bool:
    """Take the differences in the ``found`` parameters as 0 from now on, if there are any."""
    if found is None:
        return False
    rescue = state.rescue
    rescue.jumping = found if rescue.jumping is None else found | rescue.jumping
    rescue.cost, rescue.stop, state.region, state.workspace = math.inf, None, None, None
    return True


def _verdict(problem: Problem, state: LeastSquaresState, stop: Stop, doubt: Doubt) -> Stop:
    """The verdict on an end that is still in doubt after a rescue."""
    rescue, space = state.rescue, problem.log.space
    unmoved = state.cost >= rescue.cost - max(3 * rescue.margin, 1e-6 * rescue.cost)
    if not stop.reason.is_success and state.gradient_norm > 0:
        return stop
    if (rescue.linear | rescue.inert)[doubts.free_of(state)].all() and stop.reason.is_success:
        return doubts.with_note(stop, space, doubt)  # a linear fit has no other minimum
    if unmoved and rescue.is_enclosed:
        names = doubts.listed(space, rescue.doubt.suspects)
        message = f"the cost rises to both sides of {names}, though the Jacobian does not show it"
        return Stop(TerminationReason.SOLVER_CONVERGED, message)
    if rescue.noise and doubt.rank == doubt.dead.size and _reach(state) < 1:
        # Noise can hide a rise. It must then do that no other descent has ended lower.
        promise = state.region.full_step.predicted
        if unmoved and promise < min(0.02 * state.cost, 3 * rescue.margin):
            return stop
        return verdict.stuck(rescue.noise, f"a full step promises a gain of {promise:.3g}")
    same_everywhere = not doubt.tied.any() or rescue.is_structural(doubt)
    same_everywhere &= doubt.rank < doubt.dead.size and not (doubt.dead & ~rescue.inert).any()
    if same_everywhere or not doubt.suspects.any():
        return doubts.with_note(stop, space, doubt) if stop.reason.is_success else stop
    return doubts.failure(space, doubt)
