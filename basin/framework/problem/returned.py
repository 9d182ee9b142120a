"""The constraints that an objective returns in its ``Outputs``.

Nothing declares them, so a run begins as if there were none. The first value that is not rejected
settles how many there are. If there are any, the run begins again as a constrained one, and the
evaluations that it has made answer its first requests.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basin._core.runtime.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.evaluation.batch import name_point
from basin.evaluation.outputs import CheckedOutputs
from basin.evaluation.values import ReturnValueError
from basin.framework.problem.constraints import Constraints, ConstraintValues

#: How many ``nonpositive`` and how many ``zero`` values an objective returns.
Sizes = tuple[int, int]
NO_CONSTRAINTS: Sizes = (0, 0)


class ConstraintsFoundError(BaseException):
    """Unwinds the step that met the first constraints. No ``except Exception`` can swallow it."""


class WithReturned(Constraints):
    """The ``declared`` constraints, if any, and after them the objective's, which lack Jacobians.

    Only the ``Problem`` has the values of them all.
    """

    def __init__(self, declared: Constraints | None) -> None:
        self._ranges = [] if declared is None else declared._ranges
        self.has_jacobians = self.is_linear = False


def sizes_of(value: object) -> Sizes:
    """How many constraints came with a value."""
    if not isinstance(value, CheckedOutputs):
        return NO_CONSTRAINTS
    return value.nonpositive.size, value.zero.size


def first_sizes(costs: Vector, outputs: Mapping[int, CheckedOutputs]) -> Sizes | None:
    """The numbers of constraints that these rows show, or None if they are all failures."""
    constrained = [row for row in sorted(outputs) if any(sizes_of(outputs[row]))]
    for row in constrained:
        if costs[row] < np.inf:
            return sizes_of(outputs[row])
    if lowest_below(costs) >= 0:
        return NO_CONSTRAINTS
    for row in constrained:  # a cost may be undefined where the constraints are broken
        if np.isfinite(outputs[row].nonpositive).all() and np.isfinite(outputs[row].zero).all():
            return sizes_of(outputs[row])
    return None


def is_misfit(cost: float, value: object, sizes: Sizes | None) -> bool:
    """Whether a value has other numbers of constraints than it must. A rejected one may."""
    return sizes is not None and cost < np.inf and sizes_of(value) != sizes


def misfit_error(
    value: object, sizes: Sizes, x: Vector, names: tuple[str, ...] | None
) -> ReturnValueError:
    """The error for such a value at the user's point ``x``."""

    def words(sizes: Sizes) -> str:
        return "{} nonpositive and {} zero".format(*sizes) if any(sizes) else "none"

    error = ReturnValueError(
        f"the number of constraints in Outputs changed between points, from {words(sizes)} to "
        f"{words(sizes_of(value))}: give every point the same ones, and NaN for one that fails"
    )
    name_point(error, x, names)
    return error


def without_returned(values: Any, sizes: Sizes) -> tuple[ConstraintValues, ConstraintValues]:
    """One point's values of all the constraints, as the declared ones and the objective's."""
    (g, of_g), (h, of_h) = (
        np.split(part, [part.size - size]) for part, size in zip(values, sizes, strict=True)
    )
    return ConstraintValues(g, h), ConstraintValues(of_g, of_h)


def with_returned(
    declared: ConstraintValues | None,
    outputs: Mapping[int, CheckedOutputs],
    sizes: Sizes,
    count: int,
) -> ConstraintValues:
    """Rows of the ``declared`` values and then the objective's, which are NaN if it gave none."""
    returned: list[Matrix] = [np.full((count, size), np.nan) for size in sizes]
    for row, each in outputs.items():
        if sizes_of(each) == sizes:
            returned[0][row], returned[1][row] = each.nonpositive, each.zero
    if declared is None:
        return ConstraintValues(*returned)
    return ConstraintValues(*map(np.hstack, zip(declared, returned, strict=True)))
