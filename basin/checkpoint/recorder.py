"""The executor's hooks for a checkpoint: what goes into the file, and when."""

import contextlib
import copy
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from basin.checkpoint.catch_up import adopt_best, catch_up
from basin.checkpoint.file import Reader, Row, evaluation_row
from basin.checkpoint.replay import LeftStoredCourseError, ReplayEvaluator, kind_of
from basin.checkpoint.run_file import RunFile
from basin.checkpoint.stored import StoredPart, check_functions
from basin.checkpoint.writer import Throttle
from basin.evaluation.batch import Batch
from basin.evaluation.evaluator import Ended
from basin.evaluation.outputs import value_in
from basin.evaluation.spool import Spool
from basin.framework.criteria import Criterion
from basin.framework.hooks import Step
from basin.framework.iteration import first_stop, replace_state, start
from basin.framework.problem.problem import Problem
from basin.framework.problem.returned import ConstraintsFoundError, is_misfit, sizes_of
from basin.framework.problem.tasks import calls_objective
from basin.framework.result import Result, result_of
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.observers.history import History


class Recorder:
    """Writes each evaluation as it ends, a row for each iteration, snapshots and the result.

    Args:
        identity: Gives the arguments that define the problem.
        history: An observer that is to have the stored iterations too.
        keeps_first_state: Whether the first state is stored at once, since the next call may not
            be able to make it again.

    Attributes:
        closing: Whether the iterations are over. A longer run will not repeat what follows.
    """

    _replay: ReplayEvaluator
    _best_candidate: float
    _unstarted: State | None

    def __init__(
        self,
        path: Path,
        identity: Callable[[Problem, State], Mapping[str, Any]],
        history: History | None = None,
        keeps_first_state: bool = False,
    ) -> None:
        self._path, self._identity, self._history = path, identity, history
        self._keeps_first_state = keeps_first_state
        self._is_open = False

    # The executor's hooks.

    def open(
        self, problem: Problem, solver: Solver[Any], state: State, criteria: Sequence[Criterion]
    ) -> None:
        self._problem, self._state, self._criteria = problem, state, criteria
        file = RunFile(self._path, self._identity(problem, state), state, self._check)
        try:
            self._take_up(file)
        except BaseException:
            file.close()
            raise
        self._is_open = True

    def around(self, step: Step) -> Step:
        def guarded(problem: Problem, solver: Solver[Any], state: State) -> Stop | None:
            try:
                return step(problem, solver, state)
            except LeftStoredCourseError:
                self._catch_up(solver)
            return (
                start(problem, solver, state)
                or first_stop(self._criteria, state)
                or step(problem, solver, state)
            )

        return guarded

    def begin_again(self, is_first_iteration: bool) -> None:
        problem, state = self._problem, self._state
        self._unstarted = self._unstarted and copy.deepcopy(state)
        with self._file.writer.together():
            method = self._identity(problem, state)["method"]
            self._file.put_output_sizes(problem.log.output_sizes, method)
            # The next call will begin with the method that has taken over here.
            if is_first_iteration and not self._replay.is_replaying:
                self._snapshot()

    def after_iteration(self) -> None:
        if not self._replay.is_replaying:
            with self._file.writer.together():
                self._file.put_iteration(self._state)
                self._store_best()
        self._file.raise_if_broken(self._state)

    def after_criteria(self, can_go_on: bool, is_last: bool) -> None:
        # A solver that has said it is done would not say so again after a resume.
        if can_go_on and not self._replay.is_replaying and (is_last or self._snapshots.is_due):
            self._snapshot()

    def before_finish(self) -> None:
        self._store_best()
        self.closing = True
        # A smaller budget than the file's loses nothing. But a fit's best point must be the one
        # at which its solver has the residuals, and the file does not know penalties.
        problem = self._problem
        comparable = not (problem.defines("residual") or problem.log.best.penalty)
        if self._replay.is_replaying and comparable:
            adopt_best(problem.log, self._file.stored.result)
        self._is_behind_the_file = self._replay.is_replaying

    def close(self, result: Result | None) -> None:
        if not self._is_open:
            return
        self._is_open = False
        with contextlib.closing(self._file):
            self._problem.evaluator = self._replay.release()
            if result is None:
                return
            if not (self._replay.is_replaying or self._is_behind_the_file):
                self._file.put_result(result)
            if result.reason not in (TerminationReason.ERROR, TerminationReason.INTERRUPTED):
                self._file.raise_if_broken(self._state)

    # What the replaying evaluator calls.

    def before_evaluating(self) -> None:
        if not self.closing:
            self._store_best()
        self._file.raise_if_broken(self._state)

    def store(self, ended: list[Ended]) -> list[int]:
        sizes, first = self._problem.log.output_sizes, self._file.last_id + 1
        rows: list[Row] = []
        numbers, lowest = [], self._best_candidate
        for batch, row, failure in ended:
            numbers.append(first + len(rows))
            kind, value = kind_of(batch.task), batch.get(row)
            cost = self._cost_in(kind, value)
            if is_misfit(cost, value, sizes) and calls_objective(batch.task):
                continue  # it ends the run, and would end the mended one too
            candidate = batch.candidates and not any(sizes_of(value))
            x = batch.points[row]
            rows.append(evaluation_row(kind, x, value, cost, failure, candidate, self.closing))
            if candidate and not (math.isnan(cost) or cost >= lowest):
                lowest = cost
        self._file.put_evaluations(rows)
        self._best_candidate = lowest
        self._file.writer.sync_if_due()
        return numbers

    def spool_for(self, batch: Batch) -> Spool | None:
        if batch.task.name != "cost" or self._problem.log.returns_constraints:
            return None
        return self._file.spool(batch.points.shape[1], batch.candidates, self.closing)

    def _check(self, stored: StoredPart) -> None:
        problem = self._problem
        if self._state.started and stored.last_id and stored.state is None:
            raise ValueError(
                f"{self._path} has no snapshot to go on from, and this state has run already: "
                "give the state that the run began with"
            )
        if stored.samples:
            evaluator, failures = problem.evaluator, problem.evaluator.failures
            evaluator.failures = []
            try:
                check_functions(self._path, stored.samples, problem.tasks, evaluator)
            finally:
                evaluator.failures = failures
                evaluator.close()

    def _take_up(self, file: RunFile) -> None:
        problem, state, stored = self._problem, self._state, file.stored
        self._file, self._snapshots = file, Throttle()
        self.closing = self._is_behind_the_file = False
        self._unstarted = None if state.started or stored.is_new else copy.deepcopy(state)
        if stored.state is not None:
            stored.state.evaluation_log.space = state.evaluation_log.space
            replace_state(state, stored.state)
            problem.resume_from(state.evaluation_log)
        if state.seed is None and stored.result is not None:
            state.seed = stored.result["seed"]
        if self._history is not None and stored.state is not None:
            with Reader(self._path) as reader:
                self._history.entries = [each for each in reader.history() if each.nit <= state.nit]
        self._best_found_at = problem.log.best.nfev if stored.result else -1
        self._best_candidate = math.nan
        self._replay = ReplayEvaluator(problem.evaluator, stored.take_entries(), self)
        problem.evaluator = self._replay
        if stored.is_new and self._keeps_first_state:
            file.put_snapshot(state, 1)

    def _catch_up(self, solver: Solver[Any]) -> None:
        log, sizes = self._problem.log, self._file.stored.output_sizes
        if sizes is not None and (log.must_begin_again or not log.returns_constraints):
            self._problem.recall(wait=False)
            log.output_sizes, log.must_begin_again = sizes, True
            raise ConstraintsFoundError
        with Reader(self._path) as reader:
            entries, history, result = reader.entries(), reader.history(), reader.result()
        problem, iterations = self._problem, history[-1].nit if history else 0
        problem.recall(wait=False)
        self._replay.keep_as_paid(entries, problem.counter.budget)
        catch_up(problem, solver, self._state, self._unstarted, entries, result, iterations)
        if self._history is not None:
            beyond = [each for each in self._history.entries if each.nit > iterations]
            self._history.entries = history + beyond
        if self._state.started:  # otherwise it has yet to ask for stored values, which are free
            self._snapshot()

    def _snapshot(self) -> None:
        first = min(self._replay.ids_not_collected(), default=self._file.last_id + 1)
        with self._snapshots:
            self._file.put_snapshot(self._state, first)

    def _store_best(self) -> None:
        best = self._problem.log.best
        if best.nfev == self._best_found_at or self._replay.is_replaying:
            return
        self._best_found_at = best.nfev
        # A reader finds the best of the candidates that came after the stored result by itself.
        if best.cost != self._best_candidate:
            self._best_candidate = math.nan
            self._file.put_result(result_of(self._state, None, {}, self._problem.batch_size))

    def _cost_in(self, kind: str, value: Any) -> float:
        """The cost that a value holds or implies, or NaN."""
        if type(value) is float:
            return value
        value = value_in(value)
        while isinstance(value, tuple):
            value = value[0]
        if value is not None and kind in ("residual", "residual_and_jacobian"):
            with np.errstate(all="ignore"):
                value = float(self._problem.counter.cost_of_residual(value))
        return float(value) if isinstance(value, float) else math.nan
