"""The floor of a valley to the side of a point, as for a profile likelihood.

A straight move rises in a curved valley even if the floor does not. So the other directions are
minimised again at its end. A floor that rises on both sides encloses the point, and one that is
level on both is a curve of minima, as that of (a·b - 2)² is. A valley without an end has neither.
"""

from typing import NamedTuple

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence.far import is_in_a_groove
from basin.framework.evidence.model import Model
from basin.framework.evidence.stencil import Stencil, Surroundings
from basin.framework.evidence.zero import has_shrunk

#: The moves to the sides and those of second differences, as shares of the sizes.
_ASIDE, _BEND = 0.1, 1e-4
#: A variable that has grown this many times has run off, and its valley may only seem level.
_RUN_OFF = 100
_MOST_DIRECTIONS, _MOST_FLAT, _MOST_STEPS = 20, 6, 12


class Floor(NamedTuple):
    """The lowest point found across the end of a move, and whether Newton's steps ended there."""

    move: Vector
    rise: float
    is_settled: bool


def floor_across(
    around: Surroundings,
    move: Vector,
    rise: float,
    across: Matrix,
    unseen: float,
    aim: float,
    low_enough: float = -np.inf,
) -> Floor:
    """Minimise ``across`` the end of a move, with probes that bend the value by ``aim`` or more."""
    for steps in range(_MOST_STEPS):
        if rise < low_enough or not len(across):
            return Floor(move, rise, True)
        there = around._replace(x=around.points(move), value=around.value + rise)
        bend, negligible = max(aim, 1e-4 * rise), max(unseen, 0.01 * abs(rise))
        stencil = Stencil(there, across, bend, bend / unseen)
        is_held = (stencil.seconds > 0) & (stencil.rises > 0).all(axis=0)
        free = np.isfinite(stencil.bends) & ~is_held
        slopes, bends = stencil.slopes[free], np.maximum(stencil.bends[free], 4 * unseen)
        if not steps and slopes @ (slopes / bends) <= negligible:
            return Floor(move, rise, True)
        if not np.isfinite(hessian := stencil.hessian(there, free)).all():
            break
        model = Model.of(stencil.moves[free], slopes, hessian, bend)
        step, gain = model.newton(4 * unseen)
        if gain <= negligible:
            return Floor(move, rise, True)
        # The steps that follow Newton's keep off a second flat direction.
        damped = model.newton(0.01 * bend)[0]
        trials = np.array([step, damped, 0.25 * damped])
        trials *= np.minimum(1.0, there.reach(trials))[:, np.newaxis]
        falls = there.rises(trials)
        if not falls.min() < 0:
            break
        move, rise = there.points(trials[falls.argmin()]) - around.x, rise + falls.min()
        across = model.axes
    return Floor(move, rise, False)


def is_singular_minimum(
    around: Surroundings, directions: Matrix, unseen: float, negligible: float
) -> bool:
    """Whether the point is a minimum along ``directions`` at which no parabola fits, as in x⁴.

    A rise below ``unseen`` is none, and a level floor may lie a ``negligible`` way below the point.
    """
    if not 0 < len(directions) <= _MOST_DIRECTIONS or _has_run_off(around, directions):
        return False
    units = directions / np.abs(directions / around.sizes).max(axis=1, keepdims=True)
    if (principal := _principal_axes(around, units)) is None:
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
    is_enclosed, blur = True, max(10 * unseen, 0.01 * negligible)
    for k in flat:
        across = _BEND * np.delete(axes, k, axis=0)
        sides = [
            floor_across(around, moves[i, k], rises[i, k], across, unseen, 1e4 * unseen)
            for i in (0, 1)
        ]
        if all(side.is_settled and side.rise > 100 * blur for side in sides):
            continue
        floors = np.array([side.rise for side in sides])
        if not (np.ptp(floors) <= blur and -negligible - blur <= floors[0] <= blur):
            return False
        is_enclosed = False
    return is_enclosed or not is_in_a_groove(around)


def _has_run_off(around: Surroundings, directions: Matrix) -> bool:
    """Whether a variable has grown far, or shrunk far and still differs from 0 by many moves."""
    magnitudes = np.abs(around.x)
    has_grown = magnitudes > _RUN_OFF * np.maximum(np.abs(around.start), 1)
    is_not_zero = magnitudes > 10 * np.abs(directions).max(axis=0)
    return bool(
        (has_grown | (has_shrunk(around.x, around.start, _RUN_OFF**-2) & is_not_zero)).any()
    )


def _principal_axes(around: Surroundings, units: Matrix) -> tuple[Vector, Matrix] | None:
    """The Hessian's eigenvalues and axes, or None if a probe is rejected."""
    count, steps = len(units), _BEND * units
    i, j = np.triu_indices(count, 1)
    out = np.concatenate([steps, steps[i] + steps[j]])
    rises = around.rises(np.concatenate([out, -out]))
    if not np.isfinite(rises).all():
        return None
    second = rises.reshape(2, -1).sum(axis=0) / _BEND**2
    hessian = np.diag(second[:count])
    hessian[i, j] = hessian[j, i] = 0.5 * (second[count:] - second[i] - second[j])
    bends, turn = np.linalg.eigh(hessian)
    return bends, turn.T @ units
