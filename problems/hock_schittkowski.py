"""Constrained problems of Hock and Schittkowski.

*Test Examples for Nonlinear Programming Codes* (1981), whose numbers they keep. The functions
accept complex points, so a complex step gives their exact derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import log, pi, sin, sqrt

from basin._typing import Matrix, Vector

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class HsProblem:
    """Minimise ``cost`` where ``equal`` is 0 and ``positive`` at least 0. Each takes scalars."""

    number: int
    x0: Sequence[float]
    optimum: float
    cost: Function
    equal: Function | None = None
    positive: Function | None = None
    bounds: Sequence[tuple[float | None, float | None]] | None = None

    def arguments(self, derivatives: bool) -> dict[str, Any]:
        """The arguments of ``minimize``, basin's or SciPy's."""

        def described(function: Function) -> dict[str, Any]:
            def values(x: Vector) -> Vector:
                return np.array(function(*x))

            def slopes(x: Vector) -> Matrix:
                return np.array([values(z).imag for z in x + 1e-40j * np.eye(x.size)]).T * 1e40

            return {"fun": values, "jac": slopes} if derivatives else {"fun": values}

        kinds = {"eq": self.equal, "ineq": self.positive}
        constraints = [{"type": kind, **described(c)} for kind, c in kinds.items() if c]
        start = {"x0": self.x0, "bounds": self.bounds}
        return described(self.cost) | start | {"constraints": constraints}

    def is_solved(self, x: Vector, violation: float = 1e-8) -> bool:
        """Whether ``x`` is feasible, and optimal to 1e-6, relatively for a cost above 1."""
        equal = np.abs(self.equal(*x)).max() if self.equal else 0.0
        positive = np.min(self.positive(*x)) if self.positive else 0.0
        error = abs(self.cost(*x) - self.optimum) / max(1, abs(self.optimum))
        return bool(max(equal, -positive) <= violation and error <= 1e-6)


# fmt: off
PROBLEMS = [
    HsProblem(6, [-1.2, 1], 0, lambda a, b: (1 - a)**2, lambda a, b: 10 * (b - a**2)),
    HsProblem(7, [2, 2], -sqrt(3), lambda a, b: log(1 + a**2) - b,
              lambda a, b: (1 + a**2)**2 + b**2 - 4),
    HsProblem(9, [0, 0], -0.5, lambda a, b: sin(pi * a / 12) * np.cos(pi * b / 16),
              lambda a, b: 4 * a - 3 * b),
    HsProblem(10, [-10, 10], -1, lambda a, b: a - b,
              positive=lambda a, b: -3 * a**2 + 2 * a * b - b**2 + 1),
    HsProblem(11, [4.9, 0.1], -8.498464223, lambda a, b: (a - 5)**2 + b**2 - 25,
              positive=lambda a, b: b - a**2),
    HsProblem(12, [0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
              positive=lambda a, b: 25 - 4 * a**2 - b**2),
    HsProblem(14, [2, 2], 9 - 2.875 * sqrt(7), lambda a, b: (a - 2)**2 + (b - 1)**2,
              lambda a, b: a - 2 * b + 1, lambda a, b: 1 - a**2 / 4 - b**2),
    HsProblem(18, [2, 2], 5, lambda a, b: a**2 / 100 + b**2,
              positive=lambda a, b: [a * b - 25, a**2 + b**2 - 25], bounds=[(2, 50), (0, 50)]),
    HsProblem(19, [20.1, 5.84], -6961.81387558, lambda a, b: (a - 10)**3 + (b - 20)**3,
              positive=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100,
                                     82.81 - (b - 5)**2 - (a - 6)**2],
              bounds=[(13, 100), (0, 100)]),
    HsProblem(22, [2, 2], 1, lambda a, b: (a - 2)**2 + (b - 1)**2,
              positive=lambda a, b: [2 - a - b, b - a**2]),
    HsProblem(23, [3, 1], 2, lambda a, b: a**2 + b**2, bounds=[(-50, 50)] * 2,
              positive=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9,
                                     a**2 - b, b**2 - a]),
    HsProblem(24, [1, 0.5], -1, lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * sqrt(3)),
              positive=lambda a, b: [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b],
              bounds=[(0, None)] * 2),
    HsProblem(26, [-2.6, 2, 2], 0, lambda a, b, c: (a - b)**2 + (b - c)**4,
              lambda a, b, c: (1 + b**2) * a + c**4 - 3),
    HsProblem(27, [2, 2, 2], 0.04, lambda a, b, c: (a - 1)**2 / 100 + (b - a**2)**2,
              lambda a, b, c: a + c**2 + 1),
    HsProblem(28, [-4, 1, 1], 0, lambda a, b, c: (a + b)**2 + (b + c)**2,
              lambda a, b, c: a + 2 * b + 3 * c - 1),
    HsProblem(29, [1, 1, 1], -16 * sqrt(2), lambda a, b, c: -a * b * c,
              positive=lambda a, b, c: 48 - a**2 - 2 * b**2 - 4 * c**2),
    HsProblem(32, [0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2,
              lambda a, b, c: 1 - a - b - c, lambda a, b, c: 6 * b + 4 * c - a**3 - 3,
              [(0, None)] * 3),
    HsProblem(34, [0, 1.05, 2.9], -log(log(10)), lambda a, b, c: -a,
              positive=lambda a, b, c: [b - np.exp(a), c - np.exp(b)],
              bounds=[(0, 100), (0, 100), (0, 10)]),
    HsProblem(35, [0.5] * 3, 1 / 9,
              lambda a, b, c: 9 + 2 * a * (a + b + c - 4) + 2 * b * (b - 3) + c * (c - 4),
              positive=lambda a, b, c: 3 - a - b - 2 * c, bounds=[(0, None)] * 3),
    HsProblem(37, [10] * 3, -3456, lambda a, b, c: -a * b * c, bounds=[(0, 42)] * 3,
              positive=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]),
    HsProblem(39, [2] * 4, -1, lambda a, b, c, d: -a,
              lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    HsProblem(40, [0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
              lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    HsProblem(43, [0] * 4, -44,
              lambda a, b, c, d: a * (a - 5) + b * (b - 5) + c * (2 * c - 21) + d * (d + 7),
              positive=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                           10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                           5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    HsProblem(48, [3, 5, -3, 2, -2], 0, lambda a, b, c, d, e: (a - 1)**2 + (b - c)**2 + (d - e)**2,
              lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    HsProblem(63, [2] * 3, 961.7151721,
              lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
              lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
              bounds=[(0, None)] * 3),
    HsProblem(64, [1] * 3, 6299.842428,
              lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
              positive=lambda a, b, c: 1 - 4 / a - 32 / b - 120 / c, bounds=[(1e-5, None)] * 3),
    HsProblem(71, [1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
              lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 - 40,
              lambda a, b, c, d: a * b * c * d - 25, [(1, 5)] * 4),
    HsProblem(74, [0] * 4, 5126.4981, lambda a, b, c, d: 3 * a + 2 * b + (a**3 + b**3 / 1.5) / 1e6,
              lambda a, b, c, d: [1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                  1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                  1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
              lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
              [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2),
    HsProblem(76, [0.5] * 4, -103 / 22,
              lambda a, b, c, d: a * (a - c - 1) + b * (b / 2 - 3) + c * (c + d + 1) + d**2 / 2 - d,
              positive=lambda a, b, c, d: [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d,
                                           b + 4 * c - 1.5], bounds=[(0, None)] * 4),
    HsProblem(77, [2] * 5, 0.24150513,
              lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
              lambda a, b, c, d, e: [a**2 * d + sin(d - e) - sqrt(8),
                                     b + c**4 * d**2 - 8 - sqrt(2)]),
    HsProblem(78, [-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a * b * c * d * e,
              lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e,
                                     a**3 + b**3 + 1]),
    HsProblem(100, [1, 2, 0, 4, 0, 1, 1], 680.6300573,
              lambda a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2 + c**4 + 3 * (d - 11)**2
              + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
              positive=lambda a, b, c, d, e, f, g: [
                  127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                  282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                  196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                  3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g]),
    HsProblem(106, [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.24802,
              lambda a, b, c, d, e, f, g, h: a + b + c,
              positive=lambda a, b, c, d, e, f, g, h: [
                  1 - (d + f) / 400, 1 - (e + g - d) / 400, 1 - (h - e) / 100,
                  a * f - 833.33252 * d - 100 * a + 83333.333,
                  b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e],
              bounds=[(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5),
]
# fmt: on
