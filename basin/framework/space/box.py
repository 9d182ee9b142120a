"""Lower and upper bounds on the variables."""

from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Mask, Vector
from basin.framework.record import Record


class Box(Record):
    """The points with ``lower <= x <= upper``. Equal bounds fix a variable."""

    def __init__(self, lower: Any, upper: Any, n: int) -> None:
        self.lower = _checks.per_variable("the lower bounds", _unwrapped(lower), n)
        self.upper = _checks.per_variable("the upper bounds", _unwrapped(upper), n)
        valid = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not valid.all():
            i = int(np.argmin(valid))
            raise ValueError(
                f"bounds[{i}] is ({self.lower[i]}, {self.upper[i]}), which holds no point: the "
                "lower bound must not be above the upper, and an open side is -inf or inf"
            )

    @property
    def fixed(self) -> Mask:
        """Which variables have equal bounds."""
        return self.lower == self.upper

    @property
    def is_open(self) -> bool:
        """Whether every bound is infinite."""
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @property
    def has_limits(self) -> bool:
        """Whether some variable has a finite bound and is not simply fixed."""
        return bool(((np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.fixed).any())

    def clip(self, x: Vector) -> Vector:
        """The nearest point in the box to ``x``, or to each of its rows."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def require_inside(self, name: str, x: Vector) -> None:
        """Refuse the point called ``name`` if it is outside."""
        inside = (self.lower <= x) & (x <= self.upper)
        if not inside.all():
            i = int(np.argmin(inside))
            raise ValueError(
                f"{name}[{i}] is {x[i]}, outside its bounds ({self.lower[i]}, {self.upper[i]}): "
                "move it inside, or widen the bounds"
            )


def _unwrapped(side: Any) -> Any:
    """One side of the bounds, with each array of one element as a number."""
    if isinstance(side, list | tuple):
        return [_unwrapped(bound) for bound in side]
    _checks.without_unit("a bound", side)
    return side.item() if isinstance(side, np.ndarray) and side.size == 1 else side


def box_of(definition: Any, n: int) -> Box | None:
    """The box of a problem with ``lower`` or ``upper``, or None if nothing is bounded."""
    lower, upper = getattr(definition, "lower", None), getattr(definition, "upper", None)
    if lower is None and upper is None:
        return None
    lower, upper = (side() if callable(side) else side for side in (lower, upper))
    box = Box(-np.inf if lower is None else lower, np.inf if upper is None else upper, n)
    return None if box.is_open else box
