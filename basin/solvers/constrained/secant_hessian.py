"""The Hessian of the Lagrangian from first derivatives, by Powell's damped BFGS update.

Nocedal and Wright, Numerical Optimization (2006), procedure 18.2.
"""

from typing import Any

import numpy as np

from basin._core.local.steps import largest
from basin._typing import Matrix, Vector
from basin.framework.record import Record


class SecantHessian(Record):
    """A positive definite estimate, which learns from each point at which it is asked for."""

    def __init__(self) -> None:
        self.matrix = np.zeros((0, 0))
        self.last: tuple[Vector, Vector, Any] | None = None

    def hessian_at(self, x: Vector, gradient: Vector, jacobian: Any, multipliers: Vector) -> Matrix:
        """The estimate at ``x``, where the cost and the constraints have these derivatives."""
        with np.errstate(all="ignore"):
            if self.last is None:
                # A step down the gradient then changes each variable by up to its own size.
                sizes = np.maximum(np.abs(x), 1.0)
                self.matrix = np.diag((largest(gradient * sizes) or 1.0) / sizes / sizes)
            else:
                last_x, last_gradient, last_jacobian = self.last
                change = gradient - last_gradient + (jacobian - last_jacobian).T @ multipliers
                self.matrix = damped_update(self.matrix, x - last_x, change, 0.2)  # (18.13)
        self.last = x.copy(), gradient, jacobian
        return self.matrix


def damped_update(matrix: Matrix, step: Vector, change: Vector, least: float) -> Matrix:
    """The BFGS update, which lowers the bend along ``step`` to no less than the share ``least``."""
    image = matrix @ step
    modelled, seen = step @ image, step @ change
    if seen <= 0:
        # Damping towards negative curvature would inflate the estimate in other directions.
        change, seen = least * image, least * modelled
    elif seen < least * modelled:
        change = image + (1 - least) * modelled / (modelled - seen) * (change - image)  # (18.15)
        seen = step @ change
    updated = matrix - np.outer(image, image / modelled) + np.outer(change, change / seen)
    return updated if modelled > 0 and np.isfinite(updated).all() else matrix  # (18.16)
