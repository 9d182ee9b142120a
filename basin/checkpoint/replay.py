"""The evaluator of a checkpointed run, which answers from the file if it can."""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from basin._typing import Vector
from basin.checkpoint.file import Entry
from basin.evaluation.batch import Batch, Failure, Task
from basin.evaluation.evaluator import Evaluator


def kind_of(task: Task) -> str:
    """The name under which a task's values are stored, vectorised or not."""
    return task.name.removesuffix("_batch")


class Keeper(Protocol):
    """What a journal tells of the evaluations that are really made."""

    def before_evaluating(self) -> None:
        """Called before each wait for new values. It may raise to end the run."""

    def store(self, batch: Batch, row: int, failure: Failure | None) -> int:
        """Write an evaluation that has just ended, and return its id."""

    def left_stored_course(self, unused: int) -> None:
        """Called when the run needs new values although ``unused`` stored ones remain."""


class ReplayEvaluator(Evaluator):
    """Replays stored evaluations, and has those that it passes on to ``inner`` stored.

    An entry is found by its kind and the bits of its point, so the order in which workers
    finished does not matter. It is used once, since a noisy function is asked again on purpose.
    """

    def __init__(self, inner: Evaluator, entries: Iterable[Entry], keeper: Keeper) -> None:
        super().__init__(inner.reject)
        self._inner = inner
        inner.listener, inner.failures = self._store, []
        self._keeper = keeper
        self._stored: dict[tuple[str, bytes], list[Entry]] = {}
        self._unused = 0
        for entry in entries:
            self._stored.setdefault((entry.kind, entry.x.tobytes()), []).append(entry)
            self._unused += not entry.closing
        self._rejected: dict[Batch, dict[int, Failure]] = {}
        # For each submitted batch: its entry if it is replayed, or its id once it has one.
        self._replayed: dict[Batch, Entry] = {}
        self._live: dict[Batch, int | None] = {}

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

    def evaluate(self, batch: Batch) -> None:
        try:
            if self._stored:
                self._evaluate_missing(batch)
            else:
                self._keeper.before_evaluating()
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
            for row, value in zip(missing, rest.values, strict=True):
                batch.values[row] = value
            for row, failure in self._rejected.pop(rest, {}).items():
                self._rejected.setdefault(batch, {})[missing[row]] = failure

    def submit(self, batch: Batch) -> None:
        if entry := self._take(batch.task, batch.points[0]):
            self._replayed[batch] = entry
        else:
            self._live[batch] = None
            self._inner.submit(batch)

    def collect(self) -> Batch:
        if self._replayed:
            batch = min(self._replayed, key=lambda each: self._replayed[each].id)
            self._replay(batch, 0, self._replayed.pop(batch))
        else:
            self._go_live()
            batch = self._inner.collect()
            del self._live[batch]
        self._record_failures(batch)
        return batch

    def abandon(self) -> None:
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
        self._unused -= not entries[0].closing
        return entries.pop(0)

    def _replay(self, batch: Batch, row: int, entry: Entry) -> None:
        batch.started += 1
        if entry.failure is None:
            batch.values[row] = entry.value
        else:
            batch.values[row] = math.nan if batch.task.scalar else None
            self._rejected.setdefault(batch, {})[row] = entry.failure

    def _go_live(self) -> None:
        if self._unused:
            self._keeper.left_stored_course(self._unused)
            self._stored.clear()
            self._unused = 0
        self._keeper.before_evaluating()

    def _store(self, batch: Batch, row: int, failure: Failure | None) -> None:
        if failure is not None:
            self._rejected.setdefault(batch, {})[row] = failure
        number = self._keeper.store(batch, row, failure)
        if batch in self._live:
            self._live[batch] = number

    def _record_failures(self, batch: Batch) -> None:
        self._inner.failures.clear()
        failures = self._rejected.pop(batch, {})
        self.failures.extend(failures[row] for row in sorted(failures))
