"""Points on their way from the distribution to the objective and back."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.record import Record


class Candidates(Record):
    """Rows of points, and what is known about each. What is not known, or not in use, is None.

    Attributes:
        internal: The points in the search's coordinates.
        points: The same in the user's.
        penalties: What the user's ``penalty`` and ``feasible`` add to the cost in the ranking.
        refused: Whether ``feasible`` said no, so that the point cannot be the result.
        costs: The values of the objective.
        constraints: For each point, its inequalities and its equalities.
    """

    penalties: Any = None
    refused: Any = None
    costs: Any = None
    constraints: Any = None

    def __init__(self, internal: Matrix, points: Matrix) -> None:
        self.internal = internal
        self.points = points

    def __len__(self) -> int:
        return len(self.points)

    def evaluated(self, costs: Vector, values: ConstraintValues | None = None) -> Self:
        """These candidates, with the outcome of their evaluation filled in."""
        self.costs = costs
        self.constraints = None if values is None else list(zip(*values, strict=True))
        return self

    def result_penalties(self) -> Vector | None:
        """What is added to each cost in choosing the result: ``inf`` for a refused point."""
        if self.refused is None:
            return self.penalties
        return np.where(self.refused, np.inf, self.penalties)

    def take(self, rows: Indices | Sequence[int]) -> "Candidates":
        """A copy of some rows."""
        taken = Candidates.__new__(Candidates)
        for name, column in vars(self).items():
            if isinstance(column, list):
                setattr(taken, name, [column[row] for row in rows])
            elif column is not None:
                setattr(taken, name, column.take(rows, axis=0))
        return taken


def join(parts: Sequence[Candidates]) -> Candidates:
    """The rows of all ``parts``, with whatever is known about every one of them."""
    joined = Candidates.__new__(Candidates)
    for name in vars(parts[0]):
        columns = [getattr(part, name) for part in parts]
        if all(isinstance(column, list) for column in columns):
            setattr(joined, name, [row for column in columns for row in column])
        elif all(column is not None for column in columns):
            setattr(joined, name, np.concatenate(columns))
    return joined
