"""NIST's 27 certified nonlinear regressions: their models, Jacobians and files.

The files (https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml) are read from the folder in
``BASIN_NIST_DATA``, or else from ``../shared/data/nist-strd``.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy import arctan, cos, exp, log, pi, sin
from numpy.typing import NDArray

Array = NDArray[Any]
Model = Callable[[Array, Array], Array]
Columns = Callable[[Array, Array], list[Array]]

FOLDER = Path(
    os.environ.get("BASIN_NIST_DATA") or Path(__file__).parents[2] / "shared/data/nist-strd"
)


def _bennett(b: Array, x: Array) -> list[Array]:
    power = (b[1] + x) ** (-1 / b[2])
    return [power, -b[0] / b[2] * power / (b[1] + x), b[0] / b[2] ** 2 * power * log(b[1] + x)]


def _saturation(b: Array, x: Array) -> list[Array]:
    decay = exp(-b[1] * x)
    return [1 - decay, b[0] * x * decay]


def _chwirut(b: Array, x: Array) -> list[Array]:
    below = b[1] + b[2] * x
    y = exp(-b[0] * x) / below
    return [-x * y, -y / below, -x * y / below]


def _enso_model(b: Array, x: Array) -> Array:
    year, second, third = 2 * pi * x / 12, 2 * pi * x / b[3], 2 * pi * x / b[6]
    annual = b[0] + b[1] * cos(year) + b[2] * sin(year)
    return annual + b[4] * cos(second) + b[5] * sin(second) + b[7] * cos(third) + b[8] * sin(third)


def _enso(b: Array, x: Array) -> list[Array]:
    columns = [np.ones_like(x), cos(2 * pi * x / 12), sin(2 * pi * x / 12)]
    for k in (3, 6):
        angle = 2 * pi * x / b[k]
        c, s = cos(angle), sin(angle)
        columns += [(b[k + 1] * s - b[k + 2] * c) * angle / b[k], c, s]
    return columns


def _eckerle(b: Array, x: Array) -> list[Array]:
    z = (x - b[2]) / b[1]
    peak = exp(-0.5 * z**2) / b[1]
    return [peak, b[0] / b[1] * peak * (z**2 - 1), b[0] / b[1] * peak * z]


def _gauss_model(b: Array, x: Array) -> Array:
    first, second = exp(-((x - b[3]) ** 2) / b[4] ** 2), exp(-((x - b[6]) ** 2) / b[7] ** 2)
    return b[0] * exp(-b[1] * x) + b[2] * first + b[5] * second


def _gauss(b: Array, x: Array) -> list[Array]:
    decay = exp(-b[1] * x)
    columns = [decay, -b[0] * x * decay]
    for k in (2, 5):
        z = (x - b[k + 1]) / b[k + 2]
        peak = exp(-(z**2))
        shift = 2 * b[k] / b[k + 2] * z * peak
        columns += [peak, shift, shift * z]
    return columns


def _cubics_model(b: Array, x: Array) -> Array:
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _rational(b: Array, x: Array) -> list[Array]:
    degree = b.size // 2
    powers = np.array([x**k for k in range(degree + 1)])
    terms = powers / (1 + b[degree + 1 :] @ powers[1:])
    return [*terms, *(-(b[: degree + 1] @ terms) * terms[1:])]


def _lanczos_model(b: Array, x: Array) -> Array:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _lanczos(b: Array, x: Array) -> list[Array]:
    columns = []
    for k in (0, 2, 4):
        decay = exp(-b[k + 1] * x)
        columns += [decay, -b[k] * x * decay]
    return columns


def _mgh09(b: Array, x: Array) -> list[Array]:
    below = x**2 + x * b[2] + b[3]
    shape = (x**2 + x * b[1]) / below
    fall = -b[0] * shape / below
    return [shape, b[0] * x / below, fall * x, fall]


def _mgh10(b: Array, x: Array) -> list[Array]:
    growth = exp(b[1] / (x + b[2]))
    slope = b[0] * growth / (x + b[2])
    return [growth, slope, -b[1] * slope / (x + b[2])]


def _mgh17(b: Array, x: Array) -> list[Array]:
    first, second = exp(-x * b[3]), exp(-x * b[4])
    return [np.ones_like(x), first, second, -b[1] * x * first, -b[2] * x * second]


def _nelson(b: Array, x: Array) -> list[Array]:
    term = x[0] * exp(-b[2] * x[1])
    return [np.ones_like(term), -term, b[1] * x[1] * term]


def _rat42(b: Array, x: Array) -> list[Array]:
    share = 1 / (1 + exp(b[1] - b[2] * x))
    slope = b[0] * share * (1 - share)
    return [share, -slope, slope * x]


def _rat43(b: Array, x: Array) -> list[Array]:
    base = 1 + exp(b[1] - b[2] * x)
    share = base ** (-1 / b[3])
    slope = b[0] / b[3] * share * (1 - 1 / base)
    return [share, -slope, slope * x, b[0] / b[3] ** 2 * share * log(base)]


def _roszman(b: Array, x: Array) -> list[Array]:
    spread = -pi * ((x - b[3]) ** 2 + b[2] ** 2)
    return [np.ones_like(x), -x, (x - b[3]) / spread, b[2] / spread]


_FAMILIES: dict[str, tuple[Model, Columns]] = {
    "Bennett5": (lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), _bennett),
    "BoxBOD Misra1a": (lambda b, x: b[0] * (1 - exp(-b[1] * x)), _saturation),
    "Chwirut1 Chwirut2": (lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x), _chwirut),
    "DanWood": (
        lambda b, x: b[0] * x ** b[1],
        lambda b, x: [x ** b[1], b[0] * x ** b[1] * log(x)],
    ),
    "ENSO": (_enso_model, _enso),
    "Eckerle4": (lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2), _eckerle),
    "Gauss1 Gauss2 Gauss3": (_gauss_model, _gauss),
    "Hahn1 Thurber": (_cubics_model, _rational),
    "Kirby2": (
        lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
        _rational,
    ),
    "Lanczos1 Lanczos2 Lanczos3": (_lanczos_model, _lanczos),
    "MGH09": (lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]), _mgh09),
    "MGH10": (lambda b, x: b[0] * exp(b[1] / (x + b[2])), _mgh10),
    "MGH17": (lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]), _mgh17),
    "Misra1b": (
        lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        lambda b, x: [1 - (1 + b[1] * x / 2) ** -2, b[0] * x * (1 + b[1] * x / 2) ** -3],
    ),
    "Misra1c": (
        lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        lambda b, x: [1 - (1 + 2 * b[1] * x) ** -0.5, b[0] * x * (1 + 2 * b[1] * x) ** -1.5],
    ),
    "Misra1d": (
        lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
        lambda b, x: [b[1] * x / (1 + b[1] * x), b[0] * x / (1 + b[1] * x) ** 2],
    ),
    "Nelson": (lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]), _nelson),
    "Rat42": (lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)), _rat42),
    "Rat43": (lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]), _rat43),
    "Roszman1": (lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi, _roszman),
}
_MODELS = {name: pair for names, pair in _FAMILIES.items() for name in names.split()}
NAMES = sorted(_MODELS)


@dataclass(frozen=True, eq=False)
class NistProblem:
    """A data set with its two starts, and the certified parameters and standard errors."""

    name: str
    model: Model
    columns: Columns
    x: Array
    y: Array
    starts: Array
    certified: Array
    stderr: Array

    def residual(self, b: Array) -> Array:
        return self.model(b, self.x) - self.y

    def jacobian(self, b: Array) -> Array:
        return np.array(self.columns(b, self.x)).T


def load(name: str) -> NistProblem:
    """Read the problem called ``name``."""
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines[:60] if re.match(r"\s*b\d+ =", line)]
    table = np.array(rows, float).T.copy()
    y, *x = np.loadtxt(lines[60:]).T.copy()
    y = log(y) if name == "Nelson" else y
    return NistProblem(name, *_MODELS[name], np.squeeze(x), y, table[:2], table[2], table[3])


def digits(found: Array, certified: Array) -> float:
    """The fewest digits in which the values agree, up to the 11 that are certified."""
    error = np.max(np.abs(found - certified) / np.abs(certified))
    return float(-np.log10(max(error, 1e-11))) if error < 1 else 0.0
