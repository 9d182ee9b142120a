"""Problems with known optima, for the benchmarks and the tests of CMA-ES."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from problems.cma_reference import Array


def ellipsoid(n: int, seed: int | None = 0, centre: Array | float = 0.0) -> Callable[..., float]:
    """A quadratic with condition 1e6, rotated at random unless ``seed`` is None."""
    rotation = np.eye(n)
    if seed is not None:
        rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    root = np.logspace(0, 3, n)[:, np.newaxis] * rotation

    def value(x: Array) -> float:
        y = root @ (x - centre)
        return float(y @ y)

    return value


def ellipsoid_on_bounds(n: int, active: int, seed: int) -> Callable[[Array], float]:
    """A rotated ellipsoid whose least value in [0, 5]ⁿ is 0, with ``active`` variables at 0."""
    random = np.random.default_rng(seed)
    optimum = np.r_[np.zeros(active), random.uniform(1, 4, n - active)]
    bowl = ellipsoid(n, seed, optimum)
    # A slope that only the active bounds can balance moves the ellipsoid's centre outside.
    slope = np.r_[random.uniform(100, 1000, active), np.zeros(n - active)]
    return lambda x: bowl(x) + float(slope @ x)


class Constrained(NamedTuple):
    """Minimise ``cost`` within ``bounds``, where no value of ``inequalities`` is above 0."""

    cost: Callable[[Array], float]
    inequalities: Callable[[Array], list[float]]
    bounds: list[tuple[float, float]]
    optimum: float


def _g04(x: Array) -> list[float]:
    a, b, c, d, e = x.tolist()
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def _g07_cost(x: Array) -> float:
    a, b = x[:2]
    squares = np.array([1, 4, 1, 2, 5, 7, 2, 1]) @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return a * a + b * b + a * b - 14 * a - 16 * b + squares + 45


def _g07(x: Array) -> list[float]:
    a, b, c, d, e, f, g, h, i, j = x.tolist()
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c * c - 7 * d - 120,
        5 * a * a + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a * a + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e * e - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def _g09_cost(x: Array) -> float:
    a, b, c, d, e, f, g = x.tolist()
    squares = (a - 10) ** 2 + 5 * (b - 12) ** 2 + 3 * (d - 11) ** 2 + 7 * f * f
    return squares + c**4 + 10 * e**6 + g**4 - 4 * f * g - 10 * f - 8 * g


def _g09(x: Array) -> list[float]:
    a, b, c, d, e, f, g = x.tolist()
    return [
        2 * a * a + 3 * b**4 + c + 4 * d * d + 5 * e - 127,
        7 * a + 3 * b + 10 * c * c + d - e - 282,
        23 * a + b * b + 6 * f * f - 8 * g - 196,
        4 * a * a + b * b - 3 * a * b + 2 * c * c + 5 * f - 11 * g,
    ]


#: From the CEC 2006 set of constrained problems (Liang et al.), with their best known values.
CONSTRAINED = {
    "g04": Constrained(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        _g04,
        [(78, 102), (33, 45), (27, 45), (27, 45), (27, 45)],
        -30665.53867178332,
    ),
    "g06": Constrained(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        lambda x: [
            100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2,
            (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81,
        ],
        [(13, 100), (0, 100)],
        -6961.81387558015,
    ),
    "g07": Constrained(_g07_cost, _g07, [(-10, 10)] * 10, 24.30620906818),
    "g09": Constrained(_g09_cost, _g09, [(-10, 10)] * 7, 680.630057374402),
}
