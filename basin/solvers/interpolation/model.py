"""The interpolation models as a state keeps them, and the shape of their trust region.

Powell's trust region is a ball in the user's variables. This one turns and stretches with the
model's Hessian, and so does the norm in which that Hessian changes least. A narrow valley then
costs about as much as a round bowl.
"""

import math
from typing import Any

import numpy as np

from basin._core.interpolation.steps import Steps
from basin._typing import Matrix, Vector
from basin.framework.record import Record, restore_kernel
from basin.framework.space.box import Box

NOVELTY, POWER = 1e-4, 3.0
PER_VARIABLE, WILD, FRESH, STALE = 5, 1e3, 0.5, 3
STRETCH, MOST_STRETCH, FLOOR, GFLOOR = 0.25, 2.0, 1.0, 0.0


def capacity_for(n: int) -> int:
    """The most points: enough to fix a quadratic, unless that would make a step cost over O(n²)."""
    return min((n + 1) * (n + 2) // 2, PER_VARIABLE * n + 1)


class InterpolationModel(Steps, Record):
    """Models that can be stored and copied.

    Attributes:
        arrays: Views of the kernel's memory, by the names of its ``save``.
    """

    def __init__(self, *sizes: int) -> None:
        super().__init__(*sizes)
        self.arrays = self.save()
        self.novelty, self.power = NOVELTY, POWER
        self.wild, self.fresh, self.patience = WILD, FRESH, STALE

    @classmethod
    @np.errstate(all="ignore")
    def through(
        cls, points: Matrix, values: Matrix, inequalities: int, axes: Matrix, box: Box | None
    ) -> "InterpolationModel | None":
        """The models of least Hessian through some points; None if those lie in a plane."""
        size, n = axes.shape
        model = cls(size, n, values.shape[1], inequalities, capacity_for(n))
        arrays, count = model.arrays, min(len(points), capacity_for(n))
        arrays["points"][:count], arrays["values"][:count] = points[:count], values[:count]
        arrays["lower"][:] = -math.inf if box is None else box.lower
        arrays["upper"][:] = math.inf if box is None else box.upper
        arrays["axes"][:] = axes
        free = axes.any(axis=1)
        try:
            arrays["inverse"][:, free] = np.linalg.inv(axes[free])
        except np.linalg.LinAlgError:
            return None
        arrays["weights"][0], model.lagrange.count = 1.0, count
        if not model.refit():
            return None
        model.weigh(1.0)
        model.penalty = model.steepness(1.0)[0] or 1.0
        model.recentre()
        return model

    def __getstate__(self) -> dict[str, Any]:
        sizes = self.size, self.n, self.functions, self.inequalities, self.lagrange.capacity
        return {"sizes": sizes, "models": self.save(), "lagrange": self.lagrange.save()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        InterpolationModel.__init__(self, *saved["sizes"])
        restore_kernel(self, saved["models"])
        restore_kernel(self.lagrange, saved["lagrange"])

    def __reduce__(self) -> tuple[Any, ...]:
        saved = self.__getstate__()
        return InterpolationModel, saved["sizes"], saved

    def __deepcopy__(self, memo: dict[int, Any]) -> "InterpolationModel":
        twin = InterpolationModel.__new__(InterpolationModel)
        twin.__setstate__(self.__getstate__())
        return twin

    @property
    def centre(self) -> tuple[Vector, Vector]:
        """A copy of the point of least merit, and a view of the functions' values there."""
        row = self.lagrange.centre
        return self.arrays["points"][row].copy(), self.arrays["values"][row]

    @np.errstate(all="ignore")
    def extents(self, radius: float) -> Vector:
        """How far a trust region reaches along each variable."""
        return radius * np.linalg.norm(self.arrays["axes"], axis=1)

    @np.errstate(all="ignore")
    def steepness(self, radius: float) -> Vector:
        """About how much each function changes per unit of length, within ``radius``."""
        slopes = np.linalg.norm(self.arrays["gradients"], axis=1)
        return slopes + 0.5 * radius * np.abs(self.arrays["hessians"]).max(axis=1)

    @np.errstate(all="ignore")
    def weigh(self, radius: float) -> None:
        """Make each constraint's violation about a distance, so that its unit does not matter."""
        steepness = self.steepness(radius)[1:]
        self.arrays["weights"][1:] = 1 / np.where(steepness > 0, steepness, 1.0)

    @property
    @np.errstate(all="ignore")
    def pull(self) -> float:
        """The norm of the multipliers: any larger penalty makes a solution least in merit."""
        return math.hypot(*(self.arrays["multipliers"][1:] / self.arrays["weights"][1:]).tolist())

    @np.errstate(all="ignore")
    def gradients_at(self, x: Vector) -> Matrix:
        """A row for each model, with its derivatives by the variables at a point."""
        inverse, hessians = self.arrays["inverse"], self.arrays["hessians"]
        bent = hessians.reshape(-1, self.n, self.n) @ (inverse @ (x - self.centre[0]))
        return (self.arrays["gradients"] + bent) @ inverse

    @property
    def spread(self) -> float:
        """By how much the merits of the points differ."""
        return max(map(self.merit_at, self.arrays["values"][: self.count])) - self.merit

    @np.errstate(all="ignore")
    def reshape(self, radius: float) -> bool:
        """Make the region more like the model's contours, at the same volume, and refit."""
        arrays, n = self.arrays, self.n
        hessians = arrays["hessians"].reshape(-1, n, n)
        hessian = hessians[0] + (arrays["multipliers"] @ arrays["hessians"]).reshape(n, n)
        if not np.isfinite(hessian).all():
            return False
        bends, turn = np.linalg.eigh(hessian)
        floor = FLOOR * self.shift + GFLOOR * np.linalg.norm(arrays["gradients"][0]) / radius
        bends = np.abs(bends) + floor
        logs = np.log(bends + 1e-8 * bends.max() + 1e-300)
        logs = np.clip(
            STRETCH * (logs.mean() - logs), -math.log(MOST_STRETCH), math.log(MOST_STRETCH)
        )
        stretches = np.exp(logs - logs.mean())
        change = turn * stretches
        arrays["axes"][:] = arrays["axes"] @ change
        arrays["inverse"][:] = (turn / stretches).T @ arrays["inverse"]
        arrays["gradients"][:] = arrays["gradients"] @ change
        hessians[:] = change.T @ hessians @ change
        hessians[:] = 0.5 * (hessians + hessians.swapaxes(1, 2))
        return self.refit()
