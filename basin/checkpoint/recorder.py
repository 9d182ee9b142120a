"""Decides what goes into a run's file, and when."""

import dataclasses
import errno
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from basin.checkpoint.codec import encode
from basin.checkpoint.replay import ReplayEvaluator, kind_of
from basin.checkpoint.stored import StoredPart
from basin.checkpoint.writer import Throttle, Writer
from basin.evaluation.batch import Batch, Failure, describe_point
from basin.evaluation.values import is_sparse
from basin.framework.observer import Observer
from basin.framework.problem.problem import Problem
from basin.framework.result import Result, result_of
from basin.framework.state import State
from basin.observers.history import iteration_of

# These are made again from other tables, or belong to one release.
_NOT_IN_THE_RESULT = ("state", "history", "failures")


class FileKeeper(Observer):
    """Writes each evaluation as it ends, a row for each iteration, snapshots and the result.

    Attributes:
        closing: Whether the iterations are over. A longer run will not repeat what follows.
    """

    def __init__(
        self, path: Path, writer: Writer, stored: StoredPart, problem: Problem, state: State
    ) -> None:
        self.closing = False
        self._path, self._writer, self._stored = path, writer, stored
        self._problem, self._state = problem, state
        self._last_id = stored.last_id
        self._best_found_at = problem.ledger.best.nfev if stored.result else -1
        self._best_candidate = math.nan
        self._snapshots = Throttle()
        self._behind_the_file = False
        self._journal = ReplayEvaluator(problem.evaluator, stored.take_entries(), self)
        problem.evaluator = self._journal
        problem.keep_account_in(problem.ledger)

    def before_evaluating(self) -> None:
        if not self.closing:
            self._store_best()
        self.raise_if_broken()

    def store(self, batch: Batch, row: int, failure: Failure | None) -> int:
        kind, x = kind_of(batch.task), batch.points[row]
        value = float(batch.values[row]) if batch.task.scalar else batch.values[row]
        cost = self._cost_in(kind, value)
        cause, message = (failure.cause, _storable(failure.message)) if failure else (None, None)
        point = x.astype("<f8").tobytes()
        outcome = cost, *encode(value), cause, message
        flags = int(batch.candidates), int(self.closing)
        self._writer.put("evaluations", self._last_id + 1, kind, point, *outcome, *flags)
        # Only now, or Ctrl-C could leave a gap in the ids, which reads as damage.
        self._last_id += 1
        if batch.candidates and cost is not None and not cost >= self._best_candidate:
            self._best_candidate = cost
        self._writer.sync_if_due()
        return self._last_id

    def left_stored_course(self, unused: int) -> None:
        self.adopt_stored_best()
        if self.closing:
            self._behind_the_file = True
            return
        self._writer.drop_iterations_after(self._state.nit)
        if self._stored.misfit:
            warnings.warn(
                f"{self._path} holds a state that this release cannot take up "
                f"({self._stored.misfit}), and the search now takes another course: the {unused} "
                "later evaluations stay in the file, but do not guide it",
                RuntimeWarning,
                stacklevel=2,
            )

    def adopt_stored_best(self) -> None:
        """Keep the file's best point in a run that will not come across it again."""
        stored = self._stored.result
        # A fit's best point must be the one at which its solver has the residuals.
        if stored and not stored["constraint_violation"] and not self._problem.defines("residual"):
            ledger = self._problem.ledger
            if not ledger.best.penalty:
                ledger.best.consider(stored["x"], stored["fun"], ledger.counts.nfev)

    def end_iterations(self) -> None:
        """Note that only the solver's closing evaluations will follow."""
        self._store_best()
        self.closing = True
        if self._journal.is_replaying:
            self.adopt_stored_best()

    def observe(self, problem: Problem, state: State) -> None:
        if not self._journal.is_replaying:
            entry = dict(vars(iteration_of(state)))
            with self._writer.together():
                self._writer.put("iterations", entry.pop("nit"), *encode(entry))
                self._store_best()
        self.raise_if_broken()

    def snapshot(self, last: bool) -> None:
        """Store the state, from which the next iteration can begin, if it is time or the last."""
        if self._journal.is_replaying or not (last or self._snapshots.is_due):
            return
        first = min(self._journal.ids_not_collected(), default=self._last_id + 1)
        with self._snapshots:
            try:
                tree, arrays = encode({"state": self._state, "replay_from": first})
            except TypeError as error:
                message = f"{self._path} has no snapshot of this iteration: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return
            # Without a snapshot a resumed run replays more, and loses nothing.
            if self._writer.fits(len(tree) + len(arrays)):
                self._writer.put("records", "snapshot", tree, arrays)

    def finish(self, result: Result) -> None:
        if not (self._journal.is_replaying or self._behind_the_file):
            self._store_result(result)

    def raise_if_broken(self) -> None:
        """End the run if the file can no longer be written."""
        cause = self._writer.error
        if cause is None:
            return
        best = self._problem.ledger.best
        message = f"the checkpoint {self._path} cannot be written ({cause})"
        if best.x is not None:
            message += f"; the best value so far is {best.cost!r}, at {describe_point(best.x)}"
        message += ". When that is mended, the same call goes on from what it holds"
        full = getattr(cause, "sqlite_errorname", "") == "SQLITE_FULL"
        raise OSError(errno.ENOSPC if full else errno.EIO, message) from cause

    def _store_best(self) -> None:
        best = self._problem.ledger.best
        if best.nfev == self._best_found_at or self._journal.is_replaying:
            return
        self._best_found_at = best.nfev
        # A reader finds the best of the candidates that came after the stored result by itself.
        if best.cost != self._best_candidate:
            self._store_result(result_of(self._state, None, {}))

    def _store_result(self, result: Result) -> None:
        names = (field.name for field in dataclasses.fields(result))
        fields = {name: getattr(result, name) for name in names if name not in _NOT_IN_THE_RESULT}
        if not (isinstance(result.jac, np.ndarray) or is_sparse(result.jac)):
            fields["jac"] = None
        fields |= {"reason": result.reason and result.reason.value, "last_id": self._last_id}
        self._best_candidate = math.nan
        self._writer.put("records", "result", *encode(fields))

    def _cost_in(self, kind: str, value: Any) -> float | None:
        """The cost that a value holds or implies, if it is a number."""
        while isinstance(value, tuple):
            value = value[0]
        if value is not None and kind in ("residual", "residual_and_jacobian"):
            with np.errstate(all="ignore"):
                value = float(self._problem.cost_of_residual(value))
        return float(value) if isinstance(value, float) and not math.isnan(value) else None


def _storable(text: str) -> str:
    """``text`` without the lone surrogates that file names can bring in."""
    return text.encode(errors="backslashreplace").decode()
