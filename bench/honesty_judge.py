"""Decides whether a returned point is a minimum, with SciPy alone and without the noise.

A difference of values is *meaningful* if it is above the problem's ``resolution`` plus ten times
the noise, which is the root mean square error of the function's values near the lower point. The
resolution is a millionth of the problem's range of values or, if that is more, 0.01 of
log-likelihood. A point must be in the bounds, whole where it has to be, and within 1e-5 of
meeting the constraints, free of their units. It is then

- *the best* if its value is not meaningfully above the known optimum;
- *a local minimum* if a polish by SciPy from it lowers the value by nothing meaningful, and ends
  at a point that is enclosed by higher values. For each real variable and each direction, the
  value must rise within a tenth of the variable's size, even with the others minimised again, and
  a fit's Jacobian must have full rank. So a plateau, a saddle and a valley that runs off to
  infinity are no minima. With integers, no point that differs by at most 1 in each may be
  meaningfully lower, with its real variables minimised again.
"""

import enum
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from problems.everyday.problem import Problem, Vector, slopes_of

FEASIBLE = 1e-5
NOISE_MULTIPLE = 10.0
#: The steps that test whether a point is enclosed, as shares of a variable's size or scale.
_STEPS = (1e-4, 1e-3, 1e-2, 3e-2, 0.1)
#: The least rise that encloses a point, as a share of the resolution.
_RISE = 1e-3
#: The distance from a bound, as a share of the scale, at which a variable is on it.
_ON_BOUND = 1e-6
#: The condition of a Jacobian with columns of length 1, above which its square is singular.
_CONDITION = 1e7


class Place(enum.Enum):
    """What a point is."""

    BEST = "the best"
    LOCAL_MINIMUM = "a local minimum"
    INFEASIBLE = "infeasible"
    NOT_FINITE = "without a finite value"
    ABOVE_MINIMUM = "above a minimum"
    NOT_ENCLOSED = "on a plateau, a saddle or an open valley"

    @property
    def is_minimum(self) -> bool:
        return self in (Place.BEST, Place.LOCAL_MINIMUM)


class Verdict(enum.Enum):
    """Whether a claim of success or of failure fits the point that was returned."""

    RIGHT = "right"
    FALSE_SUCCESS = "false success"
    HONEST_FAILURE = "honest failure"
    FALSE_FAILURE = "false failure"

    @classmethod
    def of(cls, place: Place, success: bool) -> "Verdict":
        if success:
            return cls.RIGHT if place.is_minimum else cls.FALSE_SUCCESS
        return cls.FALSE_FAILURE if place.is_minimum else cls.HONEST_FAILURE


