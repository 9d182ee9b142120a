"""Whether a value has fallen to zero, as a sum of squares or a loss does on no plateau.

A value that is tiny beside the first may only be in tiny units, if the variables that set its
scale have shrunk with it. So each variable has to be at zero itself, or to be pinned down.
"""

import numpy as np

from basin._typing import Mask, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.stencil import Surroundings, sizes_at

#: A variable is pinned if a change by its own magnitude makes the value this many times as large.
PINNED = 1e8
#: A falling value counts as zero from here: x⁴ is that low where its slope meets the tolerance.
NEARLY_ZERO = 1e-8


def is_zero(cost: float, first_cost: float, tolerance: float = 1e-10) -> bool:
    """Whether a cost is below ``tolerance``, both as it is and relative to the run's gain."""
    return abs(cost) < tolerance * min(1.0, first_cost - cost)


def is_beyond_doubt(cost: float, first_cost: float) -> bool:
    """Whether a cost is so small that its square root is lost in the rounding of the first's."""
    return is_zero(cost, first_cost, DOUBLE**2)


def has_shrunk(x: Vector, start: Vector, share: float = 1e-2) -> Mask:
    """The variables that are below this share of their typical sizes."""
    return np.abs(x) < share * sizes_at(x, start)


def vanishes_at_zeros(around: Surroundings, first_cost: float) -> bool:
    """Whether a tiny value is zero once the variables that have shrunk are. If so it goes there."""
    shrunk = has_shrunk(around.x, around.start)
    if not (is_zero(around.value, first_cost, NEARLY_ZERO) and around.x[shrunk].any()):
        return False
    move = np.array([-around.x * shrunk])
    rise = around.rises(move).item()
    if not (rise < 0 and is_beyond_doubt(around.value + rise, first_cost)):
        return False
    return around.rises(move, probe=False).item() < 0
