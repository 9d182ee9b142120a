"""Curves to fit: decays, peaks, sigmoids, power laws and sinusoids.

The data cover the curve's features, so they determine every parameter. Heights are in units from
1e-6 to 1e6 and times from 1e-3 to 1e3. A baseline may be 1,000 times the height, and the origin of
time 300 times the data's span away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, pi, sin
from numpy.random import Generator

from problems.everyday.noise import Noise
from problems.everyday.problem import (
    LIKELIHOOD_RESOLUTION,
    RELATIVE_RESOLUTION,
    Problem,
    Vector,
    draw_bounds,
    draw_start,
    draw_unit,
    log_uniform,
)

MODELS: dict[str, Callable[..., Any]] = {
    "a exp(-k t)": lambda t, a, k: a * exp(-k * t),
    "a exp(-k t) + c": lambda t, a, k, c: a * exp(-k * t) + c,
    "a exp(-t / tau) + c": lambda t, a, tau, c: a * exp(-t / tau) + c,
    "a exp(-k t) + b exp(-l t)": lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t),
    "Gaussian": lambda t, h, m, w: h * exp(-0.5 * ((t - m) / w) ** 2),
    "Gaussian + c": lambda t, h, m, w, c: h * exp(-0.5 * ((t - m) / w) ** 2) + c,
    "Lorentzian + c": lambda t, h, m, w, c: h / (1 + ((t - m) / w) ** 2) + c,
    "logistic": lambda t, h, m, k: h / (1 + exp(-k * (t - m))),
    "tanh + c": lambda t, h, m, w, c: h * np.tanh((t - m) / w) + c,
    "Hill": lambda t, h, m, p: h / (1 + (m / t) ** p),
    "a t^p": lambda t, a, p: a * t**p,
    "a t^p + c": lambda t, a, p, c: a * t**p + c,
    "a sin(w t + phi) + c": lambda t, a, w, phi, c: a * sin(w * t + phi) + c,
    "a exp(-k t) sin(w t + phi)": lambda t, a, w, phi, k: a * exp(-k * t) * sin(w * t + phi),
}


class _Parameter(NamedTuple):
    value: float
    scale: float
    positive: bool = False


def _positive(value: float) -> _Parameter:
    return _Parameter(value, value, True)


def _height(random: Generator) -> float:
    return log_uniform(random, 0.5, 20) * draw_unit(random, 6)


def _baseline(random: Generator, height: float) -> _Parameter:
    size = log_uniform(random, 10, 1000) if random.random() < 0.2 else random.uniform(-1, 2)
    return _Parameter(size * height, height)


def _times(random: Generator, may_be_offset: bool = False) -> tuple[Vector, float]:
    """Evenly spaced times, and their span."""
    span = log_uniform(random, 1, 20) * draw_unit(random, 3)
    offset = log_uniform(random, 1, 300) if may_be_offset and random.random() < 0.3 else 0.0
    return span * (offset + np.linspace(0, 1, random.integers(20, 61))), span


def _fit(random: Generator, name: str, t: Vector, parameters: list[_Parameter]) -> Problem:
    """The fit of a model to its own values, for half of the problems with scatter of up to 5%."""
    model = MODELS[name]
    truth, scale, positive = map(np.array, zip(*parameters, strict=True))
    exact = model(t, *truth)
    share = 0.0 if random.random() < 0.5 else log_uniform(random, 1e-3, 0.05)
    scatter = share * exact.std()
    data = exact + scatter * random.standard_normal(t.size)
    start, x0 = draw_start(random, truth, scale, positive)
    bounded, bounds = draw_bounds(random, np.array([x0, truth]), scale, positive)
    noise = Noise.draw(random)
    resolution = max(_resolution(data), LIKELIHOOD_RESOLUTION * scatter**2)
    label = f"{name}, scatter {share:.1g}, {noise}, start {start}, {bounded}"
    return Problem(label, lambda x: model(t, *x), x0, truth, scale, resolution, data, noise, bounds)


def _resolution(data: Vector) -> float:
    """The range of values is from 0 to what the best constant leaves."""
    return RELATIVE_RESOLUTION * 0.5 * data.size * float(data.var())


def decay(random: Generator) -> Problem:
    t, span = _times(random)
    height, rate = _height(random), random.uniform(1.5, 8) / span
    a, k, c = _positive(height), _positive(rate), _baseline(random, height)
    fast = [_positive(height * random.uniform(0.5, 2)), _positive(random.uniform(8, 15) / span)]
    choices = [
        ("a exp(-k t)", [a, k]),
        ("a exp(-k t) + c", [a, k, c]),
        ("a exp(-t / tau) + c", [a, _positive(1 / rate), c]),
        ("a exp(-k t) + b exp(-l t)", [a, _positive(random.uniform(1, 2) / span), *fast]),
    ]
    name, parameters = choices[random.integers(len(choices))]
    return _fit(random, name, t, parameters)


def peak(random: Generator) -> Problem:
    t, span = _times(random, may_be_offset=True)
    height, width = _height(random), random.uniform(0.05, 0.2) * span
    centre = _Parameter(t[0] + random.uniform(0.3, 0.7) * span, width)
    parameters = [_positive(height), centre, _positive(width)]
    name = str(random.choice(["Gaussian", "Gaussian + c", "Lorentzian + c"]))
    if name != "Gaussian":
        parameters.append(_baseline(random, height))
    return _fit(random, name, t, parameters)


def sigmoid(random: Generator) -> Problem:
    name = str(random.choice(["logistic", "tanh + c", "Hill"]))
    t, span = _times(random, may_be_offset=name != "Hill")
    height, width = _height(random), random.uniform(0.05, 0.15) * span
    centre = _Parameter(t[0] + random.uniform(0.3, 0.7) * span, width)
    if name == "logistic":
        others = [centre, _positive(1 / width)]
    elif name == "tanh + c":
        others = [centre, _positive(width), _baseline(random, height)]
    else:
        t = span * np.geomspace(1e-2, 1e2, t.size)
        others = [_positive(span * log_uniform(random, 0.2, 5)), _positive(random.uniform(0.7, 3))]
    return _fit(random, name, t, [_positive(height), *others])


def power_law(random: Generator) -> Problem:
    t = draw_unit(random, 3) * np.geomspace(
        1, log_uniform(random, 10, 1e3), random.integers(20, 61)
    )
    power = random.uniform(0.4, 2.5) * random.choice([-1, 1])
    height = _height(random)
    parameters = [_positive(height / (t**power).max()), _Parameter(power, 0.4)]
    if random.random() < 0.5:
        return _fit(random, "a t^p", t, parameters)
    return _fit(random, "a t^p + c", t, [*parameters, _baseline(random, height)])


def sinusoid(random: Generator) -> Problem:
    t, span = _times(random)
    height = _height(random)
    frequency = _Parameter(2 * pi * random.uniform(1, 4) / span, 2 / span)
    wave = [_positive(height), frequency, _Parameter(random.uniform(-pi, pi), 1.0)]
    if random.random() < 0.5:
        return _fit(random, "a sin(w t + phi) + c", t, [*wave, _baseline(random, height)])
    damping = _positive(random.uniform(0.5, 3) / span)
    return _fit(random, "a exp(-k t) sin(w t + phi)", t, [*wave, damping])


def decay_from_ones(random: Generator) -> Problem:
    """a·exp(−kt) + c to exact data, from ones, with a from 0.1 to 1,000 and k from 0.01 to 10."""
    model = MODELS["a exp(-k t) + c"]
    a, k = log_uniform(random, 0.1, 1000), log_uniform(random, 0.01, 10)
    c = a * random.choice([-1, 0, 1, 1]) * log_uniform(random, 0.1, 10)
    t = np.linspace(0, random.uniform(2, 8) / k, random.integers(10, 41))
    truth, scale, data = np.array([a, k, c]), np.array([a, k, a]), model(t, a, k, c)
    label = "a exp(-k t) + c, exact, start ones"
    return Problem(label, lambda x: model(t, *x), np.ones(3), truth, scale, _resolution(data), data)
