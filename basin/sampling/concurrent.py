"""Several runs side by side, whose points share batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.evaluation.batch import Batch
from basin.framework.problem.problem import Problem
from basin.framework.solver import StoredPoints
from basin.sampling.candidates import Candidates, join
from basin.sampling.replay import Request
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler


class Concurrent(Sampler):
    """Asks for the batches of all its ``runs`` as one, and routes each value to its run.

    Attributes:
        leader: The run with the lowest median value.
    """

    def __init__(self, runs: list[Run]) -> None:
        self.runs, self.leader = runs, runs[0]
        self.batch: Candidates | None = None

    @property
    def core(self) -> Any:
        return self.leader.core

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if len(self.runs) == 1:
            return self.runs[0].ask(solver, count)
        if count is None:
            self.batch = join([run.ask(solver) for run in self.runs])
            return self.batch
        parts = [self._least_asked(solver).ask(solver, 1) for _ in range(count)]
        return join(parts) if parts else self.leader.ask(solver, 0)

    def tell(self, solver: Any, told: Candidates) -> bool:
        if told is self.runs[0].batch:
            return self.runs[0].tell(solver, told)
        ended = False
        if told is self.batch:
            self.batch, first = None, 0
            for run in self.runs:
                assert run.batch is not None
                part, first = run.batch.evaluated_in(told, first), first + len(run.batch)
                ended |= run.tell(solver, part)
            return ended
        for row, origin in enumerate(told.origins):
            if origin is None:
                runs = [max(self.runs, key=lambda run: run.handed_out - len(run.arrived))]
            else:  # its run may have ended
                runs = [run for run in self.runs if run.number == origin.run]
            ended |= any(run.tell(solver, told.take([row])) for run in runs)
        return ended

    def inject(self, solver: Any, candidates: Candidates) -> None:
        self.leader.inject(solver, candidates)

    def centre(self) -> tuple[Vector, float]:
        return self.leader.centre()

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.leader.catch_up(solver, stored, best)

    def labelled(self) -> Candidates:
        """A copy of the batch with its ``origins``, so that it can be told in parts."""
        return join([run.labelled() for run in self.runs])

    def _least_asked(self, solver: Any) -> Run:
        def progress(run: Run) -> tuple[bool, int]:
            return run.handed_out >= len(run.draw(solver)), run.handed_out

        return min(self.runs, key=progress)


def evaluate_together(
    problem: Problem, requests: Sequence[Request], answers: dict[int, list[Any]]
) -> None:
    """Evaluate the requests of replayed runs, in one batch for each of the user's functions.

    ``answers`` gets the values of each request by its index, also if this raises before it has
    served the others. A budget that cannot pay for all goes to the first. Equal requests are
    evaluated once. The points are counted, and only their runs know which are candidates.
    """
    by_task: dict[str, dict[bytes, list[int]]] = {}
    for index, (name, points) in enumerate(requests):
        by_task.setdefault(name, {}).setdefault(points.tobytes(), []).append(index)
    budget = problem.counter.budget
    for name, equals in by_task.items():
        task, groups = problem.tasks[name], list(equals.values())
        parts = [requests[group[0]].points for group in groups]
        ends = np.cumsum([len(part) for part in parts])
        budget.allow(task, len(parts[0]), True)
        paid = int((ends <= budget.allow(task, int(ends[-1]), False)).sum())
        batch, is_complete = Batch(task, np.concatenate(parts[:paid])), False
        try:
            with np.errstate(all="ignore"):  # the user did not ask for these points
                problem.evaluator.evaluate(batch)
            is_complete = True
        finally:
            budget.count(task, batch.started)
            for group, part, end in zip(groups[:paid], parts, ends, strict=False):
                values = list(batch.values[end - len(part) : end])
                # After an exception, a missing value need not mean that its point was rejected.
                if is_complete or all(value is not None for value in values):
                    answers.update(dict.fromkeys(group, values))
        if paid < len(parts):
            raise budget.refusal(False)


def residual_in(problem: Problem, value: Any) -> Vector:
    """The residuals in the value of a call. Any other number of them than before is refused."""
    residual: Vector = value[0] if isinstance(value, tuple) else value
    problem.counter.check_size(residual)
    return residual


def residuals_at(problem: Problem, points: Matrix, kept: Mask | None) -> Matrix:
    """The ``kept`` residuals at each row, whose number is known, and NaN for a rejected one."""
    task = next(name for name in problem.tasks if "residual" in name)
    answers: dict[int, list[Any]] = {}
    evaluate_together(problem, [Request(task, points)], answers)
    rejected = np.full(problem.counter.residual_size or 1, np.nan)
    rows = np.array(
        [rejected if each is None else residual_in(problem, each) for each in answers[0]]
    )
    return rows if kept is None else rows.compress(kept, axis=1)
