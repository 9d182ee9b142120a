"""The trust-region reflective method for least squares within bounds.

Branch, Coleman and Li, *A subspace, interior, and conjugate gradient method for large-scale
bound-constrained minimization problems* (1999). It departs from the paper in three ways:

- A Levenberg-Marquardt step that stays inside is taken as it is, so bounds that do not matter
  cost nothing. For the same reason the affine scaling only counts bounds within the radius.
- One more step competes with the paper's three: the variables that would cross a bound stop
  there, and the others are solved for again. It finds many active bounds in one iteration.
- A variable that has all but reached its bound is put on it, and held while the gradient pushes
  it there. So the answer is exact, and a start on a bound is as good as any.
"""

import math

import numpy as np

from basin._core.least_squares.linear_model import LinearModel, Step, inner, length_of
from basin._typing import Mask, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.space.box import Box
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt, stays_inside

# A step keeps this share of the distance to a bound, since models are often singular there,
_KEPT = 0.005
# until the distance is this share of the variable's size.
_LANDING = 1e-8
_RESOLVES = 4


class Trf(LevenbergMarquardt):
    """:class:`LevenbergMarquardt` within the problem's bounds, with the same arguments."""

    keeps_inside = True

    def held(self, box: Box, state: LeastSquaresState, model: LinearModel) -> Mask | None:
        x = state.param
        # Luck decides which of the points within a few times the cost's noise is the lowest.
        luck = 6 * state.noise_norm * math.sqrt(2 * state.cost / state.residual.size)
        held = held_by_bounds(box, x, max(DOUBLE * state.cost, luck), model)
        if not model.finite and state.previous_param is not None:
            # It was driven onto a bound where its slope is infinite, as that of √x is at 0.
            held |= np.isnan(model.norms) & ((x == box.lower) | (x == box.upper))
        return held if held.any() else None

    def confine(
        self, box: Box, state: LeastSquaresState, step: Step, point: Vector
    ) -> tuple[Step, Vector | None]:
        x, region = state.param, state.region
        if stays_inside(box, x, point):
            return step, point
        return step_inside(box, x, region.extent, region.model, region.scale, region.radius, step)


@np.errstate(all="ignore")
def held_by_bounds(box: Box, x: Vector, unseen: float, model: LinearModel) -> Mask:
    """The variables that are fixed, or that the gradient pushes against a bound.

    A variable is at its bound if to go there would gain no more than ``unseen``.
    """
    gap, slope = _gap(box, x, model.gradient), abs(model.gradient)
    # Too close to the bound for the cost to tell, and not for lack of a slope.
    return (gap * slope <= unseen) & (gap * model.norms * model.norms < slope) | box.fixed


@np.errstate(all="ignore")
def step_inside(
    box: Box,
    x: Vector,
    extent: Vector,
    model: LinearModel,
    scale: Vector,
    radius: float,
    step: Step,
) -> tuple[Step, Vector | None]:
    """The best step in place of one that leaves the box, and where it leads if it gains."""
    low, high = _reach(box, x, extent)
    steps = _Steps(model, scale, radius, low - x, high - x)
    tries = [steps.stopped_at_bounds(step), *steps.affine(_gap(box, x, model.gradient))]
    best = max(map(steps.rated, tries), key=lambda step: step.predicted)
    # A step to a limit must not miss it by a rounding error, on either side.
    point = np.clip(x + best.vector, low, high)
    point = np.where(best.vector <= low - x, low, point)
    point = np.where(best.vector >= high - x, high, point)
    return best, point if best.predicted > 0 and np.isfinite(point).all() else None


def _gap(box: Box, x: Vector, gradient: Vector) -> Vector:
    """The distance downhill to each variable's bound: the paper's |v|."""
    return np.where(gradient > 0, x - box.lower, np.where(gradient < 0, box.upper - x, np.inf))


