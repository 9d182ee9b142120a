"""The log of a run's evaluations: how many, the best, and those that failed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._core.runtime.calls import copy_of
from basin._typing import Mask, Matrix, Vector
from basin.evaluation.batch import Failure
from basin.framework.differences.memory import DifferenceMemory
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.problem.memory import PointInfo, SimulationMemory, capacity_for, key_of
from basin.framework.problem.returned import Sizes
from basin.framework.problem.tolerance import ConstraintTolerance, are_met
from basin.framework.record import Record
from basin.framework.space.space import UNNAMED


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
    the first stays. ``nfev`` is the count at which the point was found. Points that come with a
    ``penalty`` are compared by its sum with the cost.

    ``x`` is in the solver's coordinates. If it came from the user's, ``given`` holds those, since
    the way there and back may round.
    """

    tolerance: ConstraintTolerance | None = None

    def __init__(self) -> None:
        self.x: Vector | None = None
        self.given: Vector | None = None
        self.cost = math.inf
        self.penalty = 0.0
        self.violation = 0.0
        self.feasible = False
        self.nfev = 0

    def forget(self) -> None:
        """Have no best point."""
        vars(self).update(vars(BestPoint()))

    def prefer(self, x: Vector, cost: float) -> None:
        """Take a feasible point in the place of an equal one, since more is known about it."""
        if self.feasible and cost == self.cost and not self.penalty and (x != self.x).any():
            self.x, self.given = copy_of(x), None

    def consider_batch(
        self,
        points: Matrix,
        costs: Vector,
        nfev_before: int,
        values: ConstraintValues | None = None,
        slack: float = FEASIBILITY_TOLERANCE,
        penalties: Vector | None = None,
    ) -> None:
        """Take note of points, with their constraint ``values`` and ``penalties`` if any.

        A point is feasible if it meets the constraints to within their tolerances, and its penalty
        is not ``inf``. With a ``slack`` of 0, the inequalities must hold exactly.
        """
        count = len(costs)
        penalties = np.zeros(count) if penalties is None else penalties[:count]
        feasible = penalties < math.inf
        violations = np.where(feasible, 0.0 if values is None else values.violation(), math.inf)
        if values is not None:
            feasible &= are_met(values, self.tolerances(points[:count], values), slack == 0)
        for row in np.flatnonzero(costs < math.inf).tolist():
            cost, violation = costs.item(row), violations.item(row)
            penalty = penalties.item(row) if feasible[row] else 0.0
            if feasible[row]:
                better = not self.feasible or cost + penalty < self.cost + self.penalty
            else:
                better = self.x is None or (
                    not self.feasible and (violation, cost) < (self.violation, self.cost)
                )
            if better:
                self.keep(points[row], cost, nfev_before + row + 1, violation, bool(feasible[row]))
                self.penalty = penalty

    def tolerances(self, points: Matrix, values: ConstraintValues) -> Matrix:
        """How far each point may break each constraint, after learning from their ``values``."""
        rows = np.concatenate(values, axis=1)
        if not rows.size or np.isnan(rows).all():  # whose shape may not be the constraints'
            return np.full(rows.shape, FEASIBILITY_TOLERANCE)
        if self.tolerance is None or self.tolerance.terms.size != rows.shape[1]:
            self.tolerance = ConstraintTolerance(points[0], rows[0])
        self.tolerance.observe(points, rows)
        return self.tolerance.at(points)

    def keep(
        self, x: Vector, cost: float, nfev: int, violation: float = 0.0, feasible: bool = True
    ) -> None:
        """Make ``x`` the best point."""
        self.x, self.given = copy_of(x), None
        self.cost = cost
        self.penalty = 0.0
        self.violation = violation
        self.feasible = feasible
        self.nfev = nfev


