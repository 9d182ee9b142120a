"""Finds the parameters that the linear model says nothing about, and words the verdict on them.

A small Gauss-Newton step is evidence of a minimum only along the directions that the Jacobian
resolves. It is none for a parameter that has no effect, nor for several whose effects cancel.
"""

import math
from typing import Any

import numpy as np

from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.linear_model import length_of
from basin._typing import Mask, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.space.space import Space
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares import rank
from basin.solvers.least_squares.fit_solver import LeastSquaresState

# A parameter has no effect if a change by its own size moves the residuals by this share of theirs.
_FAINT = 1e-6
# A sparse Jacobian is made dense to find its rank, if it has at most so many entries then.
_MOST_ENTRIES = 1e5


class Doubt(Record):
    """What keeps the end of a descent from being a known minimum.

    Attributes:
        dead: The parameters that have no effect there.
        tied: Those whose effects cancel each other.
        valleys: The directions in which they do, each as the parameter that leads it and the
            step that moves this one by 1.
        rank: That of the Jacobian, with each parameter that a bound holds counted in.
        is_narrow: Whether the tied act on a few residuals only, as a peak between the data does.
        noisy_terms: Under noise, the largest change in the residuals that one of them accounts for.
    """

    is_narrow = False
    noisy_terms = 0.0

    def __init__(
        self, dead: Mask, tied: Mask, valleys: list[tuple[int, Vector]], rank: int
    ) -> None:
        self.dead, self.tied, self.valleys, self.rank = dead, tied, valleys, rank

    @property
    def suspects(self) -> Mask:
        """The dead and the tied."""
        return self.dead | self.tied


def free_of(state: LeastSquaresState) -> Mask:
    """The parameters that are not fixed."""
    return np.ones(state.param.size, bool) if state.fixed is None else ~state.fixed


def sizes_of(x: Vector, start: Vector) -> Vector:
    """The parameters' typical sizes, which do not vanish where one ends near 0."""
    return np.maximum(np.abs(x), np.where(start, np.abs(start), 1.0))


def has_vanished(state: LeastSquaresState, norms: Vector, extent: Vector) -> bool:
    """Whether the residuals are 0 but for rounding, so that no point can be better."""
    sizes = np.maximum(np.abs(state.param), 1e-8 * extent)
    terms = length_of(sizes, norms)
    return math.sqrt(2 * state.cost) <= 100 * DOUBLE * terms or state.cost == 0


def is_plain(state: LeastSquaresState, start: Vector) -> bool:
    """Whether there is clearly nothing to doubt. It is the quick test, for healthy fits."""
    model = state.region.reduced_model
    if state.rank < start.size or type(model) is not DenseModel or state.jacobian_error > 1e-6:
        return False
    faint = _FAINT * math.sqrt(2 * state.cost)
    columns = zip(model.norms.tolist(), state.param.tolist(), strict=True)
    return all(norm * abs(value) > faint for norm, value in columns)


def is_rank_resolved(state: LeastSquaresState) -> bool:
    """Whether the Jacobian's rank is more than the rounding of its differences can feign.

    Rounding weighs the more in a column, the smaller its parameter's effect is beside the residuals
    and the other terms: where the model is far below the data, or a parameter passes 0.
    """
    model = state.region and state.region.reduced_model
    if state.jacobian_error <= rank.EXACT or type(model) is not DenseModel:
        return True
    sizes = state.evaluation_log.differences.sizes("residual", state.param)
    effects = [effect for effect in (model.norms * sizes).tolist() if effect > 0]
    if not effects:
        return True
    error = state.jacobian_error * (math.sqrt(2 * state.cost) + max(effects)) / min(effects)
    return not model.least_singular_value() <= 10 * error


def dead_of(state: LeastSquaresState, norms: Vector, start: Vector) -> Mask:
    """The free parameters that have no effect, given the ``norms`` of their columns."""
    return free_of(state) & is_faint(norms, state.param, start, state.cost)


def is_faint(norms: Vector, x: Vector, start: Vector, cost: float) -> Mask:
    """Which parameters have no effect at ``x``, beside the residuals there."""
    return norms * sizes_of(x, start) <= _FAINT * math.sqrt(2 * cost)


