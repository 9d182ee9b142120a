"""The executor as users make it, with the path of a checkpoint."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from basin.evaluation.choice import EvaluationSettings
from basin.framework.criteria import Criterion
from basin.framework.executor import Loop, Parts
from basin.framework.hooks import Hooks
from basin.framework.observer import Observer
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver, StateT
from basin.framework.state import State
from basin.observers.history import History


class Executor(Loop[StateT]):
    """Runs a solver on a problem, from a state, until a criterion is met.

    The order is: the observers' ``start``; the solver's ``init``, unless the state has run
    before; the criteria; then, again and again, ``next_iter``, the observers and the criteria;
    at last the solver's ``finish`` and the observers' ``finish``.

    Args:
        problem: Any object with the methods that the solver needs, or a :class:`Problem`.
        solver: The method.
        state: Where to start, or where an earlier run stopped. It is changed in place.
        terminate_on: The criteria, of which the first that is met ends the run. With none,
            the solver's defaults apply.
        observers: What watches the run.
        n_jobs, backend, on_error, eval_timeout: As in :func:`minimize`.
        checkpoint: A file that records the run. If it holds one already, ``state`` becomes the
            stored state when the run begins.
    """

    def __init__(
        self,
        problem: Any,
        solver: Solver[StateT],
        state: StateT,
        *,
        terminate_on: Iterable[Criterion] = (),
        observers: Iterable[Observer] = (),
        n_jobs: int | None = None,
        backend: str | None = None,
        on_error: str = "raise",
        eval_timeout: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        settings = EvaluationSettings(n_jobs, backend, on_error, eval_timeout)
        super().__init__(problem, solver, state, terminate_on, observers, settings)
        self._first_state: State | None = None
        if self.solver.handles_constraints and self._outermost and not self.state.started:
            log = self.state.evaluation_log
            with contextlib.suppress(Exception):  # a user's state may hold anything
                self._first_state = copy.deepcopy(self.state, {id(log): log})
        if checkpoint is not None:
            if not self._outermost:
                raise ValueError("checkpoint is for the outermost Executor, which records it all")
            self._hooks = recorder_for(checkpoint, self._identity, self._observers, True)

    def _constrained_setup(self) -> Parts:
        """The run as it was set up, for when the objective has returned constraints."""
        from basin.api.returned_constraints import refusal

        if not self.solver.handles_constraints:
            raise refusal(type(self.solver).__name__, "the solver of one of the methods")
        if self._first_state is None:
            raise ValueError(
                "the objective has returned its first constraints, but the run cannot begin again "
                "with them, since its state has run before or cannot be copied: start a new state"
            )
        return self.problem, self.solver, self._first_state, list(self._criteria)

    def _identity(self, problem: Problem, state: State) -> dict[str, Any]:
        seed = getattr(self.solver, "seed", None)
        return {
            "method": type(self.solver).__name__,
            "fun": [task.function for task in problem.tasks.values()],
            "x0": None if state.started else problem.log.space.to_user(state.param),
            "seed": seed if isinstance(seed, int) else None,
            "bounds": problem.box,
            "constraints": problem._declared,
        }


def recorder_for(
    checkpoint: Any,
    identity: Callable[[Problem, State], Mapping[str, Any]],
    observers: Iterable[Observer],
    keeps_first_state: bool = False,
) -> Hooks:
    """The hooks that record a run in the file ``checkpoint``."""
    from basin.checkpoint.file import path_of
    from basin.checkpoint.recorder import Recorder

    history = next((each for each in observers if isinstance(each, History)), None)
    return Recorder(path_of("checkpoint", checkpoint), identity, history, keeps_first_state)
