"""The evaluator of a checkpointed run, which answers from the file if it can."""

from typing import Protocol

import numpy as np

from basin._typing import Vector
from basin.checkpoint.file import Entry
from basin.evaluation.batch import Batch, Failure, Task
from basin.evaluation.evaluator import Ended, Evaluator
from basin.evaluation.spool import Spool
from basin.framework.problem.budget import Budget


def kind_of(task: Task) -> str:
    """The name under which a task's values are stored, vectorised or not."""
    return task.name.removesuffix("_batch")


class LeftStoredCourseError(BaseException):
    """Unwinds a step that needs a new value although stored ones remain that it has not used."""


class Store(Protocol):
    """Where the evaluations that are really made go."""

    closing: bool

    def before_evaluating(self) -> None:
        """Called before each wait for new values. It may raise to end the run."""

    def store(self, ended: list[Ended]) -> list[int]:
        """Write evaluations that have just ended, and return their ids."""

    def spool_for(self, batch: Batch) -> Spool | None:
        """Where workers may leave this batch's costs until they are stored, if anywhere."""


class ReplayEvaluator(Evaluator):
    """Replays stored evaluations, and has those that it passes on to ``inner`` stored.

    An entry is found by its kind and the bits of its point, so the order in which workers
    finished does not matter. It is used once, since a noisy function is asked again on purpose.
    """

    def __init__(self, inner: Evaluator, entries: list[Entry], recorder: Store) -> None:
        super().__init__(inner.reject)
        self._inner = inner
        inner.listener, inner.failures = self._store, []
        inner.spool_for = recorder.spool_for
        inner.is_optional = lambda x: self.is_optional is not None and self.is_optional(x)
        self._recorder = recorder
        self._stored = _by_point(entries)
        self._unused = sum(not entry.closing for entry in entries)
        self._refund_to: Budget | None = None
        self._rejected: dict[Batch, dict[int, Failure]] = {}
        # For each submitted batch: its entry if it is replayed, or its id once it has one.
        self._replayed: dict[Batch, Entry] = {}
        self._live: dict[Batch, int | None] = {}
        # While it replays, new points wait here, since the run may have no use for them.
        self._held: list[Batch] = []

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self._inner.workers

    @property
    def busy(self) -> int:
        return self._inner.busy

    @property
    def is_replaying(self) -> bool:
        """Whether the run has yet to catch up with the file."""
        return bool(self._unused)

    def ids_not_collected(self) -> list[int]:
        """The stored evaluations that the solver has submitted and not yet seen."""
        ids = [entry.id for entry in self._replayed.values()]
        return ids + [number for number in self._live.values() if number is not None]

    def keep_as_paid(self, entries: list[Entry], budget: Budget) -> None:
        """End the replay. The run has counted the ``entries``, so one that it asks for is free."""
        self._stored, self._unused, self._refund_to = _by_point(entries), 0, budget

    def release(self) -> Evaluator:
        """The inner evaluator, as it was before."""
        self._inner.listener = self._inner.spool_for = self._inner.is_optional = None
        return self._inner

    def evaluate(self, batch: Batch) -> None:
        try:
            if self._stored:
                self._evaluate_missing(batch)
            else:
                self._recorder.before_evaluating()
                self._inner.evaluate(batch)
        finally:
            self._record_failures(batch)

    def _evaluate_missing(self, batch: Batch) -> None:
        missing = []
        for row, x in enumerate(batch.points):
            if entry := self._take(batch.task, x):
                self._replay(batch, row, entry)
            else:
                missing.append(row)
        if not missing:
            return
        self._go_live()
        rest = Batch(batch.task, batch.points[missing])
        rest.candidates = batch.candidates
        try:
            self._inner.evaluate(rest)
        finally:
            batch.started += rest.started
            for place, row in enumerate(missing):
                batch.put(row, rest.get(place))
            for row, failure in self._rejected.pop(rest, {}).items():
                self._rejected.setdefault(batch, {})[missing[row]] = failure

    def submit(self, batch: Batch) -> None:
        if entry := self._take(batch.task, batch.points[0]):
            self._replayed[batch] = entry
        else:
            self._held.append(batch)
        if not self._unused:
            self._submit_held()

    def _submit_held(self) -> None:
        while self._held:
            batch = self._held.pop(0)
            self._live[batch] = None
            self._inner.submit(batch)

    def collect(self) -> Batch:
        if self._replayed:
            batch = min(self._replayed, key=lambda each: self._replayed[each].id)
            self._replay(batch, 0, self._replayed.pop(batch))
        else:
            self._go_live()
            self._submit_held()
            batch = self._inner.collect()
            del self._live[batch]
        self._record_failures(batch)
        return batch

    def abandon(self) -> None:
        self._held.clear()
        while self._replayed:
            self.collect()
        try:
            self._inner.abandon()
        finally:
            self._live.clear()
            for batch in list(self._rejected):
                self._record_failures(batch)

    def close(self) -> None:
        self._inner.close()

    def _take(self, task: Task, x: Vector) -> Entry | None:
        key = kind_of(task), np.ascontiguousarray(x).tobytes()
        entries = self._stored.get(key)
        if not entries:
            return None
        if len(entries) == 1:
            del self._stored[key]
        if self._refund_to is None:
            self._unused -= not entries[0].closing
        elif not entries[0].closing:
            self._refund_to.count(task, -1)
        return entries.pop(0)

    def _replay(self, batch: Batch, row: int, entry: Entry) -> None:
        batch.started += 1
        if entry.failure is None:
            batch.put(row, entry.value)
        else:
            batch.reject(row)
            self._rejected.setdefault(batch, {})[row] = entry.failure

    def _go_live(self) -> None:
        if self._unused and not self._recorder.closing:
            raise LeftStoredCourseError
        self._recorder.before_evaluating()

    def _store(self, ended: list[Ended]) -> None:
        for batch, row, failure in ended:
            if failure is not None:
                self._rejected.setdefault(batch, {})[row] = failure
        numbers = self._recorder.store(ended)
        if self._live:
            for (batch, _, _), number in zip(ended, numbers, strict=True):
                if batch in self._live:
                    self._live[batch] = number

    def _record_failures(self, batch: Batch) -> None:
        self._inner.failures.clear()
        failures = self._rejected.pop(batch, {})
        self.failures.extend(failures[row] for row in sorted(failures))


def _by_point(entries: list[Entry]) -> dict[tuple[str, bytes], list[Entry]]:
    found: dict[tuple[str, bytes], list[Entry]] = {}
    for entry in entries:
        found.setdefault((entry.kind, entry.x.tobytes()), []).append(entry)
    return found
