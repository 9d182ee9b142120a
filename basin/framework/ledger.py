"""The account of a run's evaluations: how many, the best, and those that failed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._core.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.evaluation.batch import Failure
from basin.framework.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.record import Record


@dataclass
class EvalCounts(Record):
    """The number of evaluations begun, of each kind. A fused call counts once for each part."""

    cost: int = 0
    gradient: int = 0
    hessian: int = 0
    residual: int = 0
    jacobian: int = 0
    constraint: int = 0

    @property
    def nfev(self) -> int:
        """Evaluations of the cost or the residuals."""
        return self.cost + self.residual

    @property
    def njev(self) -> int:
        """Evaluations of the gradient or the Jacobian."""
        return self.gradient + self.jacobian


class BestPoint(Record):
    """The feasible point of lowest cost so far or, while none is feasible, the least infeasible.

    Until some cost is below ``+inf``, ``x`` is None and ``cost`` is ``inf``. Of equal points
    the first stays. ``nfev`` is the count at which the point was found.
    """

    def __init__(self) -> None:
        self.x: Vector | None = None
        self.cost = math.inf
        self.violation = 0.0
        self.feasible = False
        self.nfev = 0

    def consider(self, x: Vector, cost: float, nfev: int) -> None:
        """Take note of a feasible point."""
        if cost < (self.cost if self.feasible else math.inf):
            self._keep(x, cost, 0.0, True, nfev)

    def consider_rows(self, points: Matrix, costs: Vector, nfev_before: int) -> None:
        """Take note of feasible points."""
        row = lowest_below(costs, self.cost if self.feasible else math.inf)
        if row >= 0:
            self._keep(points[row], costs.item(row), 0.0, True, nfev_before + row + 1)

    def consider_constrained(
        self,
        points: Matrix,
        costs: Vector,
        values: ConstraintValues,
        slack: float,
        nfev_before: int,
    ) -> None:
        """Take note of points that are feasible if no inequality is above ``slack``."""
        violations = values.violation()
        feasible = (violations <= max(slack, FEASIBILITY_TOLERANCE)) & (
            values.inequalities.max(axis=1, initial=0.0) <= slack
        )
        for row in np.flatnonzero(costs < math.inf).tolist():
            cost, violation = costs.item(row), violations.item(row)
            if feasible[row]:
                better = not self.feasible or cost < self.cost
            else:
                better = self.x is None or (
                    not self.feasible and (violation, cost) < (self.violation, self.cost)
                )
            if better:
                self._keep(points[row], cost, violation, bool(feasible[row]), nfev_before + row + 1)

    def _keep(self, x: Vector, cost: float, violation: float, feasible: bool, nfev: int) -> None:
        self.x = x.copy()
        self.cost = cost
        self.violation = violation
        self.feasible = feasible
        self.nfev = nfev


class Ledger(Record):
    """The one account of a run. The problem writes it, and the state carries it.

    ``probing`` holds what finite differences have learnt about each kind of value, and
    ``refined`` whether the solver has asked them for all the accuracy that they can give.
    """

    def __init__(self) -> None:
        self.counts = EvalCounts()
        self.best = BestPoint()
        self.failures: list[Failure] = []
        self.probing: dict[str, Any] = {}
        self.refined = False
