"""The one place that counts evaluations, enforces the budget and keeps the best point."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from basin._core.runtime.counting import Counter
from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.evaluator import Evaluator
from basin.evaluation.outputs import value_in
from basin.evaluation.values import ReturnValueError
from basin.framework.problem.budget import Budget
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.memory import Simulation, SimulationMemory, key_of
from basin.framework.problem.returned import (
    NO_CONSTRAINTS,
    ConstraintsFoundError,
    first_sizes,
    is_misfit,
    misfit_error,
    sizes_of,
    with_returned,
)
from basin.framework.problem.tasks import calls_objective, costs_in, declared_in, parts_of
from basin.framework.space.log_scale import LogScale


def _plain_cost(residual: Vector) -> float:
    # That kernel's module loads SciPy's linear algebra, which only a fit should pay for.
    from basin._core.least_squares.linear_model import half_squared_norm

    return half_squared_norm(residual)


class CountingEvaluator(Counter):
    """Stands between a :class:`Problem` and its evaluator, and writes the run's log.

    Attributes:
        slack: How far above 0 an inequality may be at a feasible point.
        cost_of_residual: The loss by which residuals are compared.
        residual_size: How many residuals the first call returned.
        declares_constraints: Whether there are constraints apart from the objective's.
        is_in_a_run: Whether an executor is there to begin again at the objective's constraints.
    """

    budget: Budget
    log: EvaluationLog
    log_scale: LogScale | None
    evaluator: Evaluator
    declares_constraints = is_in_a_run = False

    def __init__(self, log: EvaluationLog) -> None:
        self.log, self.budget = log, Budget(log.counts)
        self.slack = FEASIBILITY_TOLERANCE
        self.cost_of_residual: Callable[[Vector], float] = _plain_cost
        self.residual_size: int | None = None
        self.checks_outputs = True
        self._submitted: dict[Batch, int] = {}

    def resume_from(self, log: EvaluationLog) -> None:
        """Count on from ``log``."""
        self.log, self.budget.counts = log, log.counts
        self.log_scale = log.space.log_scale
        self.checks_outputs = log.output_sizes != NO_CONSTRAINTS
        if self.evaluator is not None:
            self.evaluator.failures = log.failures

    def consider_batch(
        self, points: Matrix, batch: Batch, penalties: Vector | None, before: int
    ) -> None:
        """Let the points of an evaluated batch compete for the best."""
        self.consider(points, *self.outcomes_of(batch), penalties, before)

    def outcomes_of(self, batch: Batch) -> tuple[Vector, ConstraintValues | None]:
        """The costs in a batch, and the values of the constraints if it has them all."""
        costs, declared, sizes = costs_in(batch), declared_in(batch), self.log.output_sizes
        if sizes is None or not any(sizes) or (declared is None and self.declares_constraints):
            return costs, declared
        return costs, with_returned(declared, batch.outputs or {}, sizes, len(costs))

    def note_outputs(self, batch: Batch, probe: bool, is_whole: bool) -> BaseException | None:
        """Take note of what came with the costs, before they compete for the best.

        Return what is to be raised after that. A batch ``is_whole`` unless it was interrupted.
        """
        if not calls_objective(batch.task):
            return None
        log, costs, outputs = self.log, costs_in(batch), batch.outputs or {}
        interruption: BaseException | None = None
        if log.output_sizes is None:
            log.output_sizes = first_sizes(costs, outputs)
            if log.returns_constraints:
                log.must_begin_again, self.constrained = self.is_in_a_run, True
                log.best.forget()  # an injected point, which was taken to be feasible
                batch.candidates = False
                interruption = ConstraintsFoundError() if self.is_in_a_run else None
            elif log.output_sizes is not None:
                log.simulations, self.checks_outputs = None, False
        if not (outputs or self.checks_outputs):
            return None
        misfit = self._reject_misfits(batch, costs)
        log.keep_infos(batch.points, costs, {row: outputs[row].info for row in outputs}, probe)
        if self.checks_outputs:
            self._remember(batch, is_whole)
        return misfit or interruption

    def without_outputs(self, task: Task, x: Vector, value: Any, before: int) -> Any:
        """The same for one call. Return its value alone."""
        batch = Batch(task, self.log.space.to_user(x)[np.newaxis])
        batch.put(0, value)
        if interruption := self.note_outputs(batch, False, True):
            self.consider_batch(x[np.newaxis], batch, None, before)
            raise interruption
        return value_in(value)

    def _reject_misfits(self, batch: Batch, costs: Vector) -> ReturnValueError | None:
        """Reject the rows that have other numbers of constraints, and return the first's error."""
        sizes, errors = self.log.output_sizes, []
        for row, cost in enumerate(costs.tolist()):
            if sizes is not None and is_misfit(cost, value := batch.get(row), sizes):
                errors.append(misfit_error(value, sizes, batch.points[row], batch.task.names))
                batch.reject(row)
        return errors[0] if errors else None

    def _remember(self, batch: Batch, is_whole: bool) -> None:
        """Keep a batch's simulations. Before the run has begun again, all are still to be used."""
        log, points = self.log, batch.points
        if not len(points):
            return
        memory = log.simulations = log.simulations or SimulationMemory(points.shape[1])
        is_used = log.returns_constraints and not log.must_begin_again
        if is_used:
            memory.make_room(len(points), key_of(log.best_point(points[0])))
        for row in range(len(points)) if is_whole else batch.outputs or ():
            value = batch.get(row)
            parts = None if value is None else parts_of(batch.task, value_in(value))
            margins = (value.nonpositive, value.zero) if any(sizes_of(value)) else None
            memory.keep(key_of(points[row]), Simulation(copy.deepcopy(parts), margins, is_used))
        if not is_used:
            memory.protect()

    def consider(
        self,
        points: Matrix,
        costs: Vector,
        values: ConstraintValues | None,
        penalties: Vector | None,
        before: int,
    ) -> None:
        """Let points compete for the best. ``before`` is the count that precedes the first."""
        if values is None and self.constrained:
            return
        if values is None and penalties is None:
            self.consider_rows(points, costs, before)
        else:
            self.log.best.consider_batch(points, costs, before, values, self.slack, penalties)

    def check_size(self, residual: Vector) -> None:
        """Refuse residuals that are not as many as the first."""
        if len(residual) != self.residual_size:
            if self.residual_size is not None:
                raise ReturnValueError(
                    f"the residual function returned {len(residual)} values, "
                    f"after {self.residual_size} on its first call"
                )
            self.residual_size = len(residual)

    def submit(self, task: Task, x: Vector, penalty: float) -> int:
        """Begin to evaluate ``x``, and return its ticket, which is its place in ``nfev``."""
        self._resubmit(task)
        in_flight = self.log.in_flight
        ticket = max(self.budget.spend(task), max(in_flight, default=0)) + 1
        in_flight[ticket] = x.copy(), float(penalty)
        self._send(task, ticket)
        return ticket

    def collect(self, task: Task) -> tuple[int, float, ConstraintValues | None]:
        """Wait for any point in flight. Return its ticket, its cost and its constraint values."""
        self._resubmit(task)
        if not self._submitted:
            raise RuntimeError("collect() has nothing to wait for: submit a point first")
        try:
            batch = self._next_finished()
        except BaseException:
            self.abandon()
            raise
        return self._receive(batch, True)

    def abandon(self) -> None:
        """End the evaluation of the points in flight. A call that never began is not counted."""
        if not self._submitted:
            return
        try:
            self.evaluator.abandon()
        finally:
            for batch in list(self._submitted):
                self.budget.count(batch.task, batch.started - 1)
                self._receive(batch, False)

    def _resubmit(self, task: Task) -> None:
        """Send the points that were in flight when the log was saved."""
        if not self._submitted:
            for ticket in self.log.in_flight:
                self._send(task, ticket)

    def _send(self, task: Task, ticket: int) -> None:
        x = self.log.space.to_user(self.log.in_flight[ticket][0])
        batch = Batch(task, x[np.newaxis])
        self._submitted[batch] = ticket
        self._start(batch)

    def _start(self, batch: Batch) -> None:
        self.evaluator.submit(batch)

    def _next_finished(self) -> Batch:
        return self.evaluator.collect()

    def _receive(
        self, batch: Batch, is_awaited: bool
    ) -> tuple[int, float, ConstraintValues | None]:
        ticket = self._submitted.pop(batch)
        x, penalty = self.log.in_flight.pop(ticket)
        interruption = None
        if batch.outputs or self.checks_outputs:
            interruption = self.note_outputs(batch, False, is_awaited)
        costs, values = self.outcomes_of(batch)
        penalties = np.array([penalty]) if penalty else None
        self.consider(x[np.newaxis], costs, values, penalties, ticket - 1)
        if interruption is not None and is_awaited:
            raise interruption
        if values is not None:
            values = ConstraintValues(values.inequalities[0], values.equalities[0])
        return ticket, costs.item(0), values
