"""Follows the profile of one parameter to where it leaves the confidence interval.

Bates and Watts, *Nonlinear Regression Analysis and Its Applications* (1988), chapter 6. With the
parameter held at a distance d from its estimate and the others fitted again, the profile t function
is τ(d) = √(S(d) - S(0)) / s, for the sum of squares S. The interval ends where τ reaches the
quantile of Student's t. τ is a straight line for a linear model and close to one for most others,
so the secant method finds that end in one to three fits, where a grid would take dozens.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from basin._typing import Vector
from basin.solvers.intervals.refit import Job, Prepare, refit

#: The search ends when τ is within this share of the quantile, and the secant's next step is within
#: this share of the distance. That step is still added, so the error is far smaller.
_NEAR = 0.01
#: Or when the end is bracketed to this share, as at a jump of the profile.
_NARROW = 1e-3
#: A fit may leave this share of the rise in cost at the end, and more where it is far from that.
_UNFITTED, _UNFITTED_FAR = 1e-3, 0.02
#: A side is unlimited if τ is still below the quantile at this multiple of the parameter's size.
_FAR = 1e6
#: The distance grows by at most this factor a step, as does a parameter on a log scale at first.
_GROWTH = 10.0
#: A standard error of over this multiple of the parameter's size is no guide to the first step.
_WILD = 100.0
#: The share of its estimate at which a parameter is tried before it may change its sign.
_NEAR_ZERO = 1e-4
#: A fall in χ² that is more than the fits have left ungained.
CLEAR_FALL = 0.05
_MOST_FITS = 60


class Point(NamedTuple):
    """A point of a profile.

    Attributes:
        x, cost: The end of the fit there. ``tau`` is ``inf`` if the model was rejected.
        leap: How far beyond the last point inside the interval that fit began.
    """

    distance: float
    tau: float
    x: Vector
    cost: float
    converged: bool = True
    leap: float = 0.0


class Side(NamedTuple):
    """How far the interval reaches, the points that show it, and any doubt of that, in words."""

    distance: float
    points: list[Point]
    doubt: str | None = None


@dataclass(frozen=True)
class Direction:
    """One parameter, going up or down from the estimate. All is in the solver's coordinates.

    Attributes:
        x, cost: The estimate.
        variance: s², so that τ² is twice the rise in cost over this.
        quantile: The τ at which the interval ends.
        covariance: The parameter's row of the covariance matrix.
        bound: The parameter's bound on this side.
        size: Its order of magnitude or, if it ``is_log``, how far its start was from the estimate.
    """

    x: Vector
    cost: float
    variance: float
    quantile: float
    index: int
    sign: int
    covariance: Vector
    bound: float
    size: float
    is_log: bool

    @property
    def room(self) -> float:
        """The distance to the bound."""
        return abs(self.bound - self.x.item(self.index))

    @property
    def reach(self) -> float:
        """The distance beyond which the data are taken to set no limit."""
        if self.is_log:
            return self.size + math.log(_FAR)
        return _FAR * max(self.size, self.first_distance)

    @property
    def first_distance(self) -> float:
        """Where the interval would end if the model were linear, unless that is wild."""
        linear = self.quantile * math.sqrt(self.covariance.item(self.index))
        if self.is_log:
            return min(linear, math.log(_GROWTH))
        return linear if linear <= _WILD * self.size else 0.5 * self.size

    def value_at(self, distance: float) -> float:
        """The parameter at this distance, or its bound."""
        is_inside = distance < self.room
        return self.x.item(self.index) + self.sign * distance if is_inside else self.bound

    def tolerance(self, cost: float) -> float:
        """What a fit that has reached ``cost`` may leave ungained."""
        rise = 0.5 * self.variance * self.quantile**2
        return _UNFITTED * rise + _UNFITTED_FAR * abs(cost - self.cost - rise)


def follow(prepare: Prepare, way: Direction) -> Job[Side]:
    """One end of a parameter's interval."""
    points = [Point(0.0, 0.0, way.x, way.cost)]
    insides, outside, distance = points.copy(), None, way.first_distance
    while len(points) <= _MOST_FITS:
        if insides[-1].distance >= min(way.room, way.reach):
            return Side(math.inf, points)
        point = yield from _point_at(prepare, way, min(distance, way.room), insides, outside)
        if _may_have_leapt(way, insides[-1], point):
            before_zero = (1 - _NEAR_ZERO) * abs(way.x.item(way.index))
            check = yield from _point_at(prepare, way, before_zero, insides, None)
            point = point if check.tau < way.quantile or not check.converged else check
        points.append(point)
        if point.tau < way.quantile:
            insides.append(point)
        else:
            outside = point
        inside, crossing = insides[-1], _crossing(points, way.quantile)
        scale = min(point.distance, 1.0) if way.is_log else point.distance
        is_near = abs(point.tau / way.quantile - 1) <= _NEAR
        if is_near and abs(crossing - point.distance) <= _NEAR * scale:
            return Side(crossing, points, _doubt_of(point))

        if outside is None:
            furthest = inside.distance * (2.0 if way.is_log and scale == 1 else _GROWTH)
            ahead = min(crossing, furthest) if crossing > inside.distance else furthest
            distance = min(max(ahead, (1 + _NEAR) * inside.distance), way.reach)
            continue
        width = outside.distance - inside.distance
        if point is inside and not crossing < outside.distance and width < 0.25 * outside.leap:
            # The fit out there began far from its end, and may have missed the valley.
            distance, outside = outside.distance, None
        elif width <= _NARROW * min(
            scale, max(abs(way.value_at(point.distance)), _NEAR_ZERO * scale)
        ):
            end = inside if outside.tau == math.inf else outside
            return Side(end.distance, points, _doubt_of(outside))
        else:
            distance = _between(inside.distance, outside.distance, crossing, len(points))
    return Side(math.inf if outside is None else outside.distance, points, _ROUGH)


