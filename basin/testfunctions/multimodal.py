"""Functions with many local minima."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.testfunctions.function import TWO, TWO_OR_MORE, define, indices

_TAU = 2 * np.pi


@define(-5.12, 5.12)
def rastrigin(x: Matrix) -> Vector:
    """Σ xᵢ² + 10 (1 − cos 2πxᵢ)."""
    return np.sum(x**2 + 10 * (1 - np.cos(_TAU * x)), axis=1)


@define(-32.768, 32.768)
def ackley(x: Matrix) -> Vector:
    """20 + e − 20 exp(−0.2 √(mean xᵢ²)) − exp(mean cos 2πxᵢ)."""
    funnel = -20 * np.expm1(-0.2 * np.sqrt(np.mean(x**2, axis=1)))
    return funnel - np.e * np.expm1(np.mean(np.cos(_TAU * x), axis=1) - 1)


@define(-600, 600)
def griewank(x: Matrix) -> Vector:
    """1 + Σ xᵢ²/4000 − Π cos(xᵢ/√i)."""
    return np.sum(x**2, axis=1) / 4000 + (1 - np.prod(np.cos(x / np.sqrt(indices(x))), axis=1))


@define(-500, 500, minimizer=420.968746359982)
def schwefel_2_26(x: Matrix) -> Vector:
    """Σ 418.98288727… − xᵢ sin √|xᵢ|. It needs its bounds, since it is lower outside them."""
    return np.sum(418.9828872724337 - x * np.sin(np.sqrt(np.abs(x))), axis=1)


@define(-10, 10, minimizer=1.0)
def levy(x: Matrix) -> Vector:
    """sin² πw₁ + Σ_{i<n} (wᵢ − 1)² (1 + 10 sin²(πwᵢ + 1)) + (wₙ − 1)² (1 + sin² 2πwₙ).

    Here w = 1 + (x − 1)/4.
    """
    w = 1 + (x - 1) / 4
    head, last = w[:, :-1], w[:, -1]
    return (
        np.sin(np.pi * w[:, 0]) ** 2
        + np.sum((head - 1) ** 2 * (1 + 10 * np.sin(np.pi * head + 1) ** 2), axis=1)
        + (last - 1) ** 2 * (1 + np.sin(_TAU * last) ** 2)
    )


@define(-5, 5, minimizer=-2.903534027771177, minimum_per_variable=-39.16616570377141)
def styblinski_tang(x: Matrix) -> Vector:
    """Σ (xᵢ⁴ − 16xᵢ² + 5xᵢ)/2.

    Its least value is −39.16617 n.
    """
    return 0.5 * np.sum(x**4 - 16 * x**2 + 5 * x, axis=1)


@define(-100, 100, dimensions=TWO_OR_MORE)
def bohachevsky(x: Matrix) -> Vector:
    """Σ xᵢ² + 2xᵢ₊₁² − 0.3 cos 3πxᵢ − 0.4 cos 4πxᵢ₊₁ + 0.7."""
    a, b = x[:, :-1], x[:, 1:]
    ripples = 0.3 * (1 - np.cos(3 * np.pi * a)) + 0.4 * (1 - np.cos(4 * np.pi * b))
    return np.sum(a**2 + 2 * b**2 + ripples, axis=1)


@define((-15, -3), (-5, 3), minimizer=(-10, 1), dimensions=TWO)
def bukin_6(x: Matrix) -> Vector:
    """100 √|x₂ − x₁²/100| + |x₁ + 10|/100, a sharp and curved ravine."""
    return 100 * np.sqrt(np.abs(x[:, 1] - x[:, 0] ** 2 / 100)) + np.abs(x[:, 0] + 10) / 100


@define(-5.12, 5.12, minimum_per_variable=-0.5, dimensions=TWO)
def drop_wave(x: Matrix) -> Vector:
    """−(1 + cos 12r)/(r²/2 + 2), with r = ‖x‖."""
    squared = np.sum(x**2, axis=1)
    return -(1 + np.cos(12 * np.sqrt(squared))) / (0.5 * squared + 2)


@define(-10, 10)
def alpine_1(x: Matrix) -> Vector:
    """Σ |xᵢ sin xᵢ + xᵢ/10|, which is 0 at many points."""
    return np.sum(np.abs(x * np.sin(x) + 0.1 * x), axis=1)


@define(-100, 100)
def salomon(x: Matrix) -> Vector:
    """1 − cos 2πr + r/10, with r = ‖x‖: its local minima are nested spheres."""
    radius = np.sqrt(np.sum(x**2, axis=1))
    return 1 - np.cos(_TAU * radius) + 0.1 * radius


@define(-5, 5)
def katsuura(x: Matrix) -> Vector:
    """(10/n²) (Π (1 + i Σⱼ |2ʲxᵢ − round(2ʲxᵢ)|/2ʲ)^(10/n^1.2) − 1), j = 1, …, 32.

    It is rough at every scale, and 0 wherever each variable is a multiple of 1/2.
    """
    n = x.shape[1]
    powers = np.exp2(np.arange(1, 33))
    scaled = x[:, :, None] * powers
    roughness = np.sum(np.abs(scaled - np.rint(scaled)) / powers, axis=2)
    return 10 / n**2 * np.expm1(10 / n**1.2 * np.sum(np.log1p(indices(x) * roughness), axis=1))


@define(-0.5, 0.5)
def weierstrass(x: Matrix) -> Vector:
    """Σᵢ Σₖ 2⁻ᵏ (cos(2π 3ᵏ (xᵢ + 1/2)) − cos π3ᵏ), k = 0, …, 20: rough at every scale."""
    k = np.arange(21.0)
    # 3ᵏ is odd, so each bracket is 2 sin²(π 3ᵏ xᵢ), which does not cancel near the optimum.
    waves = 2 * 0.5**k * np.sin(np.pi * 3**k * x[:, :, None]) ** 2
    return np.sum(np.sum(waves, axis=2), axis=1)


@define(-2, 2, minimizer=-1.0)
def happy_cat(x: Matrix) -> Vector:
    """|‖x‖² − n|^(1/4) + (‖x‖²/2 + Σ xᵢ)/n + 1/2, a sharp groove round a sphere."""
    squared, total, n = np.sum(x**2, axis=1), np.sum(x, axis=1), x.shape[1]
    return np.abs(squared - n) ** 0.25 + (0.5 * squared + total) / n + 0.5


@define(-2, 2, minimizer=-1.0)
def hgbat(x: Matrix) -> Vector:
    """|‖x‖⁴ − (Σ xᵢ)²|^(1/2) + (‖x‖²/2 + Σ xᵢ)/n + 1/2."""
    squared, total, n = np.sum(x**2, axis=1), np.sum(x, axis=1), x.shape[1]
    return np.sqrt(np.abs(squared**2 - total**2)) + (0.5 * squared + total) / n + 0.5


@define(-100, 100, dimensions=TWO_OR_MORE)
def expanded_schaffer_f6(x: Matrix) -> Vector:
    """Σ 1/2 + (sin² sᵢ − 1/2)/(1 + sᵢ²/1000)², with sᵢ² = xᵢ² + xᵢ₊₁² and xₙ₊₁ = x₁."""
    squared = x**2 + np.roll(x, -1, axis=1) ** 2
    return np.sum(0.5 + (np.sin(np.sqrt(squared)) ** 2 - 0.5) / (1 + 1e-3 * squared) ** 2, axis=1)


@define(-100, 100, dimensions=TWO_OR_MORE)
def expanded_schaffer_f7(x: Matrix) -> Vector:
    """(mean of √sᵢ (1 + sin²(50 sᵢ^0.2)))², with sᵢ² = xᵢ² + xᵢ₊₁² for i < n."""
    s = np.hypot(x[:, :-1], x[:, 1:])
    return np.mean(np.sqrt(s) * (1 + np.sin(50 * s**0.2) ** 2), axis=1) ** 2
