"""What a trust-region fit remembers between iterations, and works out at each point."""

import math

import numpy as np

from basin._core import linear_model as kernel
from basin._core.linear_model import LinearModel, Step
from basin._typing import Matrix, Vector
from basin.framework.record import Record


class Region(Record):
    """The shape of the trust region, and the curvature that the steps so far have shown.

    Moré scales each variable by the largest norm that its column has had. That lets a variable
    of faint effect leap to where it has none. So once a step has failed, changing a variable by
    its own size counts as changing the residuals by a good part of theirs.

    Attributes:
        scale: D.
        norms: The largest norms of the Jacobian's columns.
        extent: The largest magnitude that each variable has had.
        wary: Whether a step has failed.
        restarted: Whether the region has been laid out afresh at this point.
        curvature: S, the estimate of the Hessian less JᵀJ; None until it is first updated.
        curved: Whether S made the better prediction of the last step.
        last_step: The step, the gradient before it, and the change in the gradient that the old
            Jacobian accounts for, until the new gradient is known.
    """

    def __init__(self, n: int) -> None:
        self.scale, self.norms, self.extent = np.zeros(n), np.zeros(n), np.zeros(n)
        self.wary = self.restarted = self.curved = False
        self.curvature: Matrix | None = None
        self.last_step: tuple[Vector, Vector, Vector] | None = None

    def learn(self, x: Vector, cost: float, model: LinearModel) -> None:
        """Take in the Jacobian at a new point. To do so twice changes nothing."""
        kernel.widen(self.norms, model.norms)
        kernel.widen(self.extent, x)
        self.scale = self.norms
        if self.wary:
            self.grow_wary(cost)
        if self.last_step is not None:
            if self.curvature is None:
                self.curvature = np.zeros((x.size, x.size))
            (step, before, linear), self.last_step = self.last_step, None
            kernel.update_curvature(self.curvature, step, before, model.gradient, linear)

    def grow_wary(self, cost: float) -> None:
        """Take note that a step has failed."""
        if not self.restarted:
            self.wary = True
            self.scale = kernel.at_least(self.norms, 0.3 * math.sqrt(2 * cost), self.extent)

    def restart(self) -> None:
        """Forget all but the extents, lest it be the region's shape that stops the steps."""
        self.norms = np.zeros(self.norms.size)
        self.wary, self.restarted, self.curved = False, True, False
        self.curvature = self.last_step = None

    def first_radius(self, x: Vector, cost: float) -> float:
        """Room for the variables to change by their own size, or if they have none, to fit."""
        size, misfit = kernel.length_of(x, self.scale), math.sqrt(2 * cost)
        return max(size, 1e-3 * misfit) if size else misfit

    def compare_models(self, step: Step, augmented: bool, fall: float, cost: float) -> None:
        """Use S next if it predicted this ``fall`` better, unless the residuals are vanishing."""
        if self.curvature is not None:
            extra = kernel.half_form(self.curvature, step.vector)
            plain = step.predicted + extra if augmented else step.predicted
            self.curved = fall < 0.2 * cost and abs(plain - extra - fall) < abs(plain - fall)


class Models:
    """The linear models at the current point.

    Attributes:
        whole: That of the Jacobian as it is.
        usable: Without the variables that are held, and the directions that are only noise.
        full_rank: Whether the Jacobian is dense and has no such direction.
        full_step: The Gauss-Newton step of ``usable``.
    """

    __slots__ = ("full_rank", "full_step", "usable", "whole")

    def __init__(
        self, whole: LinearModel, usable: LinearModel, full_rank: bool, full_step: Step
    ) -> None:
        self.whole, self.usable = whole, usable
        self.full_rank, self.full_step = full_rank, full_step


def next_radius(radius: float, step: Step, fall: float) -> float:
    """The radius after the cost fell by ``fall`` over ``step``."""
    if fall >= 0.75 * step.predicted or (fall >= 0.25 * step.predicted and step.damping == 0):
        # A step that a bound cut short says nothing against the radius.
        return 3 * step.length if step.factor is not None else max(radius, 3 * step.length)
    if fall >= 0.25 * step.predicted:
        return radius
    if fall > 0:
        return 0.5 * step.length
    # The minimum of the parabola along the step, which is 0 or NaN for a rejected point.
    share = 0.5 * step.slope / (step.slope + fall) if step.slope < 0 else math.nan
    return min(step.length, radius) * (share if share > 0.1 else 0.1)
