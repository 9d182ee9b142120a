"""The argument ``loss`` of SciPy's fits, and what it does to their result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.evaluation.values import ReturnValueError, describe, is_sparse, real_array
from basin.solvers.least_squares.loss import Loss, RobustLoss, loss_named


class _GivenLoss(RobustLoss):
    """A function of z that returns ρ(z) and its first two derivatives as rows."""

    def __init__(self, function: Callable[[Vector], Any], scale: float) -> None:
        super().__init__(getattr(function, "__name__", "function"), scale)
        self._function = function

    def values(self, z: Vector) -> Vector:
        return self._rows(z)[0]

    def weights(self, residual: Vector) -> Vector:
        return self._rows((residual / self.scale) ** 2)[1]

    def bends(self, residual: Vector) -> Vector:
        z = (residual / self.scale) ** 2
        _, first, second = self._rows(z)
        return first + 2 * z * second

    def _rows(self, z: Vector) -> Matrix:
        rows = real_array(returned := self._function(z.copy()))
        if rows is None or rows.shape != (3, z.size):
            raise ReturnValueError(
                f"loss must return the shape {(3, z.size)}, but it returned {describe(returned)}"
            )
        return rows


def read_loss(loss: Any, f_scale: Any) -> Loss:
    """The loss that is named, or given as a function."""
    if callable(loss):
        return _GivenLoss(loss, _checks.positive("f_scale", f_scale))
    return loss_named(loss, 1.0 if loss == "linear" else f_scale)


def gradient_and_jacobian(loss: Loss, residual: Vector, jacobian: Any) -> tuple[Vector, Any]:
    """The cost's gradient, and the J for which JᵀJ is the Gauss-Newton Hessian of the loss."""
    if not isinstance(loss, RobustLoss):
        return jacobian.T @ residual, jacobian
    # SciPy keeps a row at which the loss bends down, with the weight of a rounding error.
    roots = np.sqrt(np.maximum(loss.bends(residual), np.finfo(float).eps))
    scaled = jacobian * roots[:, np.newaxis]
    gradient = jacobian.T @ (loss.weights(residual) * residual)
    return gradient, scaled.tocsr() if is_sparse(scaled) else scaled
