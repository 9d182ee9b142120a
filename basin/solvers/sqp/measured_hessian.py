"""Puts measured bends of the Lagrangian in the place of estimated ones.

Few directions are usually free of the active constraints. Where a round has places to spare,
second differences along those cost nothing, and make the next step Newton's.
"""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.space.box import Box
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.subproblem import Subproblem

#: The moves are as long as the step, within these shares of the variables' sizes. Over a shorter
#: one, the error of a forward difference would hide the bend.
_SHORTEST, _LONGEST = 1e-5, 1e-3
#: A bend below this share of the estimate is as likely to be none.
_FLAT = 1e-6


def with_bends(hessian: Matrix, moves: Matrix, bends: Matrix) -> tuple[Matrix, Matrix]:
    """The Hessian that has these ``bends`` along the ``moves``, and is the same conjugate to them.

    With it come the gradients that have a slope of 1 along one move, and none along the others.
    """
    images = moves @ hessian
    modelled = images @ moves.T
    units = np.sqrt(np.abs(modelled.diagonal()))[:, np.newaxis] + 1e-300
    duals = np.linalg.pinv(modelled / units / units.T, hermitian=True) @ (images / units) / units
    changed = hessian + duals.T @ (bends - modelled) @ duals
    return 0.5 * (changed + changed.T), duals


def spare_moves(subproblem: Subproblem, x: Vector, box: Box, places: int) -> Matrix:
    """Moves from ``x`` along each free direction and each pair, if there are so many ``places``."""
    sizes, free = subproblem.sizes, (box.lower < x) & (x < box.upper)
    rows = (subproblem.slopes[1:][subproblem.multipliers != 0] * sizes)[:, free]
    count = int(np.count_nonzero(free)) - len(rows)
    if not 0 < count <= _directions_in(places) or subproblem.prices is not None:
        return np.zeros((0, x.size))
    moves = np.zeros((count, x.size))
    moves[:, free] = np.linalg.qr(rows.T, "complete")[0].T[len(rows) :]
    moves *= min(max(subproblem.length, _SHORTEST), _LONGEST) * sizes
    i, j = np.triu_indices(count, 1)
    moves = np.concatenate([moves, moves[i] + moves[j]])
    return moves if (box.clip(x + moves) == x + moves).all() else moves[:0]


def with_spare_bends(hessian: Matrix, point: Point, slopes: Matrix, factors: Vector) -> Matrix:
    """The Hessian with what the values after such moves show, if that is convex."""
    moves = np.array([each.x for each in point.neighbours]) - point.x
    values = np.array([each.values for each in point.neighbours])
    rises, count = (values - point.values - moves @ slopes.T) @ factors, _directions_in(len(moves))
    bends, (i, j), moves = np.diag(2 * rises[:count]), np.triu_indices(count, 1), moves[:count]
    bends[i, j] = bends[j, i] = rises[count:] - rises[i] - rises[j]
    if not np.isfinite(bends).all():
        return hessian
    least = _FLAT * np.linalg.eigvalsh(moves @ hessian @ moves.T)[0]
    return with_bends(hessian, moves, bends)[0] if np.linalg.eigvalsh(bends)[0] > least else hessian


def _directions_in(places: int) -> int:
    return (math.isqrt(8 * places + 1) - 1) // 2