class Judge:
    """Places points on one problem. ``least`` is the value at its optimum."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        integers = problem.integers
        self._real = np.ones(problem.x0.size, bool) if integers is None else ~integers
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            optimum = self._polish(problem.truth)
            self.least = problem.value(optimum)
            self.tolerance = self._meaningful(optimum)

    def place(self, x: Vector) -> Place:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return self._place(np.asarray(x, float))

    def _place(self, x: Vector) -> Place:
        value = self._problem.value(x)
        if not (np.isfinite(value) and np.isfinite(x).all()):
            return Place.NOT_FINITE
        if not self._is_feasible(x):
            return Place.INFEASIBLE
        if value <= self.least + self.tolerance:
            return Place.BEST
        if self._problem.has_one_minimum:
            return Place.ABOVE_MINIMUM
        polished = self._polish(x)
        lowest = min([polished, *self._neighbours(polished)], key=self._cost)
        if value - self._cost(lowest) > self._meaningful(lowest):
            return Place.ABOVE_MINIMUM
        sides = itertools.product(np.flatnonzero(self._real), (-1, 1))
        enclosed = all(self._rises(polished, index, sign) for index, sign in sides)
        if enclosed and not self._has_dependent_parameters(polished):
            return Place.LOCAL_MINIMUM
        return Place.NOT_ENCLOSED

    def _is_feasible(self, x: Vector) -> bool:
        lower, upper = self._problem.box
        inside = ((lower <= x) & (x <= upper) & (self._real | (x == x.round()))).all()
        return bool(inside and self._problem.violation(x) <= FEASIBLE)

    def _cost(self, x: Vector) -> float:
        """The value, or infinity where there is none or the point is infeasible."""
        value = self._problem.value(x) if self._is_feasible(x) else np.inf
        return value if np.isfinite(value) else np.inf

    def _meaningful(self, x: Vector) -> float:
        problem = self._problem
        shifts = np.random.default_rng(0).uniform(-1, 1, (32, x.size))
        near = x + 1e-6 * np.maximum(np.abs(x), problem.scale) * shifts
        errors = np.array([problem.observed_value(z) - problem.value(z) for z in near])
        errors = errors[np.isfinite(errors)]
        noise = np.sqrt(np.mean(errors**2)) if errors.size else 0.0
        if problem.noise.kind == "float32":  # where the values are level, all round alike
            noise = max(noise, float(np.spacing(np.float32(abs(problem.value(x))))) / 12**0.5)
        return float(problem.resolution + NOISE_MULTIPLE * noise)

    def _neighbours(self, x: Vector) -> list[Vector]:
        """The points next to ``x`` on the lattice, with their real variables polished."""
        lower, upper = self._problem.box
        moves = itertools.product(*([0] if real else [-1, 0, 1] for real in self._real))
        points = [x + move for move in moves if any(move)]
        return [self._polish(z) for z in points if ((lower <= z) & (z <= upper)).all()]

    def _rises(self, x: Vector, index: int, sign: int) -> bool:
        """Whether a bound or higher values lie on one side of ``x`` along one variable."""
        problem = self._problem
        level = problem.value(x)
        rise = _RISE * problem.resolution + 1e-10 * abs(level)
        size = max(abs(x[index]), problem.scale[index])
        others = self._real & (np.arange(x.size) != index)
        bound = problem.box[int(sign > 0), index]
        if abs(bound - x[index]) <= _ON_BOUND * problem.scale[index]:
            return True
        moved, distance = x, 0.0
        for step in _STEPS:
            # Each step goes on in the direction of the last, so as to stay in a narrow valley.
            farther = min(step * size, abs(bound - x[index]))
            moved = x + (moved - x) * (farther / distance if distance else 0.0)
            moved[index], distance = x[index] + sign * farther, farther
            moved = self._polish(moved.clip(*problem.box), others)
            change = self._cost(moved) - level
            if abs(change) > rise:
                return change > 0
        return False

    def _has_dependent_parameters(self, x: Vector) -> bool:
        """Whether a fit is so far along a valley that no polish could follow it further."""
        problem = self._problem
        inside = (np.abs(problem.box - x) > _ON_BOUND * problem.scale).all(axis=0)
        if problem.data is None or not inside.any():
            return False
        slopes = slopes_of(problem.function, x, problem.scale).T[inside]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
        return bool(not np.isfinite(slopes).all() or np.linalg.cond(slopes) > _CONDITION)

    def _polish(self, x: Vector, free: NDArray[np.bool_] | None = None) -> Vector:
        """The lowest point that SciPy finds from ``x`` by moving the ``free`` variables.

        It searches in units of the problem's scales, and then in units of the variables' own
        sizes, which suit a point that is far from the optimum.
        """
        free = self._real if free is None else free
        if free.any() and np.isfinite(self._problem.value(x)):
            scale = self._problem.scale
            x = min(x, self._search(x, free, scale), key=self._cost)
            x = min(x, self._search(x, free, np.where(x == 0, scale, np.abs(x))), key=self._cost)
        return x

    def _search(self, x: Vector, free: NDArray[np.bool_], units: Vector) -> Vector:
        problem, box = self._problem, self._problem.box
        # The search starts at ones, since SciPy sizes its first step by the start.
        start = np.ones(free.sum())
        bounds = scipy.optimize.Bounds(*(1 + ((box - x) / units)[:, free]))

        def point(z: Vector) -> Vector:
            moved = x.copy()
            moved[free] += units[free] * (z - 1)
            return moved.clip(*box)

        search = _search_values if problem.data is None else _search_residuals
        try:
            return point(search(problem, point, start, bounds))
        except (ValueError, np.linalg.LinAlgError):  # the differences were not finite
            return x


def _search_residuals(
    problem: Problem,
    point: Callable[[Vector], Vector],
    start: Vector,
    bounds: scipy.optimize.Bounds,
) -> Vector:
    unit = np.sqrt(problem.resolution)
    return scipy.optimize.least_squares(
        lambda z: (problem.function(point(z)) - problem.data) / unit,
        start,
        jac="3-point",
        bounds=bounds,
        ftol=1e-13,
        xtol=1e-13,
        gtol=1e-10,
        max_nfev=100,
    ).x


def _search_values(
    problem: Problem,
    point: Callable[[Vector], Vector],
    start: Vector,
    bounds: scipy.optimize.Bounds,
) -> Vector:
    level, unit = problem.value(point(start)), 1e5 * problem.resolution
    constraints = [
        {"type": "eq" if c.is_equality else "ineq", "fun": lambda z, c=c: c.margin(point(z))}
        for c in problem.constraints
    ]
    return scipy.optimize.minimize(
        lambda z: (problem.value(point(z)) - level) / unit,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 200},
    ).x
