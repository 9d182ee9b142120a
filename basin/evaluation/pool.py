"""What all evaluators with workers share: jobs, their outcomes, and the count of calls."""

from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from basin._core.runtime.threads import allow_threads
from basin._typing import Matrix
from basin.evaluation.batch import Batch, Failure, Task, describe_point, name_point
from basin.evaluation.evaluator import Ended, Evaluator
from basin.evaluation.signals import hold_back_failure

#: Seconds for which calls may run on when their run is over. Quick ones then keep their values,
#: and their workers stay warm.
GRACE = 0.2


class Job(NamedTuple):
    """One call of the user's function: a row of a batch, or several if it is vectorised."""

    batch: Batch
    start: int
    stop: int

    @property
    def points(self) -> Matrix:
        return self.batch.points[self.start : self.stop]


class Outcome(NamedTuple):
    """How a call ended, with the values, the exception or an account of what happened.

    ``kind`` is ``"values"``, ``"abandoned"``, or the cause of a :class:`Failure`.
    """

    kind: str
    content: Any = None


ABANDONED = Outcome("abandoned")


def attempt(task: Task, points: Matrix, recorded: bool = False) -> Outcome:
    """Make one call, on a worker. ``recorded`` says that a failure would be kept for good."""
    try:
        outcome = Outcome("values", task.call(points))
    except BaseException as error:
        outcome = Outcome("exception", error)
    if recorded:
        hold_back_failure(outcome.content)
    return outcome


class Pool(Evaluator):
    """Splits batches into jobs, and counts the calls. A subclass gets them to its workers.

    It takes jobs from ``_waiting``, and calls ``_settle`` once for each that a worker began.

    Attributes:
        cores: How many of this machine's cores the workers have. The solver's kernels may use
            them between batches.
    """

    cores = 1

    def __init__(self, tasks: Mapping[str, Task], workers: int, reject: bool) -> None:
        super().__init__(reject)
        self.workers = workers
        self._tasks = tasks
        self._waiting: deque[Job] = deque()
        self._finished: deque[Batch] = deque()
        self._submitted: set[Batch] = set()
        self._rejected: dict[Batch, dict[int, Failure]] = {}
        self._ended: list[Ended] = []
        self._error: BaseException | None = None

    @abstractmethod
    def _dispatch(self) -> None:
        """Hand waiting jobs to free workers, which are started if need be."""

    @abstractmethod
    def _receive(self) -> None:
        """Wait a short while at most for a message from the workers, and settle what has ended."""

    @abstractmethod
    def _halt(self, urgent: bool) -> None:
        """Begin no more jobs, and end and settle those that run. Be quick if it is ``urgent``."""

    def evaluate(self, batch: Batch) -> None:
        allow_threads(1)
        try:
            self._enqueue(batch)
            while batch.started < len(batch.points):
                self._advance()
        except BaseException as error:
            self._give_up(urgent=not isinstance(error, Exception))
            raise
        allow_threads(1 if self._submitted else self.cores)
        if self._rejected:
            self._record_failures(batch)

    def submit(self, batch: Batch) -> None:
        allow_threads(1)
        self._submitted.add(batch)
        self._enqueue(batch)
        self._dispatch()

    def collect(self) -> Batch:
        try:
            while not self._finished:
                self._advance()
        except BaseException as error:
            self._give_up(urgent=not isinstance(error, Exception))
            raise
        batch = self._finished.popleft()
        self._submitted.remove(batch)
        self._record_failures(batch)
        return batch

    def abandon(self) -> None:
        if self._submitted:
            self._give_up(urgent=False)

    def _enqueue(self, batch: Batch) -> None:
        count = len(batch.points)
        parts = min(count, self.workers) if batch.task.vectorized else count
        edges = [count * part // max(parts, 1) for part in range(parts + 1)]
        self._waiting.extend(Job(batch, start, stop) for start, stop in pairwise(edges))

    def _advance(self) -> None:
        self._dispatch()
        self._receive()
        if self._error is not None:
            raise self._error

    def _give_up(self, urgent: bool) -> None:
        self._waiting.clear()
        try:
            self._halt(urgent)
        except BaseException:
            self._halt(urgent=True)
            raise
        finally:
            self._tell_listener()
            for batch in list(self._rejected):
                self._record_failures(batch)
            self._finished.clear()
            self._submitted.clear()
            self._error = None

    def _settle(self, job: Job, outcome: Outcome) -> None:
        self._take_outcome(job, outcome)
        self._tell_listener()

    def _take_outcome(self, job: Job, outcome: Outcome) -> None:
        """The first half of :meth:`_settle`, so that the listener may hear of many jobs at once."""
        batch, start, stop = job
        batch.started += stop - start
        failures: dict[int, Failure] = {}
        if outcome.kind == "values":
            batch.put_rows(start, outcome.content)
        elif outcome.kind == "abandoned":
            return
        elif self._goes_on_after(job, outcome):
            failures = {row: _failure(batch.points[row], outcome) for row in range(start, stop)}
            self._rejected.setdefault(batch, {}).update(failures)
        else:
            if self._error is None:
                self._error = _error_for(job, outcome)
            return
        if batch in self._submitted:
            self._finished.append(batch)
        if self.listener is not None:
            for row in range(start, stop):
                self._ended.append((batch, row, failures.get(row)))

    def _goes_on_after(self, job: Job, outcome: Outcome) -> bool:
        is_error = outcome.kind == "exception"
        return self.rejects(outcome.content, job.points) if is_error else self.reject

    def _cannot_load(self, error: BaseException) -> None:
        """End the run, even if it rejects points: no worker will be able to evaluate any."""
        error.add_note(
            "basin was loading the function in a worker, which must be able to import it"
        )
        self._error = error

    def _tell_listener(self) -> None:
        if not self._ended or self.listener is None:
            return
        ended, self._ended = self._ended, []
        try:
            self.listener(ended)
        except Exception as error:
            # It is raised once the other calls that have ended are accounted for.
            if self._error is None:
                self._error = error

    def _record_failures(self, batch: Batch) -> None:
        """List them by row, so that the result does not depend on which worker was quicker."""
        failures = self._rejected.pop(batch, {})
        self.failures.extend(failures[row] for row in sorted(failures))


def _failure(x: Matrix, outcome: Outcome) -> Failure:
    if outcome.kind == "exception":
        return Failure.from_exception(x, outcome.content)
    return Failure(x.copy(), outcome.kind, outcome.content)


def _error_for(job: Job, outcome: Outcome) -> BaseException:
    points = job.points if job.batch.task.vectorized else job.points[0]
    if outcome.kind == "exception":
        name_point(outcome.content, points, job.batch.task.names)
        return outcome.content
    kind = TimeoutError if outcome.kind == "timeout" else RuntimeError
    error = kind(f"{outcome.content}, at {describe_point(points, job.batch.task.names)}")
    error.add_note("With on_error='reject', the run would reject such a point and go on.")
    return error
