"""Where the trust region on interpolation models stands."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.framework.evidence.noise import Noise
from basin.framework.record import Record, storable
from basin.framework.state import State
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.local.divergence import DivergenceGuard

#: The first trust region and resolution, in first steps. The first model has every variable's
#: curvature, and is often right well beyond its points.
_FIRST_RADIUS, _FIRST_RESOLUTION = 2.0, 0.2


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


class DfoDescent(Record):
    """The search from one first model. Lengths are in that model's coordinates.

    Attributes:
        radius: The trust region's, Powell's Δ.
        resolution: The least that it may be for now, Powell's ρ. It never grows.
        trials: The next round. If there is none, the run is due for a review.
        has_settled: Whether that is because no finer resolution is of use.
        errors: By how much the models missed the last few merits.
        earlier_error: Their usual size at the last resolution that had any.
        rejected: The last points at this resolution that the models could not use.
        misses: How many geometry steps in a row have been such.
        points: How many have been evaluated at this resolution.
        idle: How many of them since the last gain.
        age: How many since the region was last reshaped.
        severity: The factor on the penalty that the constraints seem to need.
    """

    def __init__(self, model: InterpolationModel, severity: float) -> None:
        self.model, self.severity = model, severity
        self.radius, self.resolution = _FIRST_RADIUS, _FIRST_RESOLUTION
        self.trials: list[Trial] = []
        self.has_settled = False
        self.errors: list[float] = []
        self.earlier_error = math.inf
        self.rejected: list[Vector] = []
        self.misses = self.points = self.idle = self.age = 0

    @property
    def usual_error(self) -> float:
        """The median of the last errors."""
        return sorted(self.errors)[len(self.errors) // 2] if self.errors else math.inf

    @property
    def extent(self) -> float:
        """The most by which a step as long as the resolution can change a variable."""
        return float(self.model.extents(self.resolution).max())


class DfoState(State):
    """Where :class:`Dfo` stands.

    Args:
        param: The start, which need not meet the constraints.
        steps: How far from it the first points lie: a number, or one per variable.
        tol_x: If positive, the run ends with no examination once no step helps at a resolution
            that changes no variable by more than this.

    Attributes:
        descent: The present search, once a first model has been made.
        restart: The point and the steps of a new first model, if one is due.
        restarts: How many there have been, but for those under noise.
        setbacks: How many of them followed an end that was infeasible, or above the best point.
        seeks_feasibility: Whether the objective is ignored until a point is feasible.
        noise: That which last ended a descent, and ``noisy_cost`` the cost there.
        futile: How many descents in a row have ended in noise with no gain beyond it.
        milestone: The iteration and the cost at which the progress was last judged.
        crawls: How often it was found to be negligible.
        cost_before_restart: The best cost when the search last began again for want of evidence.
    """

    at_kink: State | None = None

    def __init__(self, param: ArrayLike, steps: ArrayLike, tol_x: float = 0.0) -> None:
        super().__init__(param)
        self.start = self.param
        self.steps = _checks.step_sizes("steps", steps, self.param.size)
        self.tol_x = _checks.tolerance("tol_x", tol_x)
        self.descent: DfoDescent | None = None
        self.restart: tuple[Vector, Vector] | None = None
        self.restarts = self.setbacks = self.futile = self.crawls = 0
        self.milestone = 0, math.inf
        self.seeks_feasibility = False
        self.noise: Noise | None = None
        self.noisy_cost = self.cost_before_restart = math.inf
        self.divergence_guard = DivergenceGuard(self.param)

    def restart_at(self, x: Vector, steps: Vector) -> None:
        """Have the next iteration make a first model around ``x``."""
        self.restart = x.copy(), np.where((steps > 0) & (steps < math.inf), steps, self.steps)

    def details(self) -> dict[str, Any]:
        if (descent := self.descent) is None:
            return {}
        return {"radius": descent.extent * descent.radius / descent.resolution}
