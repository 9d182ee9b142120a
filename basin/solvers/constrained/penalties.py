"""The terms that stand for the constraints, and how they are tightened between subproblems."""

import math
from typing import Any

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.solvers.constrained.merit import Penalty


class Lagrangian(Penalty):
    """The augmented Lagrangian of Powell, Hestenes and Rockafellar, less its constant.

    Attributes:
        weights: The penalty parameter ρ of each constraint, the inequalities first.
        multipliers: The estimates of their Lagrange multipliers.
        growth: The factor by which the weights have grown since the start.
    """

    def __init__(self, weights: Vector, inequalities: int) -> None:
        self.weights = weights
        self.multipliers = np.zeros(weights.size)
        self.least_multipliers = np.where(np.arange(weights.size) < inequalities, 0.0, -np.inf)
        self.growth = 1.0

    def residuals(self, g: Matrix, h: Matrix) -> Matrix:
        """What must vanish at a solution: the violation, or the slack of a weighted inequality."""
        floor = (self.least_multipliers - self.multipliers) / self.weights
        return np.maximum(np.concatenate([g, h], axis=-1), floor)

    def value(self, g: Matrix, h: Matrix) -> Any:
        # Multiplied out, so that small residuals are not lost beside the square of a multiplier.
        residuals = self.residuals(g, h)
        return (residuals * (self.multipliers + 0.5 * self.weights * residuals)).sum(axis=-1)

    def slopes(self, g: Vector, h: Vector) -> Vector:
        shifted = self.multipliers + self.weights * np.concatenate([g, h])
        return np.maximum(shifted, self.least_multipliers)

    def bends(self, g: Vector, h: Vector) -> Vector:
        return np.where(self.slopes(g, h) > self.least_multipliers, self.weights, 0.0)

    @np.errstate(all="ignore")
    def update(self, g: Vector, h: Vector) -> None:
        """Take the multipliers that a solved subproblem suggests."""
        self.multipliers = self.slopes(g, h)

    @np.errstate(all="ignore")
    def stiffen(self) -> None:
        """Make every violation dearer."""
        self.weights, self.growth = 10 * self.weights, 10 * self.growth


class LogBarrier(Lagrangian):
    """-μ Σ log(-g) (Fiacco and McCormick 1968), and an augmented Lagrangian for the equalities."""

    def __init__(self, weights: Vector, inequalities: int, mu: float) -> None:
        super().__init__(weights[inequalities:], 0)
        self.inequalities = inequalities
        self.mu = self.solved_mu = mu
        self.solved_at = np.zeros(0)

    def admits(self, g: Matrix) -> Mask:
        return np.asarray((g < 0).all(axis=-1))

    def residuals(self, g: Matrix, h: Matrix) -> Matrix:
        return h

    def value(self, g: Matrix, h: Matrix) -> Any:
        barrier = -self.mu * np.log(-g).sum(axis=-1)
        return np.where(self.admits(g), barrier + super().value(g, h), math.inf)

    def slopes(self, g: Vector, h: Vector) -> Vector:
        return np.concatenate([-self.mu / g, super().slopes(g[:0], h)])

    def bends(self, g: Vector, h: Vector) -> Vector:
        # After μ has been cut, Newton's step overshoots the wall. With the old μ in the Hessian,
        # it follows the tangent of the central path instead.
        mu = self.solved_mu if np.array_equal(g, self.solved_at) else self.mu
        return np.concatenate([mu / g**2, self.weights])

    @np.errstate(all="ignore")
    def update(self, g: Vector, h: Vector) -> None:
        self.multipliers, self.solved_at = super().slopes(g[:0], h), g
