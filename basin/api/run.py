"""Runs what a front door has set up, with the options that all of them take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from basin import _checks
from basin.api.arguments import limits
from basin.api.executor import recorder_for
from basin.evaluation.choice import EvaluationSettings
from basin.framework.criteria import Criterion
from basin.framework.executor import Loop, Parts
from basin.framework.observer import Observer
from basin.framework.random import seed_for
from basin.framework.result import Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.observers.callback import Callback, Progress
from basin.observers.history import History


@dataclass(slots=True, kw_only=True)
class RunOptions:
    """The arguments of :func:`minimize` that mean the same for every method."""

    max_evals: int | None = None
    max_iter: int | None = None
    max_time: float | None = None
    target: float | None = None
    n_jobs: int | None = None
    backend: str | None = None
    batch_size: int | str | None = None
    on_error: str = "raise"
    eval_timeout: float | None = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool = False
    history: bool = False
    checkpoint: Any = None
    succeeds_at_budget: bool = False

    def __post_init__(self) -> None:
        # A method may look at the budgets while it is built, so bad ones are refused first.
        limits(self.max_evals, self.max_iter, self.max_time, self.target)


class Setup(NamedTuple):
    """A problem, a solver and its start. ``criteria`` replace the solver's defaults if given."""

    problem: Any
    solver: Solver[Any]
    state: State
    criteria: list[Criterion] | None = None


def run(
    setup: Setup,
    options: RunOptions,
    identity: Callable[[], dict[str, Any]],
    with_constraints: Callable[[], Setup] | None = None,
) -> Result:
    """Run ``setup``. ``identity`` gives the settings by which a checkpoint knows its problem.

    ``with_constraints`` gives the setup to go on with if the objective returns constraints.
    """
    criteria = criteria_of(setup, options)
    observers = _observers(options, criteria)
    settings = EvaluationSettings(
        options.n_jobs, options.backend, options.on_error, options.eval_timeout, options.batch_size
    )
    hooks = None
    if options.checkpoint is not None:
        hooks = recorder_for(options.checkpoint, lambda problem, state: identity(), observers)

    def remake() -> Parts:
        assert with_constraints is not None
        new = with_constraints()
        return new.problem, new.solver, new.state, criteria_of(new, options)

    return Loop(*setup[:3], criteria, observers, settings, hooks, with_constraints and remake).run()


def criteria_of(setup: Setup, options: RunOptions) -> list[Criterion]:
    """The caller's target and budgets, and then the method's own tests."""
    own = setup.solver.default_criteria() if setup.criteria is None else setup.criteria
    return limits(options.max_evals, options.max_iter, options.max_time, options.target) + own


def seed_of_run(seed: Any, checkpoint: Any) -> int | None:
    """The caller's seed. A checkpoint needs one before the run begins: its own, or a new one."""
    if seed is not None:
        return _checks.whole_number("seed", seed)
    if checkpoint is None:
        return None

    from basin.checkpoint.file import path_of
    from basin.checkpoint.stored import stored_seed

    return seed_for(stored_seed(path_of("checkpoint", checkpoint)))


def _observers(options: RunOptions, criteria: list[Criterion]) -> list[Observer]:
    observers: list[Observer] = []
    if _checks.flag("history", options.history):
        observers.append(History())
    if _checks.flag("progress", options.progress):
        from basin.observers.progress.view import progress_observer

        observers.append(progress_observer(criteria))
    if options.callback is not None:
        observers.append(Callback(_checks.function("callback", options.callback)))
    return observers