class EvaluationLog(Record):
    """What a run has evaluated. The problem writes it, and the state carries it.

    Attributes:
        in_flight: The point and the penalty of each ticket that has not been collected.
        differences: What finite differences have learnt.
        space: The map from the points here, and the state's, to the user's.
        kept: Which residuals count, if those that are NaN at the start are left out.
        output_sizes: How many constraints of each kind the objective returns, once that is known.
        must_begin_again: Whether it has returned some, and the solver has yet to hear of them.
        prepaid: The calls from before the run began again that are not in ``counts`` yet. Each
            goes back as it is asked for, so a solver that plans by the count makes its usual run.
        simulations: Recent evaluations, unless it is known to return no constraints.
        infos: The ``info`` of the points that are the best, or may still become it.
    """

    kept: Mask | None = None
    output_sizes: Sizes | None = None
    must_begin_again = False
    prepaid = 0
    simulations: SimulationMemory | None = None
    infos: Sequence[PointInfo] = ()

    def __init__(self) -> None:
        self.counts = EvalCounts()
        self.best = BestPoint()
        self.failures: list[Failure] = []
        self.in_flight: dict[int, tuple[Vector, float]] = {}
        self.differences = DifferenceMemory()
        self.space = UNNAMED

    @property
    def returns_constraints(self) -> bool:
        """Whether the objective is known to return constraints."""
        return self.output_sizes is not None and any(self.output_sizes)

    def count_prepaid(self, most: int | None = None) -> None:
        """Put so many of the ``prepaid`` calls into the counts, or all of them."""
        calls = self.prepaid if most is None else min(most, self.prepaid)
        self.counts.cost += calls
        self.prepaid -= calls

    def keep_infos(
        self, points: Matrix, costs: Vector, infos: Mapping[int, Any], probes: bool | Mask = False
    ) -> None:
        """Keep the ``infos`` of some rows of the user's points, before these compete for the best.

        Earlier ones that can no longer be the result's are forgotten.
        """
        new = [
            PointInfo(key_of(points[row]), costs.item(row), _at(probes, row), infos[row])
            for row in sorted(infos)
            if infos[row] is not None
        ]
        if not new:
            return
        best, x = self.best, points[0]
        kept = [
            each
            for each in self.infos
            if each.cost == best.cost
            or (each.probe and (each.cost < best.cost or not best.feasible))
        ]
        if (surplus := len(kept) - capacity_for(x.size)) > 0:
            key = key_of(self.best_point(x))
            kept[:surplus] = [each for each in kept[:surplus] if each.key == key][:1]
        self.infos = kept + new

    def info_at(self, x: Vector, cost: float) -> Any:
        """The ``info`` that came with this cost at the user's ``x``, or else with any there."""
        if not self.infos:
            return None
        key = key_of(x)
        found = [each for each in self.infos if each.key == key]
        return min(found, key=lambda each: each.cost != cost).info if found else None

    def consider_known(self, x: Vector, cost: float, violation: float) -> bool:
        """Let a point that is counted already, in the user's units, compete. Say whether it won."""
        best, before = self.best, self.best.x
        if before is not None and (self.best_point(x) == x).all():
            return False
        values = ConstraintValues(np.array([[violation]]), np.zeros((1, 0)))
        point = self.space.to_search(x)[np.newaxis]
        learnt, best.tolerance = best.tolerance, None  # a violation is no constraint's value
        best.consider_batch(point, np.array([cost]), self.counts.nfev - 1, values)
        best.tolerance = learnt
        if best.x is not before:
            best.given = x
        return best.x is not before

    def best_point(self, otherwise: Vector) -> Vector:
        """A copy of the best point in the user's units, or of ``otherwise`` if there is none."""
        best = self.best
        if best.given is not None:
            return best.given.copy()
        return self.space.to_user(otherwise if best.x is None else best.x).copy()


def _at(flags: bool | Mask, row: int) -> bool:
    return bool(flags[row] if isinstance(flags, np.ndarray) else flags)
