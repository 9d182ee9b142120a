"""The checkpoint of a search whose caller evaluates the points.

Such a search cannot be replayed from its evaluations alone, since it also depends on what was
asked for, and when. So its whole state is stored after every call that changes it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from basin._typing import Matrix
from basin.checkpoint.catch_up import catch_up, replace_state
from basin.checkpoint.codec import encode
from basin.checkpoint.file import Reader
from basin.checkpoint.run_file import RunFile
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.sampling.candidates import Candidates
from basin.sampling.matcher import PointMatcher
from basin.sampling.state import SamplerState


class AskTellFile:
    """Opens the file, and puts the search that it holds into ``state``.

    Attributes:
        matcher: The one that knows the points that are out.
        pending: Those points, as they were when the file was last written.
    """

    def __init__(
        self,
        path: Path,
        identity: Mapping[str, Any],
        problem: Problem,
        solver: Solver[Any],
        state: SamplerState,
    ) -> None:
        self._file, self._state = RunFile(path, identity, state), state
        self.matcher = PointMatcher()
        self.pending: Matrix = np.empty((0, state.param.size))
        try:
            if not self._file.stored.is_new:
                self._restore(problem, solver)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    def save(
        self, result: Result, pending: Matrix, told: Candidates | None, iterated: State | None
    ) -> None:
        """Write what one call has changed, all or nothing. ``told`` is in the user's units."""
        file = self._file
        with file.writer.together():
            for row in range(0 if told is None else len(told)):
                assert told is not None
                kind, cost = "cost", told.costs.item(row)
                value: Any = cost
                if told.constraints is not None:
                    kind, value = "constrained", (cost, ConstraintValues(*told.constraints[row]))
                file.put_evaluation(kind, told.points[row], value, cost)
            if iterated is not None:
                file.put_iteration(iterated)
            file.put_snapshot(self._state, file.last_id + 1, matcher=self.matcher)
            file.writer.put("records", "pending", *encode(pending))
            file.put_result(result)
        file.writer.sync_if_due()
        file.raise_if_broken(self._state)

    def _restore(self, problem: Problem, solver: Solver[Any]) -> None:
        stored, state = self._file.stored, self._state
        with Reader(self._file.path) as reader:
            pending = reader.record("pending")
            self.pending = self.pending if pending is None else pending
            if stored.state is not None and stored.matcher is not None and not stored.entries:
                replace_state(state, stored.state)
                problem.resume_from(state.evaluation_log)
                self.matcher = stored.matcher
                return
            entries, history = reader.entries(), reader.history()
        iterations = history[-1].nit if history else 0
        catch_up(problem, solver, state, None, entries, stored.result, iterations)
