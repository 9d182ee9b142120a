"""Points on their way from a sampler to the objective and back."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.record import Record
from basin.framework.space.domain import Domain

_COLUMNS = ("internal", "points", "penalties", "refused", "costs", "constraints", "origins")


class Origin(Record):
    """The run, batch and row that a point was drawn for.

    ``row`` is None for a sample beyond the batch. ``step`` is what the sampler wants to know of
    the point if it comes back late.
    """

    def __init__(self, run: int, batch: int, row: int | None, step: Vector | None) -> None:
        self.run, self.batch, self.row, self.step = run, batch, row, step


class Candidates(Record):
    """Rows of points, and what is known about each. What is not known, or not in use, is None.

    Attributes:
        internal: The points in the sampler's coordinates.
        points: The same as the problem takes them: within the bounds, and with whole integers.
        penalties: What the user's ``penalty`` and ``feasible`` add to the cost in the ranking.
        refused: Whether ``feasible`` said no, so that the point cannot be the result.
        costs: The values of the objective.
        constraints: For each point, its inequalities and its equalities.
        origins: For each point, its :class:`Origin`, or None if no run has drawn it.
        probes: Whether each is a difference probe, which cannot be the result.
        optional: Whether each only examines an end point from afar, so that an error rejects it.
        is_estimated: Whether the costs are a model's, or averages.
    """

    penalties: Any = None
    refused: Any = None
    costs: Any = None
    constraints: Any = None
    origins: Any = None
    probes: Any = None
    optional: Any = None
    is_estimated = False

    def __init__(self, internal: Matrix, points: Matrix) -> None:
        self.internal = internal
        self.points = points
        self.penalties = self.probes = None

    def __len__(self) -> int:
        return len(self.points)

    def evaluated(self, costs: Vector, values: ConstraintValues | None = None) -> Self:
        """These candidates, with the outcome of their evaluation filled in."""
        self.costs = costs
        self.constraints = None if values is None else list(zip(*values, strict=True))
        return self

    def evaluated_in(self, joined: "Candidates", first: int) -> Self:
        """The same, from the rows of ``joined`` that begin at ``first``."""
        rows = slice(first, first + len(self))
        self.costs = joined.costs[rows].copy()
        self.constraints = joined.constraints and joined.constraints[rows]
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
                column = [column[row] for row in rows]
            elif isinstance(column, np.ndarray):
                column = column.take(rows, axis=0)
            setattr(taken, name, column)
        return taken


def no_candidates(n: int) -> Candidates:
    """What a sampler gives when it has no point to ask for."""
    return Candidates(np.empty((0, n)), np.empty((0, n)))


def candidates_at(internal: Matrix, domain: Domain, rules: Any) -> Candidates:
    """The candidates for chosen points of the search, under the user's ``rules`` if any."""
    if rules is None:
        return Candidates(internal, domain.outward(internal))
    return rules.apply(internal, domain)


def join(parts: Sequence[Candidates]) -> Candidates:
    """The rows of all ``parts``, with whatever is known about every one of them."""
    joined = Candidates.__new__(Candidates)
    for name in ("probes", "optional"):
        marks = [getattr(part, name) for part in parts]
        if any(mark is not None for mark in marks):
            pairs = zip(parts, marks, strict=True)
            marks = [np.zeros(len(part), bool) if mark is None else mark for part, mark in pairs]
            setattr(joined, name, np.concatenate(marks))
    for name in _COLUMNS:
        columns = [getattr(part, name) for part in parts]
        if all(isinstance(column, list) for column in columns):
            setattr(joined, name, [row for column in columns for row in column])
        elif all(column is not None for column in columns):
            setattr(joined, name, np.concatenate(columns))
    return joined


def violations_of(told: Candidates) -> Vector:
    """By how much each evaluated point breaks its constraints in all, or ``inf`` if rejected.

    An equality counts as met within its tolerance.
    """
    accepted = told.costs < np.inf
    violations = np.where(accepted, 0.0, np.inf)
    if told.constraints is not None and accepted.any():
        pairs = [told.constraints[row] for row in np.flatnonzero(accepted).tolist()]
        inequalities, equalities = map(np.array, zip(*pairs, strict=True))
        excess = np.hstack([inequalities, np.abs(equalities) - FEASIBILITY_TOLERANCE])
        with np.errstate(over="ignore"):
            sums = np.maximum(excess, 0.0).sum(axis=1)
        violations[accepted] = np.where(np.isnan(sums), np.inf, sums)
    return violations


def plus(one: Vector, other: Vector) -> Vector:
    """The sum of costs and penalties, which may be infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        return one + other
