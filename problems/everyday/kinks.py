"""Convex objectives with kinks: absolute deviations, quantiles, maxima, penalties and distances.

Each has 2 to 4 variables and one minimum, which is a linear programme's or is known by design.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog

from problems.everyday.noise import Noise
from problems.everyday.problem import (
    LIKELIHOOD_RESOLUTION,
    RELATIVE_RESOLUTION,
    Problem,
    Vector,
    absolute,
    draw_bounds,
    draw_start,
    draw_unit,
    log_uniform,
)


class _Plain(NamedTuple):
    """A problem in variables of order 1."""

    function: Callable[[Vector], Any]
    truth: Vector
    resolution: float


def _regression(random: Generator, n: int) -> tuple[Vector, Vector, float]:
    """The terms of a polynomial or of a linear model, data, and their scatter."""
    size = int(random.integers(10, 61))
    terms = np.vander(np.linspace(0, 2, size), n, increasing=True)
    if random.random() < 0.5:
        terms[:, 1:] = random.normal(random.uniform(0, 2), 1, (size, n - 1))
    scatter = log_uniform(random, 1e-2, 0.5)
    return terms, terms @ random.uniform(-2, 2, n) + scatter * random.laplace(size=size), scatter


def _quantile(random: Generator, n: int, share: float | None = None) -> _Plain:
    """Quantile regression. Its parameters are the multipliers of the dual programme."""
    terms, data, scatter = _regression(random, n)
    share = share or random.uniform(0.1, 0.9)
    dual = linprog(-data, A_eq=terms.T, b_eq=np.zeros(n), bounds=(share - 1, share))

    def function(z: Vector) -> Any:
        misses = data - terms @ z
        return (absolute(misses) + (2 * share - 1) * misses).sum()

    return _Plain(function, -dual.eqlin.marginals, LIKELIHOOD_RESOLUTION * scatter)


def _minimax(random: Generator, n: int) -> _Plain:
    terms, data, scatter = _regression(random, n)
    rows = np.column_stack([np.concatenate([terms, -terms]), -np.ones(2 * data.size)])
    best = linprog(np.eye(n + 1)[n], rows, np.concatenate([data, -data]), bounds=(None, None))
    resolution = LIKELIHOOD_RESOLUTION * scatter / data.size
    return _Plain(lambda z: absolute(terms @ z - data).max(), best.x[:n], resolution)


def _lasso(random: Generator, n: int) -> _Plain:
    """Squares plus absolute values, whose slopes cancel at a point with some zeros."""
    terms, weight = random.standard_normal((20, n)), log_uniform(random, 0.5, 10)
    truth = random.uniform(-2, 2, n) * (np.arange(n) >= random.integers(1, n))
    slopes = weight * np.where(truth == 0, random.uniform(-0.9, 0.9, n), np.sign(truth))
    data = terms @ (truth + np.linalg.solve(terms.T @ terms, slopes))

    def function(z: Vector) -> Any:
        misses = terms @ z - data
        return 0.5 * misses @ misses + weight * absolute(z).sum()

    return _Plain(function, truth, RELATIVE_RESOLUTION * 0.5 * data @ data)


def _depot(random: Generator, n: int) -> _Plain:
    """Weighted distances to some sites, of which the first outweighs the others' pull."""
    sites, weights = random.uniform(-2, 2, (6, n)), random.uniform(0.5, 2, 6)
    ways = sites[1:] - sites[0]
    pull = weights[1:] @ (ways / np.linalg.norm(ways, axis=1, keepdims=True))
    weights[0] = random.uniform(1.1, 2) * np.linalg.norm(pull)

    def function(z: Vector) -> Any:
        return weights @ np.sqrt(((z - sites) ** 2).sum(axis=1))

    return _Plain(function, sites[0], RELATIVE_RESOLUTION * function(sites[0]))


_KINDS: dict[str, Callable[[Generator, int], _Plain]] = {
    "absolute deviations": lambda random, n: _quantile(random, n, 0.5),
    "quantile": _quantile,
    "largest deviation": _minimax,
    "lasso": _lasso,
    "depot": _depot,
}


def kink(random: Generator) -> Problem:
    name, n = str(random.choice(list(_KINDS))), int(random.integers(2, 5))
    plain = _KINDS[name](random, n)
    scale, unit = np.full(n, draw_unit(random, 3)), draw_unit(random, 4)
    if random.random() < 0.3:
        scale *= 10 ** random.uniform(-1, 1, n)
    truth, positive = scale * plain.truth, np.zeros(n, bool)
    start, x0 = draw_start(random, truth, scale, positive)
    if random.random() < 0.15:
        start, x0 = "zeros", np.zeros(n)
    bounded, bounds = draw_bounds(random, np.array([x0, truth]), scale, positive)
    noise = Noise.draw(random)
    return Problem(
        f"{name}, n = {n}, {noise}, start {start}, {bounded}",
        lambda x: unit * plain.function(x / scale),
        x0,
        truth,
        scale,
        unit * plain.resolution,
        noise=noise,
        bounds=bounds,
        has_one_minimum=True,
    )
