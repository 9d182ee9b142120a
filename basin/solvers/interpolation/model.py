"""The interpolation models as a state keeps them, and the shape of their trust region.

Powell's trust region is a ball in the user's variables. This one turns and stretches with the
model's Hessian, and so does the norm in which that Hessian changes least. A narrow valley then
costs little more than a round bowl.
"""

import math
from typing import Any, Self

import numpy as np

from basin._core.interpolation.steps import Steps
from basin._typing import Matrix, Vector
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.record import Record, restore_kernel
from basin.framework.space.box import Box
from basin.solvers.interpolation.first_points import Evaluated

#: The most points kept for each variable, so that a step costs O(n²).
_POINTS_PER_VARIABLE = 5
#: An axis is stretched by its bend to this power, which goes half way to the model's contours.
_STRETCH = -0.25
#: The logarithm of the most by which it is stretched at once, since the model may be wrong.
_MOST_STRETCH = math.log(2)
#: A bend below this share of the largest is no guide.
_FLAT = 1e-8


def capacity_for(n: int) -> int:
    """The most points of a model in ``n`` variables. If n is small, they fix a whole quadratic."""
    return min((n + 1) * (n + 2) // 2, _POINTS_PER_VARIABLE * n + 1)


class InterpolationModel(Steps, Record):
    """Models that can be stored and copied.

    Attributes:
        arrays: Views of the kernel's memory, by the names that its ``save`` gives them.
    """

    def __init__(self, *sizes: int) -> None:
        super().__init__(*sizes)
        self.arrays = {name: part for name, part in self.save().items() if np.ndim(part)}

    @classmethod
    @np.errstate(all="ignore")
    def through(cls, found: Evaluated, axes: Matrix, box: Box | None) -> Self | None:
        """The models of least Hessian through some points; None if those lie in a plane.

        Each of the ``axes`` is a column that moves one variable.
        """
        size, n = axes.shape
        if (count := min(len(found.points), capacity_for(n))) <= n:
            return None
        model = cls(size, n, found.values.shape[1], found.inequalities, capacity_for(n))
        arrays, model.lagrange.count = model.arrays, count
        arrays["points"][:count] = found.points[:count]
        arrays["values"][:count] = found.values[:count]
        arrays["lower"][:] = -math.inf if box is None else box.lower
        arrays["upper"][:] = math.inf if box is None else box.upper
        arrays["axes"][:], arrays["inverse"][:] = axes, np.where(axes != 0, 1 / axes, 0.0).T
        arrays["weights"][:] = 1.0
        return model if model.refit() else None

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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    @property
    def centre(self) -> tuple[Vector, Vector]:
        """Copies of the point of least merit, and of the functions' values there."""
        row = self.lagrange.centre
        return self.arrays["points"][row].copy(), self.arrays["values"][row].copy()

    @property
    def breach(self) -> float:
        """The most by which the centre breaks a constraint, in that constraint's own unit."""
        values, split = self.centre[1], 1 + self.inequalities
        return float(ConstraintValues(values[1:split], values[split:]).violation())

    @property
    def least_bend(self) -> float:
        """The least size of the objective's second derivative along an axis."""
        return float(np.abs(self.arrays["hessians"][0, :: self.n + 1]).min())

    @property
    @np.errstate(all="ignore")
    def pull(self) -> float:
        """The norm of the multipliers. With any larger penalty, a solution is least in merit."""
        return math.hypot(*(self.arrays["multipliers"][1:] / self.arrays["weights"][1:]).tolist())

    @np.errstate(all="ignore")
    def extents(self, radius: float) -> Vector:
        """How far a trust region reaches along each variable."""
        return np.asarray(radius * np.hypot.reduce(self.arrays["axes"], axis=1, initial=0.0))

    @np.errstate(all="ignore")
    def steepness(self, radius: float) -> Vector:
        """About how much each function changes per unit of length, within ``radius``."""
        slopes = np.hypot.reduce(self.arrays["gradients"], axis=1, initial=0.0)
        return np.asarray(slopes + 0.5 * radius * np.abs(self.arrays["hessians"]).max(axis=1))

    @np.errstate(all="ignore")
    def gradients_at(self, x: Vector) -> Matrix:
        """A row for each model, with its derivatives by the variables at a point."""
        inverse, hessians = self.arrays["inverse"], self.arrays["hessians"]
        bent = hessians.reshape(-1, self.n, self.n) @ (inverse @ (x - self.centre[0]))
        return np.asarray((self.arrays["gradients"] + bent) @ inverse)

    @np.errstate(all="ignore")
    def weigh(self, radius: float) -> None:
        """Make each constraint's violation about a distance, so that its unit does not matter."""
        steepness = self.steepness(radius)[1:]
        self.arrays["weights"][1:] = 1 / np.where(steepness > 0, steepness, 1.0)

    @np.errstate(all="ignore")
    def reshape(self) -> bool:
        """Make the region more like the Lagrangian's contours, at the same volume, and refit.

        The last step's multiplier is added to each bend, so the shape changes little while it is
        the radius, and not the curvature, that limits the steps.
        """
        arrays, n = self.arrays, self.n
        hessians = arrays["hessians"].reshape(-1, n, n)
        hessian = hessians[0] + (arrays["multipliers"] @ arrays["hessians"]).reshape(n, n)
        if not math.isfinite(hessian.sum() + self.shift):
            return False
        bends, turn = np.linalg.eigh(hessian)
        bends = np.abs(bends) + self.shift
        logs = _STRETCH * np.log(bends + (_FLAT * bends.max() + 1e-300))
        logs = (logs - logs.sum() / n).clip(-_MOST_STRETCH, _MOST_STRETCH)
        stretches = np.exp(logs - logs.sum() / n)
        change = turn * stretches
        arrays["axes"][:] = arrays["axes"] @ change
        arrays["inverse"][:] = (turn / stretches).T @ arrays["inverse"]
        arrays["gradients"][:] = arrays["gradients"] @ change
        turned = change.T @ hessians @ change
        hessians[:] = 0.5 * (turned + turned.swapaxes(1, 2))
        return self.refit()
