"""Examines the point at which a gradient method has settled or stalled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basin._core.local.steps import free_gradient, largest
from basin._typing import Matrix, Vector
from basin.evaluation.values import is_sparse
from basin.framework.evidence.far import far_moves, farthest_moves
from basin.framework.evidence.model import Model
from basin.framework.evidence.stencil import Stencil, Surroundings
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.evidence.zero import has_shrunk

#: Up to this many variables, a point that passes no test is surveyed in every direction.
FEW = 30
#: The share of the bend along the variables below which a Hessian's error may hide its sign.
_FLAT = 1e-7
#: The share of the values' span that a point with a vanished gradient may have left to gain.
_SETTLED = 1e-7
#: A bend that adds less than this share of the span, over the variables' sizes, is in doubt.
_FAINT = 1e-4


def is_affordable(n: int, spent: int, differenced: bool) -> bool:
    """Whether second derivatives cost little, or no more than the run has ``spent`` so far."""
    return n * (n + 3) / 2 <= max(spent, 100) if differenced else n <= min(max(spent, 20), 200)


@np.errstate(all="ignore")
def by_derivatives(
    gradients: Callable[[Matrix], list[Vector]], survey: Survey, gradient: Vector, hessian: Any
) -> Finding:
    """What the user's own derivatives show. Anything that they leave open is a ``"slope"``."""
    around, sizes = survey.around, survey.around.sizes
    if hessian is None:
        return Finding("slope")
    hessian = sizes[:, np.newaxis] * (hessian.toarray() if is_sparse(hessian) else hessian) * sizes
    free = np.ones(sizes.size, bool)
    if (box := around.box) is not None:
        # A bound holds a variable that is pushed clearly against it, and gains nothing on the way.
        gaps = np.where(gradient > 0, around.x - box.lower, box.upper - around.x)
        is_pushed = np.abs(gradient) * sizes > 1e-6 * np.abs(hessian.diagonal())
        is_there = (gaps * np.abs(gradient) <= _SETTLED * survey.span) & (gaps <= 1e-3 * sizes)
        free = ~box.fixed & ~(is_pushed & is_there)
    unfelt = free & (gradient == 0) & ~hessian.any(axis=1)
    felt = free & ~unfelt
    # Beside a tiny variable that is dead, a difference may cross 0 and meet a steep rise.
    if (felt & (gradient == 0) & (around.x != 0) & has_shrunk(around.x, around.start)).any():
        return Finding("slope")
    hessian = hessian[np.ix_(felt, felt)]
    # A variable that hardly bends the value may be on a plateau.
    bend = float(hessian.diagonal().min(initial=1e300))
    if (unfelt.any() and not felt.any()) or not (
        np.isfinite(hessian).all() and bend > 1e-6 * survey.span
    ):
        return Finding("slope")
    model = Model.of(np.diag(sizes)[felt], (sizes * gradient)[felt], hessian, bend)
    step, gain = model.newton(_FLAT * bend)
    if (model.bends < -_FLAT * bend).any():
        return Finding("slope")
    if gain > max(survey.tolerance, _SETTLED * survey.span):
        return Finding("lower" if survey.descend(step, gain) > survey.tolerance else "slope")

    # A little off the floor of a curved valley, the Hessian shows a bend that the floor lacks.
    is_flat, lengths = model.bends <= _FLAT * bend, np.abs(model.axes / sizes).max(axis=1)
    if (~is_flat & (model.bends < _FAINT * survey.span * lengths**2)).any():
        return Finding("slope")

    # The function does not depend on a direction if the gradient is the same far along it.
    flat = model.axes[is_flat]
    moves = flat * around.reach(flat)[:, np.newaxis]
    if unfelt.any():
        moves = np.concatenate([moves, far_moves(around, unfelt), farthest_moves(around, unfelt)])
    if moves.size:
        far = np.array(gradients(around.points(moves)))
        if not (np.abs(far - gradient) * sizes <= _FLAT * hessian.max(initial=0.0)).all():
            return Finding("slope")
    return Finding("minimum", tuple(np.flatnonzero(unfelt).tolist()))


def by_values(
    survey: Survey, gradient: Vector, is_given: bool, spent: int, keeps_stalling: bool = False
) -> Finding:
    """What the values show. If they belie a gradient that ``is_given``, that is a ``"slope"``.

    A search that ``keeps_stalling`` may be on a ridge, where one more lower point is of no use.
    """
    around = survey.around
    n = around.x.size
    if n <= FEW or is_affordable(n, spent, True):
        stencil = survey.stencil(survey.axes())
    else:
        stencil = survey.stencil(_likely_directions(around, gradient))
    if is_given and _belies(stencil, gradient, survey.unseen):
        return Finding("slope")
    if keeps_stalling and survey.has_a_kink(stencil):
        return Finding("kink")
    return survey.examine(stencil)


def _likely_directions(around: Surroundings, gradient: Vector) -> Matrix:
    """Downhill, and one arbitrary direction in case the point is a saddle or a maximum."""
    x, sizes, box = around.x, around.sizes, around.box
    downhill = -free_gradient(x, gradient, box) * sizes
    arbitrary = np.sin(np.arange(1.0, x.size + 1) ** 2)
    if box is not None:
        arbitrary *= (box.lower < x) & (x < box.upper)
    directions = [each / largest(each) * sizes for each in (downhill, arbitrary) if each.any()]
    return np.array(directions).reshape(-1, x.size)


@np.errstate(all="ignore")
def _belies(stencil: Stencil, gradient: Vector, unseen: float) -> bool:
    claimed, found = stencil.moves @ gradient, stencil.slopes
    allowed = unseen + np.abs(stencil.bends) + 0.1 * np.abs(found)
    return bool((np.abs(claimed - found) > allowed).any())