def _reach(box: Box, x: Vector, extent: Vector) -> tuple[Vector, Vector]:
    """The least and greatest values that a step may give each variable."""

    def limit(bound: Vector) -> Vector:
        share = np.abs(x - bound) / np.maximum(extent, np.abs(bound))
        kept = bound + np.minimum(_KEPT, share) * (x - bound)
        return np.where(share > _LANDING, kept, bound)  # NaN for an open side

    return limit(box.lower), limit(box.upper)


class _Steps:
    """Steps p with ``low <= p <= high``, in a trust region."""

    def __init__(
        self, model: LinearModel, scale: Vector, radius: float, low: Vector, high: Vector
    ) -> None:
        self.model, self.scale, self.radius = model, scale, radius
        self.low, self.high = low, high

    def rated(self, vector: Vector) -> Step:
        """``vector`` as a step, with the model's prediction."""
        vector = np.clip(vector, self.low, self.high)
        slope = inner(self.model.gradient, vector)
        predicted = -slope - 0.5 * inner(vector, self.model.times(vector))
        length = length_of(vector, self.scale)
        # Stopping some variables can send the others far away.
        usable = length <= 2 * self.radius and predicted > 0
        return Step(vector, min(length, self.radius), predicted if usable else 0.0, slope)

    def stopped_at_bounds(self, step: Step) -> Vector:
        """The damped step with the variables that would cross a bound stopped short of it."""
        vector, stopped = step.vector, np.zeros(self.low.size, bool)
        for _ in range(_RESOLVES):
            inside = np.clip(vector, self.low, self.high)
            crossing = inside != vector
            if not crossing.any():
                break
            stopped |= crossing
            forced = np.where(stopped, inside, 0.0)
            rest = self.model.restricted(stopped)
            free = rest.damped(self.scale, step.damping)
            vector = forced + free.vector - rest.solve(free, self.model.times(forced))
        return vector

    def affine(self, gap: Vector) -> list[Vector]:
        """The paper's steps: the scaled one up to a bound, its reflection, and steepest descent."""
        gradient = self.model.gradient
        blocked = gap == 0
        nearness = np.where(blocked, 1.0, np.fmin(1.0, self.scale * gap / self.radius))
        scale = self.scale / np.sqrt(np.maximum(nearness, 1e-200))
        barrier = np.where(blocked, 0.0, np.minimum(np.abs(gradient) / gap, 1e300))
        vector = self.model.restricted(blocked, barrier).within(scale, self.radius, 0.0).vector

        origin = np.zeros(gap.size)
        room = self._room(origin, vector)
        corner = min(1.0, room.min()) * vector
        mirrored = np.where(room == room.min(), -vector, vector)
        downhill = np.where(scale > 0, -gradient / scale / scale, 0.0)
        return [corner, self._best_along(corner, mirrored), self._best_along(origin, downhill)]

    def _room(self, start: Vector, direction: Vector) -> Vector:
        """The multiple of ``direction`` that takes each variable from ``start`` to its limit."""
        limits = np.where(direction > 0, self.high, self.low)
        return np.where(direction != 0, np.maximum((limits - start) / direction, 0.0), np.inf)

    def _best_along(self, start: Vector, direction: Vector) -> Vector:
        """The model's minimum on a ray, within the limits and the radius."""
        length = length_of(direction, self.scale)
        if not 0 < length < math.inf:
            return start
        direction = direction / length
        image = self.model.times(direction)
        slope = inner(self.model.gradient, direction) + inner(start, image)
        ahead = inner(self.scale * start, self.scale * direction)
        used = length_of(start, self.scale)
        edge = (
            math.sqrt(max(ahead * ahead + (self.radius - used) * (self.radius + used), 0)) - ahead
        )
        curvature = inner(direction, image)
        least = -slope / curvature if curvature > 0 else math.inf
        return start + max(0.0, min(least, edge, self._room(start, direction).min())) * direction
