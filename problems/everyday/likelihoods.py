"""Negative log-likelihoods of 30 to 200 observations. Each has one minimum.

Outside its domain a likelihood is NaN or infinite, as it is when written the plain way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, log
from numpy.random import Generator
from scipy.special import expit, loggamma

from problems.everyday.noise import Noise
from problems.everyday.problem import (
    LIKELIHOOD_RESOLUTION,
    Problem,
    Vector,
    absolute,
    draw_bounds,
    draw_start,
    draw_unit,
    log_uniform,
)


class _Model(NamedTuple):
    function: Callable[[Vector], Any]
    truth: list[float]
    scale: list[float]
    positive: list[bool]


def _normal(random: Generator, size: int, unit: float) -> _Model:
    mean = unit * random.uniform(-3, 3) * (1000 if random.random() < 0.2 else 1)
    sample = random.normal(mean, unit, size)

    def function(x: Vector) -> Any:
        z = (sample - x[0]) / x[1]
        return size * log(x[1]) + 0.5 * (z @ z)

    return _Model(function, [sample.mean(), sample.std()], [unit, unit], [False, True])


def _gamma(random: Generator, size: int, unit: float) -> _Model:
    shape = log_uniform(random, 0.7, 10)
    sample = random.gamma(shape, unit, size)
    total, logs = sample.sum(), log(sample).sum()

    def function(x: Vector) -> Any:
        k, theta = x
        if k.real <= 0:
            return np.inf
        return size * (loggamma(k) + k * log(theta)) - (k - 1) * logs + total / theta

    return _Model(function, [shape, unit], [shape, unit], [True, True])


def _weibull(random: Generator, size: int, unit: float) -> _Model:
    shape = log_uniform(random, 0.7, 5)
    sample = unit * random.weibull(shape, size)

    def function(x: Vector) -> Any:
        k, life = x
        logs = log(sample / life)
        return size * (log(life) - log(k)) - (k - 1) * logs.sum() + exp(k * logs).sum()

    return _Model(function, [shape, unit], [shape, unit], [True, True])


def _predictor(random: Generator, size: int, unit: float) -> tuple[Vector, list[float]]:
    """A covariate, which may be far from centred, and the intercept and slope of its effect."""
    centre = random.uniform(3, 30) if random.random() < 0.3 else 0.0
    slope = random.uniform(0.3, 1) * random.choice([-1, 1])
    intercept = random.uniform(-0.5, 1) - slope * centre
    return unit * random.normal(centre, 1, size), [intercept, slope / unit]


def _logistic(random: Generator, size: int, unit: float) -> _Model:
    t, truth = _predictor(random, size, unit)
    signs = np.where(random.random(size) < expit(truth[0] + truth[1] * t), -1.0, 1.0)

    def function(x: Vector) -> Any:
        z = signs * (x[0] + x[1] * t)
        return (0.5 * (z + absolute(z)) + np.log1p(exp(-absolute(z)))).sum()

    return _Model(function, truth, [1, 1 / np.abs(t).max()], [False, False])


def _poisson(random: Generator, size: int, unit: float) -> _Model:
    t, truth = _predictor(random, size, unit)
    counts = random.poisson(exp(truth[0] + truth[1] * t)).astype(float)

    def function(x: Vector) -> Any:
        logs = x[0] + x[1] * t
        return exp(logs).sum() - counts @ logs

    return _Model(function, truth, [1, 1 / np.abs(t).max()], [False, False])


_MODELS = {
    "normal": _normal,
    "gamma": _gamma,
    "Weibull": _weibull,
    "logistic regression": _logistic,
    "Poisson regression": _poisson,
}


def likelihood(random: Generator) -> Problem:
    name = str(random.choice(list(_MODELS)))
    unit = log_uniform(random, 0.5, 5) * draw_unit(random, 4)
    function, *vectors = _MODELS[name](random, int(random.integers(30, 201)), unit)
    truth, scale, positive = map(np.array, vectors)
    start, x0 = draw_start(random, truth, scale, positive)
    bounded, bounds = draw_bounds(random, np.array([x0, truth]), scale, positive)
    noise = Noise.draw(random)
    return Problem(
        f"{name}, {noise}, start {start}, {bounded}",
        function,
        x0,
        truth,
        scale,
        LIKELIHOOD_RESOLUTION,
        noise=noise,
        bounds=bounds,
        has_one_minimum=True,
    )