def doubt_at(
    state: LeastSquaresState, model: Any, start: Vector, held: Mask | None, weakest: bool
) -> Doubt:
    """The doubt at the state's point. With ``weakest``, the least certain direction is tied."""
    n, free = start.size, free_of(state)
    dead = dead_of(state, model.norms, start)
    idle = dead | ~free | ~(model.norms > 0) | (False if held is None else held)
    if type(model) is not DenseModel:
        if max(state.residual.size, n) * n > _MOST_ENTRIES:
            return Doubt(dead, np.zeros(n, bool), [], n - int(dead.sum()))
        dense: Any = (
            state.jacobian if type(state.jacobian) is np.ndarray else state.jacobian.toarray()
        )
        model = DenseModel(np.ascontiguousarray(dense), state.residual)
    if idle.all():
        return Doubt(dead, ~idle, [], n - int(dead.sum()))
    model = model.restricted(idle)
    error = min(state.jacobian_error, rank.COARSEST)
    jacobian = state.jacobian if type(state.jacobian) is np.ndarray else dense
    spectrum = state.deficiency(model, jacobian, state.residual, state.param, error)
    found = n if spectrum is None else spectrum.rank
    if spectrum is not None:
        null = spectrum.right[found:]
    elif weakest:
        factor = model.unit_factor()[0][:, ~idle]
        null = np.zeros((1, n))
        null[0, ~idle] = np.linalg.svd(factor, full_matrices=False)[2][-1]
    else:
        null = np.zeros((0, n))
    # The lead changes by the largest share of its size, so the others can follow a shift of it.
    steps = null * np.divide(1.0, model.norms, out=np.zeros(n), where=~idle)
    shares = np.abs(steps) / np.where(state.param, np.abs(state.param), np.inf)
    shares[np.abs(null) < error] = 0.0
    tied = ~idle & ((np.abs(null) > 1e-3) | (shares > 0.1 * shares.max(1, keepdims=True))).any(0)
    leads = np.where(shares.any(1), shares.argmax(1), np.abs(steps).argmax(1)).tolist()
    valleys = {j: step / step[j] for j, step in zip(leads, steps, strict=True) if step[j]}
    doubt = Doubt(dead, tied, list(valleys.items()), found - int(dead.sum()))
    columns = np.abs(jacobian[:, tied])
    felt = (columns > _FAINT * columns.max(axis=0)).any(axis=1).sum()
    doubt.is_narrow = bool(felt < min(len(jacobian), 2 * tied.sum()) and 2 * felt < len(jacobian))
    if state.noise_norm:
        doubt.noisy_terms = float((model.norms * np.abs(state.param))[tied].max(initial=0.0))
    return doubt


def jumps(problem: Problem, state: LeastSquaresState, norms: Vector, stuck: bool) -> Mask | None:
    """The parameters whose differences straddle a jump, and so are no derivative; or None.

    Such a column is mostly zeros, and either huge or of no help.
    """
    x, jacobian = state.param, state.jacobian
    if state.jacobian_error <= rank.EXACT or type(jacobian) is not np.ndarray:
        return None
    if 2 * np.count_nonzero(jacobian) > 2 * jacobian.size - len(jacobian):
        return None
    effects, misfit = norms * np.abs(x), math.sqrt(2 * state.cost)
    probed = (effects > (_FAINT if stuck else 100) * misfit) & (misfit > 1e-10 * effects)
    probed &= 2 * np.count_nonzero(jacobian, axis=0) < len(jacobian)
    return without_slope(problem, state, probed)


def false_slopes(problem: Problem, state: LeastSquaresState, held: Mask | None) -> Mask | None:
    """The parameters that a bound holds by a slope which only long probes have shown; or None.

    On a plateau the probes grow until they reach its edge, and a shorter one shows no such slope.
    """
    x, box, learnt = state.param, problem.box, problem.log.differences
    is_differenced = state.jacobian_error > rank.EXACT and type(state.jacobian) is np.ndarray
    if held is None or box is None or not is_differenced or state.noise_norm:
        return None
    steps, norms = learnt.central_steps("residual", x), state.workspace.norms
    usual = learnt.precision("residual") ** (1 / 3) * sizes_of(x, state.rescue.start)
    found = held & (steps > 100 * usual) & (norms > 0)
    for j in np.flatnonzero(found).tolist():
        point = x.copy()
        point[j] += steps[j] / (30 if x[j] - box.lower[j] < box.upper[j] - x[j] else -30)
        point = box.clip(point)
        change = problem.residual_batch(point[np.newaxis])[0] - state.residual
        found[j] = np.linalg.norm(change) < 0.1 * norms[j] * abs(point[j] - x[j])
    return found if found.any() else None


def without_slope(problem: Problem, state: LeastSquaresState, among: Mask) -> Mask | None:
    """Those parameters of which a short step to one side changes nothing at all; or None."""
    x, found = state.param, np.zeros(among.size, bool)
    share = 10 * problem.log.differences.precision("residual") ** 0.5
    for j in np.flatnonzero(among).tolist():
        for side in (share, -share):
            point = x.copy()
            point[j] += side * (x[j] or 1.0)
            if problem.box is None or np.array_equal(problem.box.clip(point), point):
                probed = problem.residual_batch(point[np.newaxis])[0]
                if np.array_equal(probed, state.residual):
                    found[j] = True
                    break
    return found if found.any() else None


def listed(space: Space, chosen: Mask) -> str:
    """The names of the ``chosen`` parameters, for a message."""
    names = [space.label(j) for j in np.flatnonzero(chosen)[:6].tolist()]
    if (count := int(chosen.sum())) > len(names):
        names.append(f"{count - len(names)} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def with_note(stop: Stop, space: Space, doubt: Doubt) -> Stop:
    """A success that says which parameters the data leave open."""
    if not doubt.suspects.any():
        return stop
    note = f"; the data do not determine {listed(space, doubt.suspects)}"
    if doubt.tied.any():
        note += " separately (if they should, centre and scale the predictors)"
    return Stop(stop.reason, stop.message + note)


def failure(space: Space, doubt: Doubt) -> Stop:
    """The failure of a fit that no rescue has freed of its ``doubt``."""
    causes = []
    if doubt.dead.any():
        causes.append(f"the residuals have no slope in {listed(space, doubt.dead)}")
    if doubt.tied.any():
        causes.append(f"{listed(space, doubt.tied)} can change together with almost no effect")
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"{', and '.join(causes)} here, so this may be a plateau or a valley without end, and no "
        "better start was found: start nearer the answer, give bounds, centre and scale the "
        "predictors, or fix a parameter that the data cannot determine",
    )
