"""Chooses the next point and the two radii, as in section 6 of Powell (2009).

There each far point costs an evaluation to replace. Here it is dropped if enough others are left.
"""

import math

import numpy as np

from basin._core.local.line import ROUNDING
from basin.framework.evidence.stencil import sizes_at
from basin.framework.evidence.zero import is_zero
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.solvers.interpolation.merit import downhill_step, reweigh
from basin.solvers.interpolation.state import DfoDescent, DfoState, Trial
from basin.solvers.interpolation.walls import set_walls

#: A step has failed below the first share of its promise, and is good above the second.
_POOR, _GOOD = 0.1, 0.7
#: What a failed step does to the radius, and a good one to its own length.
_SHRINK, _GROW = 0.7, 2.0
#: Each resolution as a share of the last.
_FINER = 0.1
#: A step is short below this share of the resolution, and not worth an evaluation below the second.
_SHORT, _NEGLIGIBLE = 0.5, 1e-4
#: A point is far beyond this many radii, and this many resolutions.
_FAR_RADII, _FAR_RESOLUTIONS = 2.0, 10.0
#: Far points are dropped while there are more than this many for each variable.
_ENOUGH_PER_VARIABLE = 3
#: The finest resolution, as a share of the variables' sizes, and the finest that tol_x can ask for.
_FINEST, _LAST_DIGITS = 1e-8, 1e-14
#: The finest in the models' coordinates, well before its fourth power underflows.
_FINEST_OF_ALL = 1e-30
#: A cost that has fallen to this share of the first may be zero, so it is examined at once.
_ZERO = 1e-20
#: Errors that fall by less than this from one resolution to the next suggest noise. Those of a
#: smooth function fall a thousandfold, and those at a kink tenfold.
_SUSPECT = 0.2
#: So do errors within this many times a noise that is known.
_IN_NOISE = 3.0
#: Nothing lowers a violation that is left at this many times what a step can change it by.
_STUCK_OUTSIDE = 1e4
#: After this many geometry steps in a row that were of no use, the resolution is too coarse.
_MOST_MISSES = 4
#: The same after this many times the models' capacity of points without a gain.
_MOST_IDLE = 4


def judge(descent: DfoDescent, trial: Trial, fall: float) -> tuple[bool, bool]:
    """Set the radius by how far a step has lowered the merit: (6.1).

    It returns whether the step failed, and whether it showed the resolution to be exhausted.
    """
    ratio, resolution = fall / trial.promise, descent.resolution
    if ratio < _POOR:
        _set_radius(descent, min(_SHRINK * trial.radius, trial.length))
    else:
        _set_radius(
            descent, max(0.5 * trial.radius, trial.length * (_GROW if ratio > _GOOD else 1))
        )
    is_short = trial.length < _SHORT * resolution
    return is_short or ratio < _POOR, trial.radius <= resolution and (is_short or fall <= 0)


def next_trial(state: DfoState, descent: DfoDescent, failed: bool, exhausted: bool) -> Trial | None:
    """A step downhill, or for the geometry. None if the run is due for a review.

    Args:
        failed: Whether the last step gained too little, for which far points may be to blame.
        exhausted: Whether the resolution must be lowered, unless far points are to blame.
    """
    model = descent.model
    if descent.misses >= _MOST_MISSES or descent.idle > _MOST_IDLE * model.lagrange.capacity:
        failed, exhausted = False, True
    if descent.rejected:
        set_walls(model, descent.rejected, descent.radius)
    while True:
        if failed and (far := _far_point(descent)):
            trial = _geometry_step(descent, *far)
            break
        if exhausted:
            descent.has_settled = _has_settled(state, descent)
            if descent.has_settled or _suggests_noise(state, descent):
                return None
            lower_resolution(descent)
        trial = downhill_step(descent, descent.radius)
        if trial is None or _is_worth_trying(descent, trial):
            break
        # If the last errors are too small to have shortened the step, far points do no harm: (6.9).
        errors, least = descent.errors[-3:], 0.125 * model.least_bend * descent.resolution**2
        is_accurate = len(errors) == 3 and max(errors) <= least
        failed, exhausted = not is_accurate, is_accurate or descent.radius <= descent.resolution
        _set_radius(descent, _FINER * descent.radius)
    descent.has_settled = trial is None
    return trial