_ROUGH = "is too rough to follow, so the interval may be too wide"


def dips(way: Direction, side: Side) -> list[Point]:
    """The lowest point at which the profile has fallen again, if any: another minimum is near."""
    points = sorted(side.points, key=lambda point: point.distance)
    highest = accumulate((point.cost for point in points), max)
    least = 0.5 * CLEAR_FALL * way.variance
    fallen = [p for p, top in zip(points, highest, strict=True) if p.cost < top - least]
    return sorted((p for p in fallen if p.tau < way.quantile), key=lambda point: point.cost)[:1]


def _may_have_leapt(way: Direction, last: Point, point: Point) -> bool:
    """Whether a step across 0, where many models have a pole, has led to another branch."""
    to_zero = -way.sign * way.x.item(way.index)
    if way.is_log or point.tau >= way.quantile:
        return False
    linear = point.distance / math.sqrt(way.covariance.item(way.index))
    is_linear = abs(point.tau - linear) < 0.25 * linear
    return last.distance < (1 - _NEAR_ZERO) * to_zero < point.distance and not is_linear


def _doubt_of(point: Point) -> str | None:
    if point.tau == math.inf:
        return "ends where the model has no finite value, and not where the data limit it"
    if not point.converged:
        return "ends at a fit that has not converged, so the interval may be too narrow"
    return None


def _point_at(
    prepare: Prepare, way: Direction, distance: float, insides: list[Point], outside: Point | None
) -> Job[Point]:
    """Fit the other parameters, from where the path so far leads or else from its last point."""
    last = insides[-1]
    is_guide = outside is not None and outside.converged and outside.tau < 2 * way.quantile
    other = outside if is_guide else insides[-2] if insides[1:] else None
    with np.errstate(all="ignore"):
        if other is None:
            slope = way.sign * way.covariance / way.covariance[way.index]
        else:
            slope = (other.x - last.x) / (other.distance - last.distance)
        ahead = last.x + (distance - last.distance) * slope
    ahead, behind = np.where(np.isfinite(ahead), ahead, last.x), last.x.copy()
    ahead[way.index] = behind[way.index] = way.value_at(distance)
    end = yield from refit(prepare, ahead, way.tolerance, way.index)
    if end.cost == math.inf and (ahead != behind).any():
        end = yield from refit(prepare, behind, way.tolerance, way.index)
    cost = end.cost - end.promise
    tau = math.sqrt(2 * max(cost - way.cost, 0.0) / way.variance)
    return Point(distance, tau, end.x, cost, end.converged, distance - last.distance)


def _crossing(points: list[Point], quantile: float) -> float:
    """Where the secant through the last two points reaches the quantile, or NaN if it falls."""
    last, *earlier = [point for point in reversed(points) if point.tau < math.inf]
    before = next((point for point in earlier if point.distance != last.distance), None)
    if (
        before is None
        or not (slope := (last.tau - before.tau) / (last.distance - before.distance)) > 0
    ):
        return math.nan
    return last.distance + (quantile - last.tau) / slope


def _between(low: float, high: float, crossing: float, count: int) -> float:
    """The next distance in a bracket. After the first few, every other one halves it."""
    width = high - low
    if low < crossing < high and (count < 6 or count % 2):
        return min(max(crossing, low + _NEAR * width), high - _NEAR * width)
    return max(math.sqrt(low) * math.sqrt(high), high / _GROWTH)
