"""The points of a first model: the start, and two along each variable (Powell 2009, section 2)."""

import math
from typing import NamedTuple

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box

#: An axis whose points are of no use is tried this many times more, each time this much shorter.
_ATTEMPTS, _SHORTER = 8, 0.1
#: A step must change a variable by this share of its size, or rounding would blur it.
_SHORTEST = 1e-13
#: Beyond this, the distance between two points could overflow.
_LARGEST = 8e307
#: A value this many times farther from the start's than is usual would swamp the model.
_WILD = 1e6
#: A point beside a bound must be this share of a step away, or it goes to the other side.
_LEAST_SHARE = 0.3
#: The least number of points in a round that looks for a first finite value.
_SCATTERED = 8


class Evaluated(NamedTuple):
    """Points, and a row for each: the objective, then ``inequalities``, then equalities."""

    points: Matrix
    values: Matrix
    inequalities: int

    @property
    def are_finite(self) -> Mask:
        """Which points have all their values."""
        return np.asarray(np.isfinite(self.values).all(axis=1))


def evaluate(problem: Problem, points: Matrix, probe: bool = False) -> Evaluated:
    """The objective and the constraints, always at the same points."""
    if problem.constraints is None:
        return Evaluated(points, problem.cost_batch(points, probe=probe)[:, np.newaxis], 0)
    costs, (inequalities, equalities) = problem.constrained_batch(points, probe=probe)
    values = np.concatenate([costs[:, np.newaxis], inequalities, equalities], axis=1)
    return Evaluated(points, values, inequalities.shape[1])


def first_points(problem: Problem, x: Vector, steps: Vector) -> tuple[Evaluated, Matrix]:
    """The points around ``x`` that have values, and a column with each free variable's step."""
    box = problem.box or Box(-math.inf, math.inf, x.size)
    steps = np.maximum(steps, _SHORTEST * np.abs(x))
    axes = np.diag(np.minimum(steps, 0.5 * box.upper - 0.5 * box.lower))[:, ~box.fixed]
    pairs = _pairs(x, axes, box)
    corners = _corners(x, pairs, -(len(pairs) + 1) % problem.batch_size, box)
    found = evaluate(problem, np.vstack([x, pairs, corners]))
    if not found.are_finite[0]:
        return _usable([found]), axes
    first, pending = found.values[0], np.arange(axes.shape[1])
    limit = _limits(first, found.values[1 : len(pairs) + 1])
    parts = [_without_wild(found, first, limit)]
    sides = parts[0].are_finite[1 : len(pairs) + 1].reshape(2, -1).all(axis=0)
    for _ in range(_ATTEMPTS):
        if not (pending := pending[~sides]).size:
            break
        axes[:, pending] *= _SHORTER
        found = evaluate(problem, _pairs(x, axes[:, pending], box))
        parts.append(_without_wild(found, first, limit))
        # One side will do now, since the start may be on the edge of the function's domain.
        sides = parts[-1].are_finite.reshape(2, -1).any(axis=0)
    return _usable(parts), axes


@np.errstate(all="ignore")
def scattered(problem: Problem, x: Vector, steps: Vector, turn: int) -> Matrix:
    """A round of points that are farther from ``x`` with each ``turn``, and one nearer to 0."""
    count = problem.batch_size * math.ceil(_SCATTERED / problem.batch_size)
    numbers = np.arange(turn * count * x.size, (turn + 1) * count * x.size, dtype=float)
    points = x + np.sin(numbers**2).reshape(count, -1) * steps * 2.0 ** min(turn + 1, 60)
    points[0] = x * _SHORTER ** (turn + 1)
    points = np.clip(points, -_LARGEST, _LARGEST)
    return points if problem.box is None else problem.box.clip(points)


@np.errstate(all="ignore")
def _limits(first: Vector, values: Matrix) -> Vector:
    """How far each function may change: many times its size, or its median change along an axis."""
    changes = np.fmin(*np.abs(values - first).reshape(2, -1, first.size))
    changes = np.sort(np.where(np.isfinite(changes), changes, 0.0), axis=0)
    usual = np.maximum(changes[len(changes) // 2], np.abs(first))
    return np.where(usual > 0, _WILD * usual, math.inf)


@np.errstate(all="ignore")
def _without_wild(found: Evaluated, first: Vector, limit: Vector) -> Evaluated:
    """The same, with NaN for each value that is too far from the ``first``, unless it is a gain."""
    if not found.are_finite.any():
        return found
    changes = found.values - first
    changes[:, 1:] = np.abs(changes[:, 1:])
    return found._replace(values=np.where(changes > limit, math.nan, found.values))


def _usable(parts: list[Evaluated]) -> Evaluated:
    """The points that have values. A batch of rejected ones may lack the constraints' columns."""
    parts = [part for part in parts if part.are_finite.any()] or parts[:1]
    points = np.concatenate([part.points[part.are_finite] for part in parts])
    values = np.concatenate([part.values[part.are_finite] for part in parts])
    return Evaluated(points, values, parts[0].inequalities)


@np.errstate(all="ignore")
def _pairs(x: Vector, axes: Matrix, box: Box) -> Matrix:
    """A step to each side along each axis or, beside a bound, two to the other side."""
    moves = np.array([axes.T, -axes.T])
    gaps = np.where(moves > 0, box.upper, box.lower) - x
    rooms = np.where(moves != 0, gaps / moves, math.inf).min(axis=2)[..., np.newaxis]
    first = np.where(rooms[0] >= rooms[1], moves[0], moves[1])
    one_sided = np.where(rooms.max(axis=0) >= 1.5, 2.0, 0.5)
    second = np.where(rooms.min(axis=0) >= _LEAST_SHARE, -1.0, one_sided) * first
    return box.clip(np.clip(x + np.concatenate([first, second]), -_LARGEST, _LARGEST))


@np.errstate(all="ignore")
def _corners(x: Vector, pairs: Matrix, count: int, box: Box) -> Matrix:
    """Up to ``count`` points that step along two axes at once, neighbours first."""
    moves, n = pairs - x, len(pairs) // 2
    both = [(i, i + gap) for gap in range(1, min(n, count + 1)) for i in range(n - gap)][:count]
    corners = np.array([x + moves[i] + moves[j] for i, j in both]).reshape(-1, x.size)
    return box.clip(np.clip(corners, -_LARGEST, _LARGEST))
