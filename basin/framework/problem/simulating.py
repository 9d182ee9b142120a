"""Evaluates a problem whose objective returns constraints, with one simulation for each point.

A solver may ask for the constraints at a point and later for the cost, or the other way round.
Whichever comes first calls the objective and counts in ``nfev``. The other is answered from the
log's memory. A solver that asks for the cost twice gets two calls, as it must if there is noise.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.outputs import value_in
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.counting import CountingEvaluator
from basin.framework.problem.memory import Simulation, key_of, repeated
from basin.framework.problem.returned import with_returned
from basin.framework.problem.tasks import calls_objective, kinds_of, stack_constraints, value_of


class SimulatingEvaluator(CountingEvaluator):
    """Takes the place of ``plain`` once the objective has returned constraints.

    Args:
        tasks: The problem's.
        objective: The task that is called when only the constraints are asked for.
    """

    def __init__(
        self, plain: CountingEvaluator, tasks: Mapping[str, Task], objective: Task
    ) -> None:
        super().__init__(plain.log)
        self.budget, self.evaluator, self.slack = plain.budget, plain.evaluator, plain.slack
        self.resume_from(plain.log)
        self._declared, self._objective = tasks.get("constraints"), objective
        self.constrained, self.declares_constraints = True, self._declared is not None
        self._answered: list[Batch] = []

    def call(self, task: Task, x: Vector) -> Any:
        if not calls_objective(task):
            return super().call(task, x)
        # The point competes for the best when the solver says so, as with declared constraints.
        value, scale = value_in(self.evaluate(task, x[np.newaxis], True).get(0)), self.log_scale
        return value if scale is None or value is None else scale.chain_rule(task.kinds, x, value)

    def evaluate(
        self, task: Task, points: Matrix, probe: bool, penalties: Vector | None = None
    ) -> Batch:
        if not calls_objective(task):
            return super().evaluate(task, points, probe, penalties)
        paid = self._paid_rows(task, points)
        if not paid:
            return self._simulate(task, points, probe, penalties)
        self.log.count_prepaid(len(paid))
        rows, batch = list(paid.values()), Batch(task, self.log.space.to_user(points))
        if task.name == "constrained":
            self._add_declared(paid, points)
        answered = Batch(task, batch.points[rows])
        for place, (key, row) in enumerate(paid.items()):
            self._answer(answered, place, key)
            batch.put(row, answered.get(place))
        if not probe:
            before = self.log.counts.nfev - len(rows)
            self.consider_batch(points[rows], answered, _of_rows(penalties, rows), before)
            self._find_best_again(points[rows], before)
        if new := sorted(set(range(len(points))) - set(rows)):
            evaluated = self._simulate(task, points[new], probe, _of_rows(penalties, new))
            for place, row in enumerate(new):
                batch.put(row, evaluated.get(place))
        # Only now, since a step that the budget cuts short will ask for them again.
        self._mark(paid, is_used=True)
        return batch

    def constraints_at(self, points: Matrix) -> ConstraintValues:
        """The values of all the constraints at each row."""
        keys, before = self._keys(points), self.log.counts.nfev + self.log.prepaid
        known = {key: self._memory[key] for key in keys if key in self._memory}
        new = {key: row for row, key in enumerate(keys) if key not in known}
        if rows := list(new.values()):
            self._simulate(self._objective, points[rows], True, None)
            self._memory.update(known)  # which it may have made room for these
            self._mark(new, is_used=False)
        self._add_declared({key: row for row, key in enumerate(keys)}, points)
        found = [self._memory[key] for key in keys]
        parts = [each.part("constraints") for each in found]
        declared = stack_constraints(parts) if self.declares_constraints else None
        outputs = {row: each.around(None) for row, each in enumerate(found) if each.margins}
        assert self.log.output_sizes is not None
        values = with_returned(declared, outputs, self.log.output_sizes, len(keys))
        # They may be difference probes, but a search for a feasible point must leave a result.
        if rows and not self.log.best.feasible:
            costs = np.array([found[row].part("cost") for row in rows], float)
            of_new = ConstraintValues(*(part[rows] for part in values))
            self.consider(points[rows], costs, of_new, None, before)
        return values

    def submit(self, task: Task, x: Vector, penalty: float) -> int:
        self._resubmit(task)
        is_paid = self._is_paid(task, self.log.space.to_user(x))
        self.log.count_prepaid(1 if is_paid else None)
        self.budget.count(task, -is_paid)
        return super().submit(task, x, penalty)

    def abandon(self) -> None:
        self._answered.clear()
        super().abandon()

    def _simulate(self, task: Task, points: Matrix, probe: bool, penalties: Vector | None) -> Batch:
        self.log.count_prepaid()  # so that the budget knows of every call
        return super().evaluate(task, points, probe, penalties)

    def _find_best_again(self, points: Matrix, before: int) -> None:
        """The best point from before the run began again is found when the solver comes to it."""
        best = self.log.best
        if best.x is not None and not best.nfev and (is_best := (points == best.x).all(1)).any():
            best.nfev = before + int(is_best.argmax()) + 1

    def _start(self, batch: Batch) -> None:
        if not self._is_paid(batch.task, batch.points[0]):
            super()._start(batch)
            return
        self._answer(batch, 0, key_of(batch.points[0]))
        batch.started = 1
        self._answered.append(batch)

    def _next_finished(self) -> Batch:
        return self._answered.pop(0) if self._answered else super()._next_finished()

    @property
    def _memory(self) -> dict[bytes, Simulation]:
        return {} if self.log.simulations is None else self.log.simulations.entries

    def _keys(self, points: Matrix) -> list[bytes]:
        return list(map(key_of, self.log.space.to_user(points)))

    def _paid_rows(self, task: Task, points: Matrix) -> dict[bytes, int]:
        """The rows for which the objective need not be called, by key."""
        memory, paid = self._memory, dict[bytes, int]()
        kinds = set(kinds_of(task)) - {"constraints"}
        for row, key in enumerate(self._keys(points)):
            while key in memory and (key in paid or not memory[key].gives(kinds)):
                key = repeated(key)
            if key in memory:
                paid[key] = row
        return paid

    def _is_paid(self, task: Task, x: Vector) -> bool:
        """Whether the task needs no call at all at the user's point ``x``."""
        known = self._memory.get(key_of(x))
        return known is not None and known.gives(set(kinds_of(task)))

    def _answer(self, batch: Batch, row: int, key: bytes) -> None:
        known = self._memory[key]
        if known.parts is not None:
            batch.put(row, known.around(copy.deepcopy(value_of(batch.task, known.parts))))

    def _add_declared(self, rows: dict[bytes, int], points: Matrix) -> None:
        """Complete the simulations at these rows with the values of the declared constraints."""
        memory = self._memory
        lacking = [key for key in rows if memory[key].lacks("constraints")]
        if self._declared is None or not lacking:
            return
        batch = super().evaluate(self._declared, points[[rows[key] for key in lacking]], True)
        for key, values in zip(lacking, batch.values, strict=True):
            memory[key] = memory[key].completed("constraints", values)

    def _mark(self, rows: dict[bytes, int], is_used: bool) -> None:
        memory = self._memory
        memory.update({key: memory[key]._replace(is_used=is_used) for key in rows if key in memory})


def _of_rows(penalties: Vector | None, rows: list[int]) -> Vector | None:
    return None if penalties is None else penalties[rows]
