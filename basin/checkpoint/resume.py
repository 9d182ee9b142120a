"""Runs a solver with a checkpoint, from wherever the file says that it had got to."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from basin.checkpoint.codec import encode
from basin.checkpoint.identity import fingerprint_of, settings_of
from basin.checkpoint.recorder import FileKeeper
from basin.checkpoint.stored import check_functions, read_stored_part
from basin.checkpoint.writer import Writer, locked
from basin.framework.executor import Executor
from basin.framework.iteration import first_stop
from basin.framework.result import Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop
from basin.observers.history import History


class _CheckpointedExecutor(Executor[Any]):
    """Tells the keeper what no observer can know: whether the run could go on from here."""

    def keep_with(self, keeper: FileKeeper) -> None:
        self._keeper = keeper
        self._observers.insert(0, keeper)

    def _observe(self, stop: Stop | None) -> bool:
        wish = super()._observe(stop)
        # A solver that has said it is done would not say so again after a resume.
        if stop is None:
            self._keeper.snapshot(last=wish or first_stop(self._criteria, self.state) is not None)
        return wish

    def _finish(self, stop: Stop) -> None:
        self._keeper.end_iterations()
        super()._finish(stop)


def run_with_checkpoint(
    path: Path,
    identity: Mapping[str, Any],
    problem: Any,
    solver: Solver[Any],
    state: State,
    **options: Any,
) -> Result:
    """Run as an :class:`Executor` with these ``options`` would. A refused file is not written."""
    settings, fingerprint = settings_of(identity), fingerprint_of(identity)
    history = next((each for each in options["observers"] if isinstance(each, History)), None)
    with locked(path):
        stored = read_stored_part(path, settings, fingerprint, state, history is not None)
        if history is not None:
            history.entries = stored.history
        executor = _CheckpointedExecutor(problem, solver, stored.state or state, **options)
        if stored.samples:
            _check_uncounted(executor, path, stored.samples)
        with contextlib.closing(Writer(path, settings if stored.is_new else None)) as writer:
            writer.put("records", "fingerprint", *encode(fingerprint))
            keeper = FileKeeper(path, writer, stored, executor.problem, executor.state)
            executor.keep_with(keeper)
            keeper.raise_if_broken()
            result = executor.run()
            try:
                keeper.raise_if_broken()
            except OSError as error:
                error.basin_result = result  # type: ignore[attr-defined]
                raise
            return result


def _check_uncounted(executor: Executor[Any], path: Path, samples: list[Any]) -> None:
    problem = executor.problem
    problem.evaluator.failures = []
    with contextlib.closing(problem.evaluator):
        check_functions(path, samples, problem.tasks, problem.evaluator)
