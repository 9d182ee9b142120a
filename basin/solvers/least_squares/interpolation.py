"""The points that a derivative-free fit interpolates, and the steps that their model suggests."""

import math

import numpy as np

from basin._core.least_squares.dense_model import DenseModel
from basin._core.least_squares.interpolant import Interpolant, rescale_region
from basin._core.least_squares.linear_model import half_squared_norm, length_of
from basin._core.least_squares.region import moved
from basin._core.runtime.calls import all_finite
from basin._typing import Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.solvers.least_squares.first_points import Axes
from basin.solvers.least_squares.levenberg_marquardt import stays_inside
from basin.solvers.least_squares.loss import Loss
from basin.solvers.least_squares.rounds import Proposal
from basin.solvers.least_squares.trf import held_by_bounds, step_inside

#: The slopes may be this many times less certain than well-placed points would make them.
_POISED = 10


class Interpolation(Record):
    """The evaluated points around a centre, and the trust region ‖Dp‖ ≤ Δ there.

    Attributes:
        x, residual: The centre. Under noise it need not be the lowest point.
        points, values: The others, with their residuals.
        axes: The search for the first of them, until it is over.
        sizes, largest: The variables' typical sizes, and their limits.
        scale: D, which makes Δ a share of those sizes.
        radius: Δ.
        curvature: The size of the residuals' second derivatives, as the models' errors show it.
        jitter: A sample of each residual's noise, or None if they have shown none.
        checked_at: The norm of the residuals where they were last checked for noise.
        in_doubt: Whether the last step speaks against the model.
        rounds: How many have been evaluated since the first points.
        deadline, cost_to_beat: The evaluation by which the cost must have fallen, and to what.
        restarts: How often the region has been opened again since the cost last did so.
    """

    def __init__(self, x: Vector, residual: Vector, axes: Axes) -> None:
        self.x, self.residual = x, residual
        self.points: list[Vector] = []
        self.values: list[Vector] = []
        self.axes: Axes | None = axes
        self.sizes, self.scale, self.largest = axes.sizes, 1 / axes.sizes, axes.largest
        self.radius, self.curvature = 1.0, 0.0
        self.jitter: Vector | None = None
        self.checked_at = math.inf
        self.in_doubt, self.rounds = False, 0
        self.deadline, self.cost_to_beat, self.restarts = 0, math.inf, 0

    def add(self, point: Vector, residual: Vector, is_centre: bool) -> None:
        """Take in an evaluated point."""
        self.points.append(self.x if is_centre else point)
        self.values.append(self.residual if is_centre else residual)
        if is_centre:
            self.x, self.residual = point, residual

    def drop(self, rows: list[int]) -> None:
        """Forget these points."""
        for row in sorted(rows, reverse=True):
            del self.points[row], self.values[row]

    def rescale(self, norms: Vector) -> None:
        """Adapt the sizes and D to the centre, where the Jacobian's columns have these norms."""
        self.scale, self.sizes = rescale_region(
            self.scale, self.sizes, self.largest, self.x, norms, norm(self.residual)
        )

    def noise(self) -> Vector | None:
        """The jitter, lessened as the residuals have fallen: it may be a share of them."""
        if self.jitter is None:
            return None
        return self.jitter * min(1.0, norm(self.residual) / self.checked_at)


def norm(vector: Vector) -> float:
    """‖v‖, which is ``inf`` where its square overflows."""
    return math.sqrt(2 * half_squared_norm(vector))


class Model:
    """The interpolant of the points, and the Gauss-Newton model of the loss that it gives.

    Attributes:
        full: The Gauss-Newton model before the bounds hold any variable.
        cost: Its value at the centre.
        cost_noise: The standard deviation of an evaluated cost.
        resolution: The distance over which the residuals bend by as much as their noise.
    """

    def __init__(self, around: Interpolation, loss: Loss, box: Box | None) -> None:
        self._around, self._loss, self._box = around, loss, box
        noise, nugget, self.cost_noise = around.noise(), 0.0, 0.0
        if noise is not None:
            nugget = min(norm(noise) / around.curvature, 1.0) ** 2
        self.resolution = nugget**0.25
        self.interpolant = Interpolant(
            around.x, around.residual, around.points, around.values, around.scale, nugget
        )
        residual = self.interpolant.residual
        self.cost, weights = loss.cost(residual), loss.weights(residual)
        if noise is not None:
            pulls = np.abs(residual if weights is None else weights * residual)
            self.cost_noise = length_of(pulls + np.abs(noise), noise)
        self.full = self._linear = linear = DenseModel(self.interpolant.jacobian, residual, weights)
        if box is not None:
            held = held_by_bounds(box, around.x, DOUBLE * self.cost, linear)
            self._linear = linear = linear.restricted(held) if held.any() else linear
        if not linear.least_singular_value() > 1e-12:
            # So slight a ridge only picks the shortest of the steps that are equally good.
            ridge = (1e-12 * norm(linear.norms / around.scale) * around.scale) ** 2
            self._linear = linear.restricted(np.zeros(ridge.size, bool), ridge)

    def step(self, radius: float) -> Proposal:
        """The best step within ``radius`` and the bounds, and where it leads once it is bent."""
        x, scale, box = self._around.x, self._around.scale, self._box
        step = self._linear.within(scale, radius, 0.0)
        if not (step.predicted > 0 and step.length > 0) or (point := moved(x, step.vector)) is None:
            return step, None
        if box is not None and not stays_inside(box, x, point):
            extent = self._around.sizes
            return step_inside(box, x, extent, self._linear, scale, radius, step)
        bent = moved(x, self.interpolant.bent(self._linear, step, self._loss.cost))
        is_usable = bent is not None and (box is None or stays_inside(box, x, bent))
        return step, bent if is_usable else point

    def is_poised(self, distance: float) -> bool:
        """Whether the slopes are about as certain as points at this ``distance`` make them."""
        return self.interpolant.least_certain(1)[1].item() <= _POISED * distance

    def geometry_points(self, centre: Vector, distance: float, count: int) -> list[Vector]:
        """Points around ``centre``, along the directions in which the slopes are least certain.

        Each goes downhill, unless the bounds leave far more room on the other side. Once every
        direction has its point, the other sides follow.
        """
        scale, box = self._around.scale, self._box
        free = centre.size - (0 if box is None else int(box.fixed.sum()))
        steps = distance * self.interpolant.least_certain(min(count, free))[0] / scale
        np.negative(steps, out=steps, where=(steps @ self.full.gradient > 0)[:, np.newaxis])
        first, second = centre + steps, centre - steps
        if box is not None:
            low, high = (centre + 0.9 * (bound - centre) for bound in (box.lower, box.upper))
            first, second = np.clip(first, low, high), np.clip(second, low, high)
            ahead, behind = (
                np.abs(((side - centre) * steps * scale * scale).sum(axis=1, keepdims=True))
                for side in (first, second)
            )
            first, second = np.where(2 * ahead < behind, [second, first], [first, second])
        points, at = np.concatenate((first, second))[:count], centre.tolist()
        return [point for point in points if point.tolist() != at and all_finite(point)]
