"""A function's real noise, from a difference table of a few points on a line.

Moré and Wild, "Estimating computational noise" (2011). Differences of rising order lose the smooth
part of the values and keep the noise. Unlike there, the points are unevenly spaced, since the
rounding errors of evenly spaced ones can fall on a line too.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE, SINGLE, fits_single
from basin.framework.evidence.optional import examining
from basin.framework.problem.problem import Problem
from basin.framework.record import storable
from basin.framework.space.box import Box

#: Where the points lie, in spacings from x. It is left out itself: a search stops at a value that
#: noise has favoured, or at a kink.
_PLACES = np.array([1.0, 2.13, 2.91, 4.27, 5.06, 6.19, 6.97])
#: The first spacing, and the limits of later ones, as shares of the variables' sizes.
_SPACING, _NARROWEST, _WIDEST = 1e-6, 1e-10, 0.1
#: The error that a long computation gathers, in units in the last place.
_ROUNDINGS = 100
#: No luck of the noise puts a value this many standard deviations from its neighbours.
_APART = 10

Kind = Literal["rounding", "noise", "steps", "flat", "unknown"]


@storable
class Noise(NamedTuple):
    """How far a function's values near one point are from those of a smooth function.

    Attributes:
        kind: ``"rounding"`` if the arithmetic explains it, ``"steps"`` if the function is constant
            over short distances, and otherwise ``"noise"``. It is ``"flat"`` if no value differed
            from the next, and ``"unknown"`` if points were rejected or the table did not settle.
        levels: The standard deviation of each value, and at least its rounding.
        magnitude: The largest value, or term ``x[j] * derivative``, that was seen.
        spacing: The distance between the points, as a share of the variables' sizes.
    """

    kind: Kind
    levels: Vector
    magnitude: float
    spacing: float

    @classmethod
    def of_rounding(cls, value: float) -> "Noise":
        """The least noise that a value can have, for want of a measurement."""
        return cls("rounding", np.array([DOUBLE * abs(value)]), abs(value), 0.0)

    @property
    def level(self) -> float:
        """The standard deviation of a cost, or the largest among residuals."""
        return float(self.levels.max())


def measure_noise(
    problem: Problem, x: Vector, value: float | Vector, sizes: Vector | None = None
) -> Noise:
    """The noise near ``x``: of the cost if ``value`` is a number, and else of the residuals.

    It takes one batch of 7 probes, and a few more where the values are level or steep. It changes
    nothing but the counts.

    Args:
        value: The cost or the residuals at ``x``.
        sizes: Each variable's typical size. One whose size is 0, such as an integer, stays put.
    """
    base = np.atleast_1d(np.asarray(value, np.float64))
    if sizes is None:
        sizes = problem.log.differences.sizes(_kind_of(value), x)

    def evaluate(points: Matrix) -> Matrix:
        if np.ndim(value):
            return np.array(problem.residual_batch(points))
        return problem.cost_batch(points, probe=True)[:, np.newaxis]

    with examining(problem, x):
        return noise_along(evaluate, x, base, sizes, problem.box)


def suit_differences(problem: Problem, x: Vector, value: float | Vector, noise: Noise) -> bool:
    """Have differences use steps that suit ``noise`` from now on.

    Returns True if that changes them, so that a derivative is worth taking again.
    """
    if noise.kind in ("flat", "unknown"):
        return False
    return problem.log.differences.take_noise(_kind_of(value), x, noise.level, noise.magnitude)


def _kind_of(value: float | Vector) -> str:
    return "residual" if np.ndim(value) else "cost"


def noise_along(
    evaluate: Callable[[Matrix], Matrix], x: Vector, base: Vector, sizes: Vector, box: Box | None
) -> Noise:
    """The same for any function, which gives ``base`` at ``x`` and a row for each point."""
    noise, values = _measure(evaluate, x, base, sizes, box)
    if base.size > 1:
        return noise
    # What varies along a line may be the function itself, if a variable has shrunk to less than
    # the line's length or the line has left a narrow dip.
    own, large = np.where(x == 0, sizes, np.minimum(np.abs(x), sizes)), 1e-3 * abs(base.item())
    for share in (1.0, 1e-2, 1e-4):
        has_left = np.abs(values - base).min() > max(_APART * noise.level, large)
        if noise.kind != "noise" or not (has_left or (share == 1 and noise.level > large)):
            break
        if (share * own < 0.1 * sizes).any():
            finer, values = _measure(evaluate, x, base, share * own, box)
            noise = noise if finer.kind in ("flat", "unknown") else finer
    return noise


def _measure(
    evaluate: Callable[[Matrix], Matrix], x: Vector, base: Vector, sizes: Vector, box: Box | None
) -> tuple[Noise, Matrix]:
    """The noise on the first line whose spacing suits the function, and the values there."""
    rounding, size = DOUBLE * np.abs(base), float(np.abs(base).max())
    spacing, widened = _SPACING, False
    while True:
        values = evaluate(_line(x, spacing * sizes, box))
        if not np.isfinite(values).all():
            break
        repeats = int((values[1:] == values[:-1]).all(axis=1).sum())
        if 2 * repeats >= len(values) - 1 and _SPACING <= spacing < _WIDEST:
            spacing, widened = min(100 * spacing, _WIDEST), True
            continue
        if (values == base).all():
            return Noise("flat", rounding, size, spacing), values
        if noise := _read_table(values, spacing, widened):
            return noise, values
        if widened or spacing < 10 * _NARROWEST:
            break
        spacing /= 100
    return Noise("unknown", rounding, size, spacing), values


@np.errstate(all="ignore")
def _line(x: Vector, steps: Vector, box: Box | None) -> Matrix:
    """Points to one side of ``x``, along a direction that favours no axis or diagonal."""
    shares = 0.5 + 0.5 * (np.arange(1, x.size + 1) * (math.sqrt(5) - 1) / 2 % 1)
    # Away from zero, where a function's domain is most likely to end.
    span = _PLACES[-1] * shares * np.where(x < 0, -steps, steps)
    if box is None:
        return x + np.outer(_PLACES / _PLACES[-1], span)
    ahead, behind = (np.clip(side, box.lower - x, box.upper - x) for side in (span, -span))
    span = np.where(np.abs(ahead) >= np.abs(behind), ahead, behind)
    return np.clip(x + np.outer(_PLACES / _PLACES[-1], span), box.lower, box.upper)


@np.errstate(all="ignore")
def _read_table(values: Matrix, spacing: float, widened: bool) -> Noise | None:
    """The lowest order above the first that the next does not halve; None if there is none."""
    sizes = np.abs(values).max(axis=0)
    unit = float(sizes.max()) or 1.0  # so that no square overflows
    changes = (values - values[0]) / unit
    table = [np.sqrt(np.mean((weights @ changes) ** 2, axis=0)) for weights in _DIFFERENCES]
    totals = [np.linalg.norm(levels) for levels in table]
    settled = [k for k in range(1, len(table) - 1) if totals[k] <= 2 * totals[k + 1]]
    levels = np.maximum(unit * table[settled[0] if settled else -1], 0.25 * DOUBLE * sizes)

    slope = unit * float(np.abs(changes[-1]).max()) / (spacing * (_PLACES[-1] - _PLACES[0]))
    # Values that differ by noise alone show no slope.
    magnitude = max(unit, slope) if totals[0] > 3 * np.linalg.norm(levels / unit) else unit
    # Whole numbers fit single precision too, but are not rounded to it.
    single = fits_single(values.reshape(-1)) and levels.max() <= 10 * SINGLE * magnitude
    if single or levels.max() <= _ROUNDINGS * DOUBLE * magnitude:
        return Noise("rounding", levels, magnitude, spacing)
    if not settled:
        return None
    return Noise("steps" if widened else "noise", levels, magnitude, spacing)


def _divided_differences() -> list[Matrix]:
    """The weights of each order, scaled so that they keep the variance of independent errors."""
    weights, orders = np.eye(_PLACES.size), []
    for order in range(1, _PLACES.size - 1):
        weights = np.diff(weights, axis=0) / (_PLACES[order:] - _PLACES[:-order])[:, np.newaxis]
        orders.append(weights / np.linalg.norm(weights, axis=1, keepdims=True))
    return orders


_DIFFERENCES = _divided_differences()
