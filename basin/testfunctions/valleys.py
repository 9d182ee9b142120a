"""Bowls and valleys, which test scaling, conditioning and curved paths."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.testfunctions.function import FOURS, TWO_OR_MORE, define, indices


@define(-5.12, 5.12)
def sphere(x: Matrix) -> Vector:
    """Σ xᵢ²."""
    return np.sum(x**2, axis=1)


@define(-10, 10)
def sum_of_squares(x: Matrix) -> Vector:
    """Σ i xᵢ²."""
    return np.sum(indices(x) * x**2, axis=1)


@define(-100, 100)
def elliptic(x: Matrix) -> Vector:
    """Σ 10^(6 (i − 1)/(n − 1)) xᵢ², an ellipsoid of condition 10⁶."""
    return np.sum(np.logspace(0, 6, x.shape[1]) * x**2, axis=1)


@define(-100, 100)
def bent_cigar(x: Matrix) -> Vector:
    """x₁² + 10⁶ Σ_{i>1} xᵢ², with one long axis."""
    return x[:, 0] ** 2 + 1e6 * np.sum(x[:, 1:] ** 2, axis=1)


@define(-100, 100)
def discus(x: Matrix) -> Vector:
    """10⁶ x₁² + Σ_{i>1} xᵢ², with one short axis."""
    return 1e6 * x[:, 0] ** 2 + np.sum(x[:, 1:] ** 2, axis=1)


@define(-1, 1)
def different_powers(x: Matrix) -> Vector:
    """Σ |xᵢ|^(i + 1), whose condition grows without end towards the optimum."""
    return np.sum(np.abs(x) ** (indices(x) + 1), axis=1)


@define(-1.28, 1.28)
def quartic(x: Matrix) -> Vector:
    """Σ i xᵢ⁴, De Jong's fourth function without its noise."""
    return np.sum(indices(x) * x**4, axis=1)


@define(-100, 100)
def schwefel_1_2(x: Matrix) -> Vector:
    """Σᵢ (Σ_{j≤i} xⱼ)², a quadratic that is not separable."""
    return np.sum(np.cumsum(x, axis=1) ** 2, axis=1)


@define(-10, 10)
def schwefel_2_22(x: Matrix) -> Vector:
    """Σ |xᵢ| + Π |xᵢ|, which has a kink along every axis."""
    return np.sum(np.abs(x), axis=1) + np.prod(np.abs(x), axis=1)


@define(-5, 10)
def zakharov(x: Matrix) -> Vector:
    """Σ xᵢ² + s² + s⁴, with s = Σ i xᵢ / 2."""
    s = 0.5 * np.sum(indices(x) * x, axis=1)
    return np.sum(x**2, axis=1) + s**2 + s**4


@define(-5, 10, minimizer=1.0, dimensions=TWO_OR_MORE)
def rosenbrock(x: Matrix) -> Vector:
    """Σ 100 (xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)², a curved valley with a second minimum from n = 4."""
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def _dixon_price_minimizer(n: int) -> Vector:
    return np.exp2(np.exp2(-np.arange(float(n))) - 1)


@define(-10, 10, minimizer=_dixon_price_minimizer)
def dixon_price(x: Matrix) -> Vector:
    """(x₁ − 1)² + Σ_{i>1} i (2xᵢ² − xᵢ₋₁)², with a wide trap of value 2/3.

    It is least at xᵢ = 2^(2^(1−i) − 1), but most runs end in the trap.
    """
    chain = indices(x)[1:] * (2 * x[:, 1:] ** 2 - x[:, :-1]) ** 2
    return (x[:, 0] - 1) ** 2 + np.sum(chain, axis=1)


@define(-4, 5, dimensions=FOURS)
def powell(x: Matrix) -> Vector:
    """Σ (a + 10b)² + 5(c − d)² + (b − 2c)⁴ + 10(a − d)⁴ over each four variables a, b, c, d.

    Its Hessian is singular at the optimum.
    """
    a, b, c, d = (x[:, i::4] for i in range(4))
    terms = (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
    return np.sum(terms, axis=1)
