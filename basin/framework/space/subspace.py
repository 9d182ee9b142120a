"""A domain in which linear equalities hold, so that a search never has to find them."""

from typing import Any

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.framework.space.box import Box
from basin.framework.space.domain import Domain


class Subspace(Domain):
    """Replaces the variables that occur in ``A x = b`` by coordinates along its solutions.

    Those come last in the search's coordinates, and have no bounds. A point whose variables lie
    outside theirs is evaluated at the nearest solution within them. The other variables are folded
    and rounded as in any domain.

    Attributes:
        whole: The domain without the equalities.
        tied: The variables that occur in them, and ``others`` the rest.
        origin: The tied variables at the start, and ``basis`` a step of each coordinate.
        units: Their first standard deviations, in which the basis is orthonormal.
        rounding: How far from 0 rounding may leave an equality.
    """

    def __init__(
        self, whole: Domain, tied: Indices, origin: Vector, basis: Matrix, rounding: float
    ) -> None:
        self.whole, self.tied, self.origin, self.basis = whole, tied, origin, basis
        self.rounding, scale = rounding, whole.widen(whole.scale)
        self.others = others = np.setdiff1d(np.arange(whole.x0.size), tied)
        self.units, self.tied_bounds = scale[tied], _bounds(whole, tied)

        def extended(values: Any, added: Any) -> Any:
            return np.concatenate([values[others], np.full(basis.shape[0], added)])

        box, integer = whole.box, whole.integer
        if box is not None:
            lower, upper = extended(box.lower, -np.inf), extended(box.upper, np.inf)
            box = Box(lower, upper, lower.size)
        if integer is not None:
            integer = extended(whole.widen(integer) > 0, False)
        start = extended(whole.x0, 0.0)
        self.reduced = Domain(
            start, whole.sigma, extended(scale, 1.0), box, integer, whole.boundary
        )
        vars(self).update(vars(self.reduced), box=whole.box, space=whole.space, is_open=False)
        self.x0 = whole.x0.copy()
        self.x0[tied] = origin

    def outward(self, internal: Matrix) -> Matrix:
        reduced, count = self.reduced.outward(internal), self.others.size
        points = np.empty((len(internal), self.x0.size))
        points[:, self.others] = reduced[:, :count]
        tied = self.origin + self._within_bounds(reduced[:, count:]) @ self.basis
        points[:, self.tied] = np.clip(tied, *self.tied_bounds)
        return points

    def inward(self, x: Vector, near: Vector | None = None) -> Vector:
        return self.reduced.inward(np.concatenate([x[self.others], self._along(x)]), near)

    def nearest(self, x: Vector) -> Vector:
        return self.whole.nearest(x)

    def searched(self, values: Any) -> Any:
        added = np.zeros(self.basis.shape[0], values.dtype)
        return self.reduced.searched(np.concatenate([values[self.others], added]))

    def widen(self, values: Any) -> Vector:
        reduced, widened = self.reduced.widen(values), np.empty(self.x0.size)
        widened[self.others] = reduced[: self.others.size]
        along = reduced[self.others.size :, np.newaxis]
        widened[self.tied] = np.linalg.norm(along * self.basis, axis=0)
        return widened

    def overshoot(self, internal: Matrix, points: Matrix) -> Matrix:
        """How far each row's last coordinates lie from those of the point that it stands for."""
        along = internal[:, -self.basis.shape[0] :]
        tied = self.origin + along @ self.basis
        outside = (tied != np.clip(tied, *self.tied_bounds)).any(axis=1)
        return (along - self._along(points)) * outside[:, np.newaxis]

    def _along(self, points: Matrix) -> Matrix:
        return ((points[..., self.tied] - self.origin) / self.units) @ (self.basis / self.units).T

    def _within_bounds(self, along: Matrix) -> Matrix:
        along, tied = along.copy(), self.origin + along @ self.basis
        for row in np.flatnonzero((tied != np.clip(tied, *self.tied_bounds)).any(axis=1)):
            step = _shortest_step(tied[row], self.basis, self.units, *self.tied_bounds)
            along[row] = 0.0 if step is None else along[row] + step
        return along


def within_equalities(whole: Domain, matrix: Matrix, targets: Vector) -> Domain:
    """The domain in which ``matrix @ x == targets``, as far as that can be arranged.

    Equalities in integers or in variables on a log scale are left to the search, and so are all if
    they have no solution within the bounds, or only one.
    """
    scale, x0, log_scale = whole.widen(whole.scale), whole.x0, whole.space.log_scale
    is_linear = np.ones(x0.size, bool) if whole.integer is None else whole.widen(whole.integer) == 0
    if log_scale is not None:
        is_linear[log_scale.columns] = False
    rows = ~matrix[:, ~is_linear].any(axis=1) & matrix[:, scale > 0].any(axis=1)
    matrix, targets = matrix[rows], targets[rows]
    tied = np.flatnonzero(matrix.any(axis=0) & (scale > 0))
    if not tied.size:
        return whole

    units, bounds = scale[tied], _bounds(whole, tied)
    scaled = matrix[:, tied] * units
    sizes = np.abs(scaled).max(axis=1)
    left, singular, right = np.linalg.svd(scaled / sizes[:, np.newaxis])
    rank = int(np.count_nonzero(singular > 1e-12 * singular[0]))
    # A variable that the equalities fix has only rounding errors in the basis.
    basis = np.where(np.abs(right[rank:]) > 1e-14, right[rank:], 0.0) * units
    start = x0.copy()
    for _ in range(2):  # the second step corrects the first one's rounding
        misses = targets - matrix @ start
        if (np.abs(misses) > 1e-15 * (np.abs(matrix) @ np.abs(start))).any():
            start[tied] += (
                left[:, :rank].T @ (misses / sizes) / singular[:rank] @ right[:rank] * units
            )
    if not basis.size or (step := _shortest_step(start[tied], basis, units, *bounds)) is None:
        return whole
    start[tied] = np.clip(start[tied] + step @ basis, *bounds)
    rounding = 1e-12 * (np.abs(matrix) @ (np.abs(start) + whole.sigma * scale))
    if (np.abs(matrix @ start - targets) > rounding).any():
        return whole
    return Subspace(whole, tied, start[tied], basis, rounding.max().item())


def _bounds(whole: Domain, columns: Indices) -> Matrix:
    if whole.box is None:
        return np.outer([-np.inf, np.inf], np.ones(columns.size))
    return np.array([whole.box.lower[columns], whole.box.upper[columns]])


def _shortest_step(
    x: Vector, basis: Matrix, units: Vector, lower: Vector, upper: Vector
) -> Vector | None:
    """The shortest ``step`` that puts ``x + step @ basis`` within the bounds, if there is one.

    It is Lawson and Hanson's least distance programming (*Solving Least Squares Problems*, 23.27).
    """
    from scipy.optimize import nnls

    normals = np.concatenate([basis / units, -basis / units], axis=1)
    needed = np.concatenate([(lower - x) / units, (x - upper) / units])
    counts = np.isfinite(needed) & normals.any(axis=0)
    normals, needed = normals[:, counts], needed[counts]
    if (farthest := needed.max(initial=0.0)) == 0:
        return np.zeros(len(basis))
    system, wanted = np.vstack([normals, needed / farthest]), np.eye(len(basis) + 1)[-1]
    try:
        residual = system @ nnls(system, wanted, maxiter=30 * needed.size)[0] - wanted
    except RuntimeError:
        return None
    return -farthest * residual[:-1] / residual[-1] if residual[-1] < -1e-14 else None