def lower_resolution(descent: DfoDescent) -> None:
    """Go on at a finer resolution."""
    if descent.points:
        descent.earlier_error = descent.usual_error
    descent.radius, descent.resolution = 0.5 * descent.resolution, _FINER * descent.resolution
    descent.rejected = []
    descent.points = descent.idle = descent.misses = descent.model.walls = 0
    reweigh(descent)


def _set_radius(descent: DfoDescent, radius: float) -> None:
    descent.radius = radius if radius > 1.5 * descent.resolution else descent.resolution


def _far_point(descent: DfoDescent) -> tuple[int, float] | None:
    """Drop far points while there are enough. Return the place and distance of any that is left."""
    model = descent.model
    limit = max(_FAR_RADII * descent.radius, _FAR_RESOLUTIONS * descent.resolution)
    while True:
        place, distance = model.farthest()
        if not distance > limit:
            return None
        if model.count <= _ENOUGH_PER_VARIABLE * model.n + 1 or not model.drop(place):
            return place, distance


def _geometry_step(descent: DfoDescent, place: int, distance: float) -> Trial | None:
    """A point near the centre, in place of one that is at this ``distance``."""
    radius = max(min(0.1 * distance, descent.radius), descent.resolution) * 0.5**descent.misses
    x = descent.model.spreading(place, radius)
    return None if x is None else Trial(x, radius, descent.model.length, 0.0, place)


def _is_worth_trying(descent: DfoDescent, trial: Trial) -> bool:
    """A short step is only if it promises more than the models err by, or mends the constraints."""
    model = descent.model
    is_mending = model.relief > 0.5 * model.violation > 0
    if is_mending and trial.promise > 0 and model.breach > 0.1 * FEASIBILITY_TOLERANCE:
        return True
    if not trial.promise > ROUNDING * abs(model.merit):
        return False
    if trial.length >= _SHORT * descent.resolution:
        return True
    is_trusted = trial.promise > max(descent.errors[-3:], default=math.inf)
    return (is_mending or is_trusted) and trial.length >= _NEGLIGIBLE * descent.resolution


def _has_settled(state: DfoState, descent: DfoDescent) -> bool:
    """Whether a finer resolution would be of no use."""
    model, x, first_cost = descent.model, state.param, state.divergence_guard.first_cost
    if model.spread <= 10 * ROUNDING * abs(model.merit):
        return True
    if model.violation > 0:
        with np.errstate(all="ignore"):
            slope = (model.arrays["weights"] * model.steepness(descent.resolution))[1:].max()
            if model.violation > _STUCK_OUTSIDE * slope * descent.resolution:
                return True
    if state.tol_x:
        finest = np.maximum(state.tol_x, _LAST_DIGITS * np.abs(x))
    elif is_zero(state.cost, first_cost, _ZERO) and not (state.restarts or model.violation):
        return True
    else:
        # First steps that are much shorter than a variable say that its size is an offset.
        sizes = np.minimum(sizes_at(x, state.start), np.maximum(state.steps, 1e-4 * np.abs(x)))
        finest = _FINEST * sizes
    return (
        not (model.extents(descent.resolution) > finest).any()
        or descent.resolution < _FINEST_OF_ALL
    )


def _suggests_noise(state: DfoState, descent: DfoDescent) -> bool:
    """Whether the errors at this resolution may be the function's own."""
    error = descent.usual_error
    if descent.points < 3 or not error > 10 * ROUNDING * abs(descent.model.merit):
        return False
    if state.noise is not None:
        # Noise may be relative to the value.
        share = abs(state.cost / state.noisy_cost) if state.noisy_cost else 1.0
        if error < _IN_NOISE * state.noise.level * min(share, 1.0):
            return True
    return error > _SUSPECT * descent.earlier_error
