"""The map between a problem's variables and the unbounded, continuous ones of a sampler."""

from typing import Any

import numpy as np

from basin import _checks
from basin._core.space.folding import fold, unfold
from basin._typing import Indices, Mask, Matrix, Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.framework.space.space import UNNAMED, Space

#: How far inside a bound the smooth transformation begins, in first standard deviations.
MARGIN = 0.2
_ALLOWED = "within its bounds, and a whole number where integrality says so"


class Domain(Record):
    """Leaves out fixed variables, folds the others into their bounds, and rounds integers.

    The search never sees the folding or the rounding: to it they are part of the objective.

    Attributes:
        is_open: Whether the two kinds of coordinates are the same.
        n: The number of variables that are searched.
        start: The starting point, in the search's coordinates.
        scale: The first standard deviations there, as multiples of σ.
        lower, upper: The bounds there, if there is a box.
    """

    lower: Any = None
    upper: Any = None

    def __init__(
        self,
        x0: Vector,
        sigma: float,
        scale: Vector,
        box: Box | None,
        integer: Mask | None,
        boundary: str,
        space: Space = UNNAMED,
    ) -> None:
        self.x0, self.box, self.space = x0, box, space
        self.sigma, self.boundary = sigma, boundary
        if integer is not None and space.log_scale is not None:
            integer = integer.copy()
            integer[space.log_scale.columns] = False  # the space rounds these
        self.free: Indices | None = None
        self.limits: Matrix | None = None
        self.clips = box is not None and boundary == "clip"
        self.integer = integer
        if box is not None:
            lower, upper = _whole_bounds(box, integer)
            self.x0 = np.clip(x0, lower, upper)
            free = np.flatnonzero(lower < upper)
            self.free = free if free.size < x0.size else None
            self.integer = None if integer is None else integer[free]
            self.lower, self.upper, scale = lower[free], upper[free], scale[free]
            margin = np.minimum(MARGIN * sigma * scale, 0.05 * self.upper - 0.05 * self.lower)
            self.limits = np.array([self.lower, self.upper, margin * (boundary == "transform")])
            if self.integer is not None:
                # The first and the last whole number get as wide an interval as the others.
                self.limits[:2, self.integer] += [[-0.5], [0.5]]
                self.limits[2, self.integer] = 0
        self.is_open = box is None and integer is None
        self.n, self.scale = scale.size, scale
        self.start = self.inward(self.x0)

    def is_for(self, box: Box | None) -> bool:
        """Whether these are the bounds that it was made with."""
        if box is None or self.box is None:
            return box is self.box
        return np.array_equal([box.lower, box.upper], [self.box.lower, self.box.upper])

    def outward(self, internal: Matrix) -> Matrix:
        """The problem's points for rows of the search's coordinates."""
        points = internal if self.limits is None else fold(internal, self.limits)
        return points if self.integer is None and self.free is None else self.complete(points)

    def nearest(self, x: Vector) -> Vector:
        """The point nearest to ``x`` at which the objective may be called."""
        return self.complete(self.searched(x)[np.newaxis])[0]

    def require_allowed(self, name: str, x: Vector) -> None:
        """Refuse a point at which the objective may not be called."""
        _checks.every(name, self.space.to_user(x), x == self.nearest(x), _ALLOWED)

    def require_allowed_by_user(self, name: str, given: Vector) -> None:
        """The same for a point in the user's units, which may differ by a log scale."""
        x = self.space.to_search(given)
        allowed = np.isfinite(x) & (x == self.nearest(x))
        if self.space.integer is not None:
            allowed &= ~self.space.integer | (given == np.rint(given))
        _checks.every(name, given, allowed, _ALLOWED)

    def complete(self, points: Matrix) -> Matrix:
        """Round the integers, keep to the bounds, and put the fixed variables back."""
        if self.integer is not None:
            points = np.where(self.integer, np.rint(points) + 0.0, points)
        if self.limits is not None:
            points = np.clip(points, self.lower, self.upper)
        if self.free is not None:
            points, searched = np.tile(self.x0, (len(points), 1)), points
            points[:, self.free] = searched
        return points

    def point(self, internal: Vector) -> Vector:
        """The problem's point for one of the search's."""
        return self.outward(internal[np.newaxis])[0]

    def inward(self, x: Vector, near: Vector | None = None) -> Vector:
        """The search's coordinates of ``x``: of several, those closest to ``near``."""
        x = self.searched(x)
        if self.limits is None:
            return x.copy()
        return unfold(x, self.limits, x if near is None else near)

    def searched(self, values: Any) -> Any:
        """Of one entry for each variable, those of the variables that are not fixed."""
        return values if self.free is None else values[..., self.free]

    def widen(self, values: Any) -> Vector:
        """One number for each searched variable, with 0 put in for each fixed one."""
        if self.free is None:
            return values
        widened = np.zeros(self.x0.size)
        widened[self.free] = values
        return widened

    def clip(self, internal: Matrix) -> Matrix:
        """With ``boundary="clip"``, the rows moved onto the box."""
        return np.clip(internal, self.lower, self.upper) if self.clips else internal

    def span(self) -> tuple[Vector, Vector]:
        """The least and the greatest of the search's coordinates between which nothing folds."""
        if self.limits is None:
            return np.full(self.n, -np.inf), np.full(self.n, np.inf)
        lower, upper, margin = self.limits
        return lower - margin, upper + margin

    def region(self, centre: Vector, sigma: float) -> tuple[Vector, Vector]:
        """The box that reaches two steps of ``sigma`` from ``centre``, shifted into the span.

        With the default steps, a quarter of the width between two bounds, it is the whole span.
        """
        reach = 2 * self.sigma * self.scale
        if self.limits is not None:
            reach = reach + self.limits[2]
        if self.integer is not None:
            reach = reach + 0.5 * self.integer
        reach, (least, most) = reach * (sigma / self.sigma), self.span()
        with np.errstate(over="ignore"):
            lower = np.maximum(np.minimum(centre - reach, most - 2 * reach), least)
            return lower, np.minimum(lower + 2 * reach, most)

    def another_start(self, random: RandomStream, sigma: float, first_sigma: float) -> Vector:
        """Where a further run with this ``sigma`` starts.

        Between two bounds it is anywhere within five first steps of the start. Otherwise it is
        drawn so that the run's first points are distributed like those of the first run.
        """
        shortfall = first_sigma * np.sqrt(max(0.0, 1 - (sigma / first_sigma) ** 2))
        mean = self.start + shortfall * self.scale * random.normal(self.n)
        if self.limits is None:
            return mean
        reach = 5 * first_sigma * self.scale
        low = np.maximum(self.lower, self.start - reach)
        high = np.minimum(self.upper, self.start + reach)
        bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        share = random.uniform(self.n)
        return np.where(bounded, (1 - share) * low + share * high, self.clip(mean))


def integer_mask(integrality: Any, n: int) -> Mask | None:
    """Which variables take whole numbers, or None if none does."""
    if integrality is None:
        return None
    flags = _checks.per_variable("integrality", integrality, n)
    _checks.every("integrality", flags, (flags == 0) | (flags == 1), "True or False")
    return flags.astype(np.bool_) if flags.any() else None


def _whole_bounds(box: Box, integer: Mask | None) -> tuple[Vector, Vector]:
    """The bounds, with those of integers moved inward to whole numbers."""
    if integer is None:
        return box.lower, box.upper
    lower = np.where(integer, np.ceil(box.lower) + 0.0, box.lower)
    upper = np.where(integer, np.floor(box.upper) + 0.0, box.upper)
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        raise ValueError(
            f"integrality[{i}] asks for a whole number, but bounds[{i}] is "
            f"({box.lower[i]}, {box.upper[i]}), which holds none: widen them"
        )
    return lower, upper
