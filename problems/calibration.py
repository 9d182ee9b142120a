"""Simulated calibrations: fits with many minima or few data. Each seed gives other data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model with noisy data, the ranges of its parameters, and where the data came from."""

    model: Callable[..., Array]
    x: Array
    y: Array
    ranges: dict[str, Any]
    truth: Array


def _simulated(
    random: np.random.Generator,
    model: Callable[..., Array],
    x: Array,
    ranges: dict[str, Any],
    truth: Any,
    noise: float,
) -> Calibration:
    y = model(x, *truth) + random.normal(0, noise, x.size)
    return Calibration(model, x, y, ranges, np.array(truth))


def ringing(t: Array, size: float, damping: float, frequency: float, phase: float) -> Array:
    return size * np.exp(-damping * t) * np.sin(frequency * t + phase)


def damped_sinusoid(seed: int) -> Calibration:
    """Between 3 and 30 cycles, at a frequency that is known to a factor of 40."""
    random = np.random.default_rng(seed)
    ranges = {
        "size": (0.1, 10),
        "damping": (0, 2),
        "frequency": (0.5, 20),
        "phase": (-np.pi, np.pi),
    }
    truth = random.uniform([1, 0.1, 2, -3], [4, 0.6, 19, 3])
    return _simulated(random, ringing, np.linspace(0, 10, 200), ranges, truth, 0.1)


def peaks(x: Array, *parameters: float, **named: float) -> Array:
    """A sum of Gaussian peaks, each with a height, a centre and a width."""
    height, centre, width = np.reshape(parameters or list(named.values()), (-1, 3)).T[..., None]
    return np.sum(height * np.exp(-0.5 * ((x - centre) / width) ** 2), axis=0)


def three_peaks(seed: int) -> Calibration:
    """Peaks about two and a half widths apart, each of which may be anywhere."""
    random = np.random.default_rng(seed)
    each = {"height": (0, 10), "centre": (0, 10), "width": (0.1, 3)}
    ranges = {f"{name}{k}": pair for k in (1, 2, 3) for name, pair in each.items()}
    centres = np.cumsum(random.uniform([2.5, 1.2, 1.2], [4.5, 1.8, 1.8]))
    truth = np.column_stack([random.uniform(1, 5, 3), centres, random.uniform(0.4, 0.8, 3)])
    return _simulated(random, peaks, np.linspace(0, 10, 200), ranges, truth.ravel(), 0.05)


def saturation(dose: Array, top: float, half: float) -> Array:
    return top * dose / (half + dose)


def decay(t: Array, size: float, rate: float, base: float) -> Array:
    return size * np.exp(-rate * t) + base


def few_doses(seed: int) -> Calibration:
    """Eight noisy data that hardly reach saturation, so that the errors are far from symmetric."""
    ranges = {"top": (0, 1000), "half": (0, 1000)}
    random, doses = np.random.default_rng(seed), np.linspace(0.5, 4, 8)
    return _simulated(random, saturation, doses, ranges, [10.0, 3.0], 0.5)


def noisy_decay(seed: int) -> Calibration:
    """Twelve data, with noise of a tenth of the signal."""
    ranges = {"size": (0, 100), "rate": (0, 100), "base": (-100, 100)}
    random = np.random.default_rng(seed)
    return _simulated(random, decay, np.linspace(0, 4, 12), ranges, [2.0, 1.0, 0.5], 0.2)
