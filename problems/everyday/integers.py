"""Small problems in a box from 0, with integers alone or beside real variables.

The optimum is known in closed form, or from a list of all the points. Values range over about 100,
in units from 1e-4 to 1e4.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from problems.everyday.noise import Noise
from problems.everyday.problem import (
    RELATIVE_RESOLUTION,
    Constraint,
    Problem,
    Vector,
    draw_unit,
    log_uniform,
)

_RANGE_OF_VALUES = 100.0


class _Plain(NamedTuple):
    """The first ``integers`` variables are whole numbers."""

    function: Callable[[Vector], Any]
    truth: Vector
    integers: int
    upper: int
    constraints: Sequence[Constraint] = ()
    has_one_minimum: bool = False


def _lattice(n: int, upper: int) -> Vector:
    return np.indices((upper + 1,) * n, dtype=float).reshape(n, -1).T


def _quadratic(random: Generator) -> _Plain:
    """A rotated convex quadratic of integers."""
    n, upper = int(random.integers(2, 5)), 10
    centre = random.uniform(0, upper, n)
    root = np.linalg.qr(random.standard_normal((n, n)))[0] * 10 ** random.uniform(-0.5, 0.5, n)

    def function(x: Vector) -> Any:
        return (((x - centre) @ root) ** 2).sum(axis=-1)

    points = _lattice(n, upper)
    return _Plain(function, points[function(points).argmin()], n, upper)


def _tied(random: Generator) -> _Plain:
    """Each real variable is best at a multiple of an integer."""
    pairs, upper = int(random.integers(1, 3)), 20
    centre, ratio = random.uniform(1, upper - 1, pairs), random.uniform(0.5, 1, pairs)
    stiffness = log_uniform(random, 1, 300)

    def function(x: Vector) -> Any:
        away, gap = x[:pairs] - centre, x[pairs:] - ratio * x[:pairs]
        return away @ away + stiffness * (gap @ gap)

    truth = np.concatenate([centre.round(), ratio * centre.round()])
    return _Plain(function, truth, pairs, upper, has_one_minimum=True)


def _on_bounds(random: Generator) -> _Plain:
    """A linear function, which is least at a corner."""
    integers, reals, upper = int(random.integers(2, 7)), int(random.integers(0, 3)), 10
    n = integers + reals
    slope = random.uniform(0.5, 2, n) * random.choice([-1, 1, 1], n)
    truth = np.where(slope > 0, 0.0, upper)
    return _Plain(lambda x: slope @ x, truth, integers, upper, has_one_minimum=True)


def _packs(random: Generator) -> _Plain:
    """The cheapest packs that hold a quantity: at least, or exactly."""
    n, upper = int(random.integers(2, 5)), 10
    sizes = random.choice(np.arange(2.0, 12.0), n, replace=False)
    prices = sizes * random.uniform(0.8, 1.25, n)
    quantity, exactly = sizes @ random.integers(1, 6, n), bool(random.random() < 0.3)
    points = _lattice(n, upper)
    points = points[points @ sizes == quantity if exactly else points @ sizes >= quantity]
    holds = Constraint(lambda x: sizes @ x - quantity, exactly, row=sizes)
    return _Plain(lambda x: prices @ x, points[(points @ prices).argmin()], n, upper, [holds])


_KINDS = {
    "quadratic": _quadratic,
    "integers tied to reals": _tied,
    "linear in a box": _on_bounds,
    "packs": _packs,
}


def integer(random: Generator) -> Problem:
    name = str(random.choice(list(_KINDS)))
    plain = _KINDS[name](random)
    n, unit = plain.truth.size, draw_unit(random, 4)
    offset = log_uniform(random, 10, 1e4) if random.random() < 0.2 else 0.0
    starts = {
        "ones": np.ones(n),
        "central": np.full(n, plain.upper / 2),
        "anywhere": random.integers(0, plain.upper + 1, n).astype(float),
    }
    start, noise = str(random.choice(list(starts))), Noise.draw(random)
    return Problem(
        f"{name}, {plain.integers} integers of {n}, {noise}, start {start}",
        lambda x: unit * (plain.function(x) + offset),
        starts[start],
        plain.truth,
        np.ones(n),
        RELATIVE_RESOLUTION * _RANGE_OF_VALUES * unit,
        noise=noise,
        bounds=np.outer([0.0, plain.upper], np.ones(n)),
        constraints=plain.constraints,
        integers=np.arange(n) < plain.integers,
        has_one_minimum=plain.has_one_minimum,
    )
