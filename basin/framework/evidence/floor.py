"""Evidence of a minimum at which the Hessian is singular, as those of x⁴ and of (a·b - 2)² are.

No quadratic model fits there. So each flat direction is followed a tenth of the way to either
side, and the other directions are minimised from there, as for a profile likelihood. A floor that
rises on both sides encloses the point, and one that is level on both is a curve of minima. A valley
without an end has neither.
"""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence.stencil import Surroundings

#: The moves to the sides, of second differences and of first ones, as shares of the sizes.
_ASIDE, _BEND, _SLOPE = 0.1, 1e-4, 1e-5
#: A variable that has grown this many times has run off, and its valley may only seem level.
_RUN_OFF = 100
_MOST_DIRECTIONS, _MOST_FLAT, _MOST_STEPS = 20, 6, 12


def is_singular_minimum(
    around: Surroundings, directions: Matrix, unseen: float, negligible: float
) -> bool:
    """Whether the point is such a minimum along ``directions``.

    A rise below ``unseen`` is none, and a level floor may lie a ``negligible`` way below the point.
    """
    has_run_off = (np.abs(around.x) > _RUN_OFF * np.maximum(np.abs(around.start), 1)).any()
    if has_run_off or not 0 < len(directions) <= _MOST_DIRECTIONS:
        return False
    units = directions / np.abs(directions / around.sizes).max(axis=1, keepdims=True)
    if (principal := _principal_axes(around, 0 * around.x, units)) is None:
        return False
    bends, axes = principal
    moves = _ASIDE * np.array([axes, -axes])
    shares = np.minimum(1.0, 0.9 * np.array([around.room(side) for side in moves]))
    moves *= shares[..., np.newaxis]
    rises = around.rises(np.concatenate(moves)).reshape(2, -1)
    if not (np.isfinite(rises) & (rises > 1000 * unseen)).all():
        return False
    flat = np.flatnonzero(rises.sum(axis=0) > bends * ((_ASIDE * shares) ** 2).sum(axis=0))
    if not 0 < flat.size <= _MOST_FLAT:
        return False
    for k in flat:
        across = np.delete(axes, k, axis=0)
        floors = np.array(
            [_floor(around, moves[i, k], rises[i, k], across, unseen) for i in (0, 1)]
        )
        is_level = np.ptp(floors) <= 10 * unseen and -negligible - 10 * unseen <= floors[0]
        if not ((is_level and floors[0] <= 10 * unseen) or (floors > 1000 * unseen).all()):
            return False
    return True


def _floor(around: Surroundings, move: Vector, rise: float, across: Matrix, unseen: float) -> float:
    """The least rise ``across`` the end of a move, or NaN if Newton's steps do not settle on it."""
    if not len(across):
        return rise
    if (principal := _principal_axes(around, move, across)) is None:
        return np.nan
    bends, axes = principal
    bends = np.maximum(np.abs(bends), unseen / _BEND**2)
    for _ in range(_MOST_STEPS):
        probes = around.rises(move + _SLOPE * np.concatenate([axes, -axes]))
        if not np.isfinite(probes).all():
            break
        ahead, behind = probes.reshape(2, -1)
        slopes = (ahead - behind) / (2 * _SLOPE)
        if 0.5 * slopes @ (slopes / bends) <= max(1e-4 * rise, unseen):
            return rise
        trials = move - np.outer([1, 0.25], (slopes / bends) @ axes)
        found = around.rises(trials)
        if not found.min() < rise:
            break
        move, rise = trials[found.argmin()], found.min().item()
    return rise if abs(rise) <= 10 * unseen else np.nan


def _principal_axes(
    around: Surroundings, move: Vector, units: Matrix
) -> tuple[Vector, Matrix] | None:
    """The Hessian's eigenvalues and axes at the end of a move, or None if a probe is rejected."""
    count, steps = len(units), _BEND * units
    i, j = np.triu_indices(count, 1)
    out = np.concatenate([steps, steps[i] + steps[j]])
    rises = around.rises(move + np.concatenate([out, -out, 0 * steps[:1]]))
    if not np.isfinite(rises).all():
        return None
    second = (rises[:-1].reshape(2, -1).sum(axis=0) - 2 * rises[-1]) / _BEND**2
    hessian = np.diag(second[:count])
    hessian[i, j] = hessian[j, i] = 0.5 * (second[count:] - second[i] - second[j])
    bends, turn = np.linalg.eigh(hessian)
    return bends, turn.T @ units
