"""Errors in a function's own values, as opposed to scatter in the data that it is fitted to."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

_TABLE_SIZE = 2**14
_LONGEST_OUTPUT = 256
_UNIFORM = np.random.default_rng(0).uniform(-1, 1, _TABLE_SIZE + _LONGEST_OUTPUT)


class Noise:
    """One of four kinds of error.

    ``"none"`` leaves the rounding of float64. ``"float32"`` rounds the point and the values to
    single precision, and returns them as float64. ``"integrator"`` is a uniform relative error of
    up to ``level`` that is a hash of the point, like that of an adaptive integrator. ``"random"``
    is the same but new at each call, like that of a Monte Carlo sum.
    """

    def __init__(self, kind: str = "none", level: float = 0.0, seed: int = 0) -> None:
        self.kind = kind
        self.level = level
        self._seed = seed
        self._random = np.random.default_rng(seed)

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Noise":
        """No noise for 60% of the problems. Levels are from 1e-10 to 1e-4."""
        kind = random.choice(["none", "float32", "integrator", "random"], p=[0.6, 0.15, 0.15, 0.1])
        return cls(str(kind), 10 ** random.uniform(-10, -4), int(random.integers(2**31)))

    def __str__(self) -> str:
        if self.kind in ("none", "float32"):
            return "no noise" if self.kind == "none" else "float32"
        return f"{self.kind} noise {self.level:.0e}"

    def evaluate(self, function: Callable[[Any], Any], x: Any) -> Any:
        """``function(x)``, a number or a vector, with the error."""
        if self.kind == "none":
            return function(x)
        if self.kind == "float32":
            return np.float64(np.float32(function(np.float64(np.float32(x)))))
        if self.kind == "integrator":
            first = zlib.crc32(x.tobytes(), self._seed) % _TABLE_SIZE
        else:
            first = int(self._random.random() * _TABLE_SIZE)
        exact = function(x)
        errors = _UNIFORM[first : first + exact.size] if np.ndim(exact) else _UNIFORM[first]
        return exact * (1 + self.level * errors)
