"""The checkpoint of a search whose caller evaluates the points.

Such a search cannot be replayed from its evaluations alone, since it also depends on what was
asked for, and when. So its whole state is stored after every call that changes it.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from basin.checkpoint.catch_up import catch_up
from basin.checkpoint.codec import encode
from basin.checkpoint.file import Reader, evaluation_row
from basin.checkpoint.run_file import RunFile
from basin.checkpoint.stored import StoredPart, check_functions
from basin.evaluation.outputs import value_in, with_outputs_of
from basin.evaluation.serial import SerialEvaluator
from basin.framework.iteration import replace_state
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.sampling.matcher import PointMatcher, Told
from basin.sampling.state import SamplerState


class AskTellFile:
    """Opens the file, and puts the search that it holds into ``state``.

    Attributes:
        matcher: The one that knows the points that are out.
    """

    def __init__(
        self,
        path: Path,
        identity: Mapping[str, Any],
        problem: Problem,
        solver: Solver[Any],
        state: SamplerState,
    ) -> None:
        limits = problem.constraints and problem.constraints.limits_of_told
        identity = {"ask_tell": True, **identity, "constraint_limits": limits or None}
        self._file = RunFile(path, identity, state, partial(_check_constraints, path, problem))
        self._state, self.matcher, self._last_nit = state, PointMatcher(), 0
        self._new_method: str | None = None
        try:
            if not self._file.stored.is_new:
                self._restore(problem, solver)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    def begin_again(self, state: SamplerState, matcher: PointMatcher, method: str) -> None:
        """Record this search from the next save on, since the values have brought constraints."""
        self._state, self.matcher, self._new_method = state, matcher, method

    def save(self, result: Result, method_state: State, told: Told | None) -> None:
        """Write what one call has changed, all or nothing."""
        file = self._file
        with file.writer.together():
            if self._new_method is not None:
                file.put_output_sizes(self._state.evaluation_log.output_sizes, self._new_method)
                self._new_method = None
            if told is not None:
                self._put_evaluations(told)
            if method_state.nit > self._last_nit:
                file.put_iteration(method_state)
                self._last_nit = method_state.nit
            file.put_snapshot(self._state, file.last_id + 1, matcher=self.matcher)
            file.writer.put("records", "pending", *encode(self.matcher.pending(self._state)))
            file.put_result(result)
        file.writer.sync_if_due()
        file.raise_if_broken(self._state)

    def _put_evaluations(self, told: Told) -> None:
        rows = []
        for row, (x, cost) in enumerate(zip(told.points, told.costs.tolist(), strict=True)):
            kind, value = "cost", cost
            if told.constraints is not None:
                values = ConstraintValues(*(part[row] for part in told.constraints))
                kind, value = "constrained", (cost, values)
            rows.append(
                evaluation_row(kind, x, with_outputs_of(told.outputs.get(row), value), cost)
            )
        self._file.put_evaluations(rows)

    def _restore(self, problem: Problem, solver: Solver[Any]) -> None:
        stored, state = self._file.stored, self._state
        self._last_nit = 0 if stored.result is None else stored.result["nit"]
        if stored.state is not None and stored.matcher is not None and not stored.entries:
            replace_state(state, stored.state)
            problem.resume_from(state.evaluation_log)
            self.matcher = stored.matcher
            return
        with Reader(self._file.path) as reader:
            entries, pending = reader.entries(), reader.record("pending")
        if entries:
            catch_up(problem, solver, state, None, entries, stored.result, self._last_nit)
        if pending is not None:
            self.matcher.expect(solver, state, pending)


def _check_constraints(path: Path, problem: Problem, stored: StoredPart) -> None:
    """Refuse constraint functions that have changed, and no longer give the stored values."""
    if problem._declared is not None and not problem._declared.told:
        samples = [
            each._replace(kind="constraints", value=value_in(each.value)[1])
            for each in stored.samples
        ]
        check_functions(path, samples, problem.tasks, SerialEvaluator(reject=False))
