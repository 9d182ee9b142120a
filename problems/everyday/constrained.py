"""Constrained problems of 2 to 5 variables, whose optimum is known in closed form.

Each is written in variables z of order 1, with values that range over about 10. It is then given
units: for the variables from 1e-3 to 1e3, for the value from 1e-4 to 1e4, and for each constraint
from 1e-2 to 1e6. Only the objective has noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from problems.everyday.noise import Noise
from problems.everyday.problem import (
    RELATIVE_RESOLUTION,
    Constraint,
    Problem,
    Vector,
    draw_start,
    draw_unit,
    log_uniform,
)

_RANGE_OF_VALUES = 10.0


class _Plain(NamedTuple):
    function: Callable[[Vector], Any]
    truth: Vector
    constraints: list[Constraint]
    bounds: tuple[float, float] | None = None
    has_one_minimum: bool = True


def _plane(row: Vector, through: Vector, is_equality: bool) -> Constraint:
    return Constraint(lambda z: row @ (z - through), is_equality, row=row)


def _quadratic(random: Generator, n: int) -> _Plain:
    """A convex quadratic whose gradient at the optimum is a sum of the active planes' normals."""
    truth = random.uniform(-2, 2, n)
    root = np.linalg.qr(random.standard_normal((n, n)))[0] * 10 ** random.uniform(-0.5, 0.5, n)
    rows = random.standard_normal((random.integers(1, n), n))
    gradient = random.uniform(0.3, 2, len(rows)) @ rows
    planes = [_plane(row, truth, bool(random.random() < 0.5)) for row in rows]
    normal = random.standard_normal(n)
    planes.append(_plane(normal, truth - normal, False))  # not active

    def function(z: Vector) -> Any:
        turned = (z - truth) @ root
        return turned @ turned + gradient @ (z - truth)

    return _Plain(function, truth, planes)


def _ball(random: Generator, n: int) -> _Plain:
    """A linear function in a ball, or on its surface."""
    slope, radius = random.standard_normal(n), random.uniform(1, 3)
    ball = Constraint(lambda z: 1 - z @ z / radius**2, bool(random.random() < 0.5))
    return _Plain(lambda z: slope @ z, -radius * slope / np.linalg.norm(slope), [ball])


def _allocation(random: Generator, n: int) -> _Plain:
    """A budget shared among uses with logarithmic returns."""
    weights, budget = random.uniform(0.5, 3, n), random.uniform(2, 8)
    spent = _plane(-np.ones(n), np.full(n, budget / n), bool(random.random() < 0.5))
    truth = budget * weights / weights.sum()
    return _Plain(lambda z: -weights @ np.log(z), truth, [spent], (1e-3, 10))


def _container(random: Generator, n: int) -> _Plain:
    """The cheapest sides with a given product. At the optimum each side costs the same."""
    prices, volume = random.uniform(0.5, 2, n), random.uniform(1, 4)
    holds = Constraint(lambda z: z.prod() / volume - 1, bool(random.random() < 0.5))
    truth = (volume * prices.prod()) ** (1 / n) / prices
    return _Plain(lambda z: prices @ z, truth, [holds], (0.05, 20))


def _concave(random: Generator, n: int) -> _Plain:
    """A concave function on a simplex, where each vertex is a local minimum."""
    weights, total = random.uniform(0.5, 1, n), random.uniform(2, 4)
    shared = _plane(np.ones(n), np.full(n, total / n), True)
    truth = total * np.eye(n)[weights.argmax()]
    return _Plain(lambda z: -weights @ z**2, truth, [shared], (0, total), has_one_minimum=False)


_KINDS = {
    "quadratic with planes": _quadratic,
    "linear in a ball": _ball,
    "allocation": _allocation,
    "container": _container,
    "concave on a simplex": _concave,
}


def _in_units(random: Generator, constraint: Constraint, scale: Vector) -> Constraint:
    """The constraint on ``x = scale * z``. Half of the linear ones are not declared linear."""
    unit = 1.0 if random.random() < 0.6 else log_uniform(random, 1e-2, 1e6)
    row = None if constraint.row is None or random.random() < 0.5 else constraint.row / scale
    return Constraint(lambda x: constraint.margin(x / scale), constraint.is_equality, unit, row)


def constrained(random: Generator) -> Problem:
    name, n = str(random.choice(list(_KINDS))), int(random.integers(2, 6))
    plain = _KINDS[name](random, n)
    scale = np.full(n, draw_unit(random, 2))
    if random.random() < 0.3:
        scale *= 10 ** random.uniform(-1, 1, n)
    unit = draw_unit(random, 4)
    offset = log_uniform(random, 10, 1e4) if random.random() < 0.2 else 0.0
    truth = scale * plain.truth
    start, x0 = draw_start(random, truth, scale, np.zeros(n, bool))
    if random.random() < 0.15:
        start, x0 = "zeros", np.zeros(n)
    bounds = None if plain.bounds is None else np.outer(plain.bounds, scale)
    noise = Noise.draw(random)
    return Problem(
        f"{name}, n = {n}, {noise}, start {start}",
        lambda x: unit * (plain.function(x / scale) + offset),
        x0 if bounds is None else np.clip(x0, *bounds),
        truth,
        scale,
        RELATIVE_RESOLUTION * _RANGE_OF_VALUES * unit,
        noise=noise,
        bounds=bounds,
        constraints=[_in_units(random, constraint, scale) for constraint in plain.constraints],
        has_one_minimum=plain.has_one_minimum,
    )
