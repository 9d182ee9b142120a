"""Coordinates in which the active constraints are bounds, so that a point can be surveyed.

They are those of the generalised reduced gradient method (Lasdon, Waren, Jain and Ratner 1978).
Each active constraint determines one *basic* variable, and its slack takes that variable's place.
"""

import math

import numpy as np

from basin._core.local.steps import largest
from basin._typing import Indices, Matrix, Vector
from basin.evaluation.values import is_sparse
from basin.framework.evidence.stencil import sizes_at
from basin.framework.space.box import Box
from basin.solvers.constrained.merit import MeritProblem, Sample

#: Up to this many variables the constraints' Jacobian is factorised, as a dense matrix.
MOST_DENSE = 200
#: An inequality is active if probes may reach it: by changing a variable by this share of its size.
_ACTIVE = 0.3
#: The slack, in the same units, that keeps a point strictly inside an inequality.
MARGIN = 1e-12
_NEWTON_STEPS = 30


class ReducedSpace:
    """The feasible points near ``sample``, of a search that began at ``start``.

    Attributes:
        rows: The active constraints, among the inequalities and then the equalities.
        basic: The variable that each of them determines.
        origin, start, box: The sample, the start and the bounds in these coordinates.
    """

    def __init__(self, merit: MeritProblem, sample: Sample, start: Vector) -> None:
        self._merit, self._sample, x = merit, sample, sample.x
        sizes, jacobian = sizes_at(x, start), dense_jacobian(merit, sample)
        self._bounds = box = merit.box or Box(-math.inf, math.inf, x.size)
        units = np.maximum(np.abs(jacobian * sizes).max(axis=1), 1e-300)
        slacks = np.concatenate([-sample.g, np.full(sample.h.size, -math.inf)]) / units
        nearest = np.argsort(slacks, kind="stable")[: np.count_nonzero(slacks <= _ACTIVE)]
        scaled = jacobian * sizes / units[:, np.newaxis]
        self.rows, self.basic = pivots(scaled, nearest, fitness_as_basic(x, sizes, box))
        self._units = units[self.rows]
        self._jacobian = jacobian[self.rows] / self._units[:, np.newaxis]

        is_equality = self.rows >= sample.g.size
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[self.basic] = np.where(is_equality, 0.0, MARGIN)
        upper[self.basic] = np.where(is_equality, 0.0, math.inf)
        self.box, self.origin, self.start = Box(lower, upper, x.size), x.copy(), start.copy()
        self.origin[self.basic] = np.maximum(slacks[self.rows], lower[self.basic])
        self.start[self.basic] = 0.0

    @np.errstate(all="ignore")
    def sample_at(self, u: Vector) -> Sample | None:
        """The point with these coordinates, by Broyden's method; None unless it is feasible."""
        merit, basic, x = self._merit, self.basic, u.copy()
        x[basic] = self._sample.x[basic]
        errors = self._errors(self._sample, u) + self._jacobian @ (x - self._sample.x)
        inverse = np.linalg.inv(self._jacobian[:, basic])
        best, least = None, math.inf
        for trial in range(_NEWTON_STEPS):
            before, errors_before = x[basic], errors
            x[basic] -= inverse @ errors
            if not np.isfinite(x).all():
                break
            x = self._bounds.clip(x)
            sample = merit.measure(x)
            errors = self._errors(sample, u)
            if not (error := largest(errors) if errors.size else 0.0) < least:
                break
            best, least = sample, error
            if error <= merit.enough:
                break
            step = x[basic] - before
            image = inverse @ (errors - errors_before)
            if trial and error > 1e-10:  # any smaller change is mostly rounding
                inverse = inverse + np.outer(step - image, step @ inverse) / (step @ image)
        return best if best and least <= 1e-7 and merit.is_feasible(best) else None

    def costs(self, rows: Matrix, probe: bool) -> Vector:
        """The cost at each row of coordinates, and NaN where there is no feasible point."""
        outer, costs = self._merit.outer, np.full(len(rows), math.nan)
        points = {}
        for i, sample in enumerate(map(self.sample_at, rows)):
            if sample and sample.cost is not None and probe:
                costs[i] = sample.cost
            elif sample:
                points[i] = sample.x
        if points and outer.constraints is None:
            costs[list(points)] = outer.cost_batch(np.array([*points.values()]), probe=probe)
        elif points:
            costs[list(points)] = outer.constrained_batch(
                np.array([*points.values()]), probe=probe
            )[0]
        return costs

    def gradients(self, rows: Matrix) -> list[Vector]:
        """The same for the gradient, from the user's own derivatives."""
        return [self._gradient(self.sample_at(u)) for u in rows]

    def _gradient(self, sample: Sample | None) -> Vector:
        if sample is None:
            return np.full(self.origin.size, math.nan)
        gradient = self._merit.outer.gradient_batch(sample.x[np.newaxis])[0]
        jacobian = dense_jacobian(self._merit, sample)[self.rows] / self._units[:, np.newaxis]
        try:
            multipliers = -np.linalg.solve(jacobian[:, self.basic].T, gradient[self.basic])
        except np.linalg.LinAlgError:
            return np.full(gradient.size, math.nan)
        reduced = gradient + multipliers @ jacobian
        reduced[self.basic] = multipliers
        return reduced

    def _errors(self, sample: Sample, u: Vector) -> Vector:
        return np.concatenate([sample.g, sample.h])[self.rows] / self._units + u[self.basic]


def dense_jacobian(merit: MeritProblem, sample: Sample) -> Matrix:
    """The constraints' Jacobian at a sample, with 0 for what is not finite."""
    jacobian = merit.jacobian_of(sample)
    jacobian = jacobian.toarray() if is_sparse(jacobian) else jacobian
    return np.where(np.isfinite(jacobian), jacobian, 0.0)


def fitness_as_basic(x: Vector, sizes: Vector, box: Box) -> Vector:
    """How well each variable can follow the others, for which it needs room to move."""
    room = np.minimum(np.minimum(x - box.lower, box.upper - x) / sizes, 1.0)
    # Of those on a bound, one that is not 0 is likeliest to be pushed inward.
    return (room + 1e-6 * np.abs(x) / sizes + 1e-12) * ~box.fixed


def pivots(matrix: Matrix, rows: Indices, merits: Vector) -> tuple[Indices, Indices]:
    """Gaussian elimination: those ``rows`` that are independent, and a column for each."""
    left, chosen, columns = matrix[rows], [], []
    for i, row in enumerate(left):
        scores = np.where(np.abs(row) > 1e-6, np.abs(row) * merits, 0.0)
        if scores.any():
            column = int(scores.argmax())
            left[i + 1 :] -= np.outer(left[i + 1 :, column] / row[column], row)
            chosen.append(rows[i])
            columns.append(column)
    return np.array(chosen, np.intp), np.array(columns, np.intp)
