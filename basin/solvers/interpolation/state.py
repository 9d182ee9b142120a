"""Where the trust region on interpolation models stands."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector
from basin.framework.record import storable
from basin.framework.state import State
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.local.divergence import DivergenceGuard


@storable
class Trial(NamedTuple):
    """A point to evaluate next.

    Attributes:
        radius: The trust region's for this step, and ``length`` the step's own.
        promise: By how much the models expect it to lower the merit.
        place: The point that it is to replace, if it is a geometry step, and otherwise -1.
    """

    x: Vector
    radius: float
    length: float
    promise: float
    place: int = -1


class DfoState(State):
    """Where :class:`Dfo` stands.

    Args:
        param: The start, which need not meet the constraints.
        steps: The first radius: a number, or one per variable.

    Attributes:
        model: The models, once the first points have been evaluated.
        radius: The trust region's, Powell's Δ, in the models' coordinates.
        resolution: The least that it may be for now, Powell's ρ. It never grows.
        trials: The next round. If there is none, the run is reviewed.
        restart: The point and the axes of a new first model, if one is due.
        errors: By how much the models missed the last few values.
        earlier_error: Their usual size at the resolution before this one.
        age: The points since the models were last reshaped.
        has_settled: Whether no finer resolution is of use.
        noise: The level that was last measured, and ``noisy_cost`` the value there.
        surveys: How many examinations have led to a restart.
        setbacks: How many restarts have followed an end that was infeasible, or above the best.
        cost_before_restart: The best cost when the search last began again for want of evidence.
    """

    def __init__(self, param: ArrayLike, steps: ArrayLike) -> None:
        super().__init__(param)
        self.start = self.param
        self.steps = _checks.step_sizes("steps", steps, self.param.size)
        self.model: InterpolationModel | None = None
        self.radius = self.resolution = 1.0
        self.trials: list[Trial] = []
        self.restart: tuple[Vector, Matrix] | None = None
        self.errors: list[float] = []
        self.earlier_error = math.inf
        self.age = self.surveys = self.setbacks = self.idle = 0
        self.has_settled = self.seeks_feasibility = False
        self.tol_x, self.noise, self.noisy_cost = 0.0, 0.0, math.inf
        self.cost_before_restart = self.cost_at_last_stall = math.inf
        # Farther out, rounding hides whether a point keeps to the constraints.
        self.divergence_guard = DivergenceGuard(self.param)

    @property
    def extent(self) -> float:
        """The most by which a step of the present resolution can change a variable."""
        steps = self.steps if self.model is None else self.model.extents(self.resolution)
        return float(np.max(steps))

    def details(self) -> dict[str, Any]:
        return {"radius": self.extent * self.radius / self.resolution}
