"""Robust losses: the cost is ½ Σ s² ρ(z) with z = (r / s)², for a scale s."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basin import _checks
from basin._core.least_squares.linear_model import half_squared_norm
from basin._typing import Vector


class _Shape(NamedTuple):
    """ρ; the weight ρ'; and ρ' + 2zρ'', the second derivative in r, as a function of the weight."""

    value: Callable[[Vector], Vector]
    weight: Callable[[Vector], Vector]
    bend: Callable[[Vector], Vector]


_SHAPES = {
    "soft_l1": _Shape(
        lambda z: 2 * z / (np.sqrt(1 + z) + 1), lambda z: 1 / np.sqrt(1 + z), lambda w: w**3
    ),
    "huber": _Shape(
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        lambda z: 1 / np.sqrt(np.maximum(z, 1)),
        lambda w: np.floor(w),
    ),
    "cauchy": _Shape(np.log1p, lambda z: 1 / (1 + z), lambda w: w * (2 * w - 1)),
    "arctan": _Shape(np.arctan, lambda z: 1 / (1 + z * z), lambda w: w * (4 * w - 3)),
}


class Loss:
    """Plain least squares."""

    name = "linear"
    cost = staticmethod(half_squared_norm)

    def weights(self, residual: Vector) -> Vector | None:
        """The weights with which least squares has this loss's gradient, or None if all are 1."""
        return None

    def variance(self, residual: Vector, freedom: int) -> float:
        """The factor from (JᵀWJ)⁻¹ to the covariance, estimated from the residuals' scatter."""
        return 2 * half_squared_norm(residual) / freedom

    def cost_scale(self, residual: Vector, freedom: int) -> float:
        """The rise in twice the cost that counts as 1 in χ², estimated in the same way."""
        return self.variance(residual, freedom)


class RobustLoss(Loss):
    """A loss that grows more slowly than the square beyond ``scale``."""

    def __init__(self, name: str, scale: float) -> None:
        self.name, self.scale = name, scale

    def cost(self, residual: Vector) -> float:
        if not np.isfinite(residual).all():  # a bounded loss must not forgive an infinite residual
            return np.nan
        with np.errstate(all="ignore"):
            total = self.values((residual / self.scale) ** 2).sum()
        return 0.5 * self.scale * (self.scale * float(total))

    def values(self, z: Vector) -> Vector:
        """ρ(z)."""
        return _SHAPES[self.name].value(z)

    def bends(self, residual: Vector) -> Vector:
        """The second derivative of the cost by each residual."""
        return _SHAPES[self.name].bend(self.weights(residual))

    def weights(self, residual: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return _SHAPES[self.name].weight((residual / self.scale) ** 2)

    def variance(self, residual: Vector, freedom: int) -> float:
        # Huber's E[ψ²] / E[ψ']² for (JᵀJ)⁻¹ (Robust Statistics, §7.6), and JᵀWJ ≈ E[w] JᵀJ.
        weights = self.weights(residual)
        bend = float(self.bends(residual).mean())
        scatter = super().variance(weights * residual, freedom)
        return scatter * float(weights.mean()) / bend / bend if bend > 0 else np.inf

    def cost_scale(self, residual: Vector, freedom: int) -> float:
        # E[ψ²] / E[ψ'], since the cost's Hessian is about E[ψ'] JᵀJ.
        weights = self.weights(residual)
        bend = float(_SHAPES[self.name].bend(weights).mean())
        return super().variance(weights * residual, freedom) / bend if bend > 0 else np.inf


SQUARES = Loss()


def loss_named(name: str | Loss, f_scale: float) -> Loss:
    """The loss for the arguments ``loss`` and ``f_scale``."""
    if isinstance(name, Loss):
        return name
    f_scale = _checks.positive("f_scale", f_scale)
    name = _checks.choice("loss", name, ("linear", *_SHAPES))
    return SQUARES if name == "linear" else RobustLoss(name, f_scale)
