"""Cubic radial basis interpolation, of values that may span many orders of magnitude."""

import numpy as np

from basin._typing import Matrix, Vector

#: Added to the diagonal, so that points may be close together, or too few for the tail.
_RIDGE = 1e-9
#: The squares in the tail are held back by this, so that they wait for points that show them.
_RIDGE_OF_SQUARES = 0.01
#: Values are compressed from one of these quantiles upward.
_KNEES = (0.9, 0.5, 0.15, 0.0)


def distances(points: Matrix, others: Matrix) -> Matrix:
    """From each of the ``points`` to each of the ``others``. Both should lie around 0."""
    squares = (points * points).sum(axis=1)[:, np.newaxis] - 2 * points @ others.T
    squares += (others * others).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


class RadialModel:
    """s(x) = Σ λ_i ‖x - x_i‖³ + p(x), where p has a constant, linear terms and squares.

    It models a cost and any number of constraints at once, on ``points`` that lie around 0. The
    cost is compressed first, so its predictions only rank points.
    """

    def __init__(self, points: Matrix, costs: Vector, constraints: Matrix) -> None:
        self.radius = np.abs(points).max() or 1.0
        self.points = points / self.radius
        count, n = points.shape
        basis = self._basis(self.points)
        system = np.zeros((basis.shape[1], basis.shape[1]))
        system[:count], system[:, :count] = basis, basis.T
        ridges = np.repeat([_RIDGE, -_RIDGE, -_RIDGE_OF_SQUARES], [count, n + 1, n])
        inverse = np.asarray(np.linalg.inv(system + np.diag(ridges))[:, :count], np.float64)
        values = _most_predictable(_compressions(costs), inverse[:count])
        self.coefficients = inverse @ np.column_stack([values, constraints])

    def predict(self, points: Matrix) -> Matrix:
        """A row for each point: its compressed cost, and then its constraints."""
        return self._basis(points / self.radius) @ self.coefficients

    def slopes_at_zero(self) -> Matrix:
        """A row of derivatives for each variable."""
        count, n = self.points.shape
        radial = -3 * np.linalg.norm(self.points, axis=1) * self.points.T
        linear = self.coefficients[count + 1 : count + 1 + n]
        return (radial @ self.coefficients[:count] + linear) / self.radius

    def _basis(self, points: Matrix) -> Matrix:
        radii = distances(points, self.points)
        return np.hstack([radii * radii * radii, np.ones((len(points), 1)), points, points**2])


def _compressions(costs: Vector) -> Matrix:
    """Columns that rise with the costs: in proportion up to a knee, and then as a logarithm."""
    excess = 0.5 * costs - 0.5 * costs.min()
    if not (excess > 0).any():
        return excess[:, np.newaxis]
    knees = np.quantile(excess[excess > 0], _KNEES, method="lower")
    logarithms = np.log(0.5 * excess[:, np.newaxis] + np.maximum(0.5 * knees, 1e-300))
    return logarithms - logarithms.min(axis=0)


def _most_predictable(columns: Matrix, inverse: Matrix) -> Vector:
    """The column whose better half is ranked best by models that leave each point out.

    Those models' errors follow from the inverse of the whole system (Rippa 1999).
    """
    with np.errstate(all="ignore"):
        predictions = columns - inverse @ columns / np.diag(inverse)[:, np.newaxis]
    order = np.argsort(columns[:, 0], kind="stable")
    ranks = np.argsort(np.argsort(predictions[order], axis=0, kind="stable"), axis=0)
    better = np.arange(len(order) // 2 + 1)
    return columns[:, np.abs(ranks[better] - better[:, np.newaxis]).sum(axis=0).argmin()]
