"""Runs a solver without letting it evaluate, by replaying its step against the values told so far.

A solver calls the problem and waits for the answer. Here it runs on a copy of its state, and is
answered from a table. At the first points that are not in the table the attempt is dropped, and
those points are the next batch. So no thread is suspended in the middle of a step, and the run
can be stored at any moment.
"""

import copy
import sys
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.serial import SerialEvaluator
from basin.framework.criteria import Criterion
from basin.framework.executor import Loop, stop_of
from basin.framework.problem.problem import Problem
from basin.framework.record import Record, storable
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop


class Replayed(NamedTuple):
    """The parts of a replayed run that are no plain data, and so come with each call."""

    problem: Any
    solver: Solver[Any]
    criteria: Sequence[Criterion]
    batch_size: int = 1


@storable
class Request(NamedTuple):
    """The ``points``, in the user's units, at which a run needs the ``task`` of this name."""

    task: str
    points: Matrix


class UnknownPointsError(BaseException):
    """Ends an attempt at a step. No ``except Exception`` in a solver can swallow it.

    ``probe`` is True unless the points are known to be candidates for the best.
    """

    def __init__(self, task: Task, points: Matrix, probe: bool = True) -> None:
        self.request, self.probe = Request(task.name, points), probe


class AnswerTable(SerialEvaluator):
    """Answers a solver's calls from what has been told. Each answer serves one call.

    Args:
        answers: The bytes of each point with its value, oldest first.
    """

    # A solver is to ask for all that it can at once, since each new request is another attempt.
    workers = sys.maxsize

    def __init__(self, answers: Sequence[tuple[Any, Any]]) -> None:
        super().__init__(reject=False)
        self._answers: dict[Any, deque[Any]] = {}
        for key, value in answers:
            self._answers.setdefault(key, deque()).append(value)

    def evaluate_one(self, task: Task, x: Vector) -> Any:
        return copy.deepcopy(self._take((task.name, x.tobytes()), task, x))

    def evaluate(self, batch: Batch) -> None:
        unknown = []
        for row, x in enumerate(batch.points):
            try:
                batch.put(row, self.evaluate_one(batch.task, x))
            except UnknownPointsError:
                unknown.append(row)
        if unknown:
            raise UnknownPointsError(batch.task, batch.points[unknown], not batch.candidates)
        batch.started = len(batch.points)

    def _take(self, key: Any, task: Task, x: Vector, probe: bool = True) -> Any:
        if not self._answers.get(key):
            raise UnknownPointsError(task, x[np.newaxis].copy(), probe)
        return self._answers[key].popleft()


class _Attempt(Loop[Any]):
    def _conclude_after(self, error: BaseException) -> None:
        if not isinstance(error, UnknownPointsError):  # nobody would read that result
            super()._conclude_after(error)


def problem_of(replayed: Replayed, state: State) -> Problem:
    """A problem that counts on from ``state``, for one attempt."""
    problem = Problem(replayed.problem)
    problem.resume_from(state.evaluation_log)
    problem.prepare(state.param.size)
    problem.batch_size, problem.running = replayed.batch_size, True
    return problem


def attempt_step(
    replayed: Replayed, problem: Problem, state: State, table: AnswerTable
) -> Stop | None:
    """Make one iteration from ``state``, or raise :class:`UnknownPointsError` in the middle."""
    problem.evaluator = table
    loop = _Attempt(problem, replayed.solver, state, replayed.criteria)
    loop.step()
    return stop_of(loop)


class ReplayedRun(Record):
    """A run that asks for every call of the user's functions, derivatives included.

    Attributes:
        state: The solver's, as of its last whole iteration.
        latest: The same as of the last value told, as if a budget had ended the run there.
        answers: What has been told since ``state``.
        request: What it needs next, or None if it has ended.
        stop: Why it has ended.
        batch_size: That of the iteration under way, which a replay must not change.
        residual_size: How many residuals the solver gets, once that is known.
    """

    def __init__(self, state: State) -> None:
        self.state: Any = state
        self.latest: Any = state
        self.answers: list[tuple[tuple[str, bytes], Any]] = []
        self.request: Request | None = None
        self.stop: Stop | None = None
        self.batch_size = 1
        self.residual_size: int | None = None

    def tell(self, replayed: Replayed, values: Sequence[Any]) -> None:
        """Take a value for each point of the request, and go on to the next."""
        assert self.request is not None
        task, points = self.request
        self.answers += [
            ((task, x.tobytes()), each) for x, each in zip(points, values, strict=True)
        ]
        self.advance(replayed)

    def advance(self, replayed: Replayed) -> None:
        """Make iterations until one needs a new value, or the run ends."""
        while True:
            if not self.answers:
                self.batch_size = replayed.batch_size
            state = copy.deepcopy(self.state)
            problem = problem_of(replayed._replace(batch_size=self.batch_size), state)
            problem.counter.residual_size = self.residual_size
            try:
                stop = attempt_step(replayed, problem, state, AnswerTable(self.answers))
            except UnknownPointsError as unknown:
                self.latest, self.request = state, unknown.request
                return
            self.state = self.latest = state
            self.answers, self.residual_size = [], problem.counter.residual_size
            if stop is not None:
                self.end(stop)
                return

    def end(self, stop: Stop) -> None:
        """End the run where it stands."""
        self.state, self.stop, self.request, self.answers = self.latest, stop, None, []
