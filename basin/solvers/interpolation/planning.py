"""Chooses the next point and the radii, as in section 6 of Powell (2009)."""

import math

import numpy as np

from basin._core.local.line import ROUNDING
from basin.framework.evidence.stencil import sizes_at
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.state import DfoState, Trial

FAR, FARRHO, KEEP, GROW, RHOSTEP, SHORT, DROP, GEO = 2.0, 10.0, 2.0, 2.0, 0.1, 0.5, 0.1, 0.1
ACC, TRUSTSHORT, SHRINK, PEN, DECAY, FINEST, SUSPECT, NOISY, NEED = (
    0.125,
    1.0,
    0.5,
    1.5,
    0.0,
    1e-8,
    0.2,
    3.0,
    0.01,
)
POOR, GOOD = 0.1, 0.7


def resize(state: DfoState, trial: Trial, ratio: float) -> None:
    """Set the radius by the share of its promise that a step has kept: (6.1)."""
    if ratio < POOR:
        radius = min(SHRINK * trial.radius, trial.length)
    else:
        radius = max(0.5 * trial.radius, trial.length * (GROW if ratio > GOOD else 1))
    state.radius = radius if radius > 1.5 * state.resolution else state.resolution


def next_trial(
    state: DfoState, model: InterpolationModel, failed: bool, exhausted: bool
) -> Trial | None:
    """A step downhill, or for the geometry. None if the run is due for a review.

    Args:
        failed: Whether the last step gained too little, for which far points may be to blame.
        exhausted: Whether it gained nothing, and at the least radius.
    """
    while True:
        if failed and (place := _far_point(state, model)) is not None:
            return geometry_step(state, model, *place)
        if exhausted and not _refine(state, model):
            return None
        trial = downhill_step(state, model, state.radius)
        if trial is None or _is_worth_trying(state, model, trial):
            return trial
        bend = np.abs(model.arrays["hessians"][0][:: model.n + 1]).min()
        is_accurate = (
            len(state.errors) > 2 and max(state.errors[-3:]) <= ACC * bend * state.resolution**2
        )
        failed, exhausted = not is_accurate, is_accurate or state.radius <= state.resolution
        state.radius = 0.1 * state.radius
        if state.radius <= 1.5 * state.resolution:
            state.radius = state.resolution


def downhill_step(state: DfoState, model: InterpolationModel, radius: float) -> Trial | None:
    """The trust-region step, after any rise of the penalty that it needs to lower the merit."""
    for _ in range(3):
        if (x := model.downhill(radius)) is None:
            return None
        if model.functions == 1 or state.seeks_feasibility:
            break
        need = model.pull if DECAY else 0.0
        if model.relief > NEED * min(model.violation, radius):
            need = max(need, -model.gain / model.relief)
        need *= 10**state.setbacks
        if model.penalty < 1.2 * need:
            model.penalty = PEN * need
        elif DECAY and need > 0:
            model.penalty = max(PEN * need, (1 - DECAY) * model.penalty)
        trial = Trial(x, radius, model.length, model.gain + model.penalty * model.relief)
        if not model.recentre():
            return trial
    return Trial(x, radius, model.length, model.gain + model.penalty * model.relief)


def geometry_step(
    state: DfoState, model: InterpolationModel, place: int, distance: float
) -> Trial | None:
    """A point near the centre, in place of one that is at this ``distance``."""
    radius = max(min(GEO * distance, state.radius), state.resolution)
    x = model.spreading(place, radius)
    return None if x is None else Trial(x, radius, model.length, 0.0, place)


def _far_point(state: DfoState, model: InterpolationModel) -> tuple[int, float] | None:
    """Drop far points while there are enough. Return the place and distance of any that is left."""
    limit = max(FAR * state.radius, FARRHO * state.resolution)
    place, distance = model.farthest()
    while distance > limit and model.count > KEEP * model.n + 1 and model.drop(place, DROP):
        place, distance = model.farthest()
    return (place, distance) if distance > limit else None


def _is_worth_trying(state: DfoState, model: InterpolationModel, trial: Trial) -> bool:
    """A short step is, if it promises more than the models err by, or mends the constraints."""
    if not trial.promise > 0:
        return False
    if trial.length >= SHORT * state.resolution:
        return True
    if trial.length < 1e-4 * state.resolution or trial.promise <= ROUNDING * abs(model.merit):
        return False
    is_mending = model.relief > 0.5 * model.violation > 0
    return is_mending or trial.promise * TRUSTSHORT > max(state.errors[-3:], default=math.inf)


def _refine(state: DfoState, model: InterpolationModel) -> bool:
    """Lower the resolution, unless the run has settled or its errors suggest noise."""
    x, merit = state.param, model.merit
    sizes = np.minimum(sizes_at(x, state.start), np.maximum(state.steps, 1e-4 * np.abs(x)))
    is_level = model.spread <= 10 * ROUNDING * abs(merit)
    if (
        is_level
        or not (model.extents(state.resolution) > np.maximum(FINEST * sizes, state.tol_x)).any()
    ):
        state.has_settled = True
        return False
    error = usual_error(state)
    noise = state.noise * min(1.0, abs(state.cost) / state.noisy_cost)
    if error > ROUNDING * abs(merit) and (
        error > SUSPECT * state.earlier_error or error < NOISY * noise
    ):
        return False
    state.earlier_error = error if error > ROUNDING * abs(merit) else math.inf
    lower_resolution(state, model)
    return True


def usual_error(state: DfoState) -> float:
    """The median of the models' last errors."""
    return sorted(state.errors)[len(state.errors) // 2] if state.errors else math.inf


def lower_resolution(state: DfoState, model: InterpolationModel) -> None:
    """Go on at a finer resolution, with the weights and the penalty that suit it."""
    state.radius, state.resolution = 0.5 * state.resolution, RHOSTEP * state.resolution
    model.rejections = 0
    reweigh(state, model)


def reweigh(state: DfoState, model: InterpolationModel) -> None:
    """Suit the merit to the constraints as they are here."""
    if model.functions > 1 and not state.seeks_feasibility:
        model.weigh(state.radius)
        model.penalty = PEN * model.pull or model.steepness(state.radius).item(0) or 1.0
        model.penalty *= 10**state.setbacks
        model.recentre()
