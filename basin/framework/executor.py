"""The one loop that runs every solver."""

import contextlib
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any, Generic, Self

from basin.evaluation.choice import EvaluationSettings
from basin.framework.criteria import Criterion, MaxCostEvals, MaxGradientEvals
from basin.framework.hooks import Hooks, Step
from basin.framework.iteration import first_stop, iterate, no_finite_value, replace_state, start
from basin.framework.observer import Observer
from basin.framework.problem.budget import BudgetSpentError
from basin.framework.problem.problem import Problem
from basin.framework.problem.returned import ConstraintsFoundError
from basin.framework.result import Result, result_of
from basin.framework.solver import Solver, StateT
from basin.framework.space.space import UNNAMED
from basin.framework.space.view import for_the_solver
from basin.framework.state import State
from basin.framework.termination import BUDGETS, Stop, TerminationReason

_STOPPED_BY_USER = Stop(TerminationReason.USER_STOP, "stopped by the callback or an observer")
_EXCEPTIONS = (TerminationReason.INTERRUPTED, TerminationReason.ERROR)
_OWN_EXPLANATION = (TerminationReason.NO_FINITE_VALUE, TerminationReason.USER_STOP, *_EXCEPTIONS)


#: A problem's definition, a solver, a state that has not run, and the criteria.
Parts = tuple[Any, Solver[Any], State, list[Criterion]]


class Loop(Generic[StateT]):
    """:class:`basin.Executor`, with ``hooks`` in place of the path of a checkpoint.

    ``with_constraints`` sets the run up again if the objective turns out to return constraints, or
    raises if the method cannot use them.
    """

    def __init__(
        self,
        problem: Any,
        solver: Solver[StateT],
        state: StateT,
        criteria: Iterable[Criterion] = (),
        observers: Iterable[Observer] = (),
        settings: EvaluationSettings | None = None,
        hooks: Hooks | None = None,
        with_constraints: Callable[[], Parts] | None = None,
    ) -> None:
        state = for_the_solver(state)
        _require("solver", solver, Solver)
        _require("state", state, State)
        self.solver, self.state = solver, state
        self.problem = problem if isinstance(problem, Problem) else Problem(problem)
        self._criteria = _list_of("terminate_on", criteria, Criterion) or solver.default_criteria()
        self._observers = _list_of("observers", observers, Observer)
        self._hooks, self._with_constraints = hooks, with_constraints
        self._watching: list[Observer] | None = None
        self._stop: Stop | None = None
        self._result: Result | None = None

        # Inside another executor's iteration, the problem and its workers belong to that one.
        self._outermost = not self.problem.running
        if self._outermost:
            log = state.evaluation_log
            if state.started or log.counts.nfev or log.space is not UNNAMED or log.output_sizes:
                self.problem.resume_from(log)
            self.problem.prepare(state.param.size, settings)
            self.problem.counter.is_in_a_run = True
        if not state.started and self.problem.box is not None:
            self.problem.box.require_inside("the starting point", state.param)
        solver.validate(self.problem, state)
        for criterion in self._criteria:
            criterion.validate(state)
        state.evaluation_log = self.problem.log

    @property
    def result(self) -> Result:
        """The outcome so far, which is there after an exception too."""
        return self._result or self._summarise()

    def run(self) -> Result:
        """Iterate until the run ends."""
        self._loop(once=False)
        return self.result

    def step(self) -> TerminationReason | None:
        """Make one iteration. Return the reason if the run has ended, and otherwise None."""
        self._loop(once=True)
        return self._result.reason if self._result else None

    def close(self) -> None:
        """End a run that was being stepped, and release its workers."""
        if self._result is None:
            self._conclude(_STOPPED_BY_USER)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _loop(self, once: bool) -> None:
        if self._stop and self._stop.reason not in _EXCEPTIONS:
            return
        problem, state, criteria = self.problem, self.state, self._criteria
        is_new = self._watching is None
        if is_new:
            self._open()

        self._stop = self._result = stop = None
        outer_limits = self._impose_budgets()
        origin = perf_counter() - state.elapsed
        try:
            try:
                if is_new:
                    self._start_observers()
                log = state.evaluation_log
                if not (log.must_begin_again and self._outermost):
                    stop = self._iterate(is_new, once, origin)
                if log.must_begin_again and self._outermost:
                    stop = self._begin_again() or self._iterate(False, once, origin)
            except BudgetSpentError as spent:
                # The part of the iteration that was paid for may have reached the target.
                stop = first_stop(criteria, state) or spent.stop
            finally:
                state.elapsed = perf_counter() - origin
            if stop is not None:
                self._conclude(self._finish(stop))
        except BaseException as error:
            self._conclude_after(error)
            raise
        finally:
            problem.max_nfev, problem.max_njev, problem.running = outer_limits

    def _iterate(self, is_new: bool, once: bool, origin: float) -> Stop | None:
        """Make iterations until the run ends, or has to begin again."""
        problem, solver, state = self.problem, self.solver, self.state
        criteria, observers, hooks = self._criteria, self._observers, self._hooks
        step = self._hooked(iterate)
        try:
            stop = self._initialise() if is_new else None
            while not stop:
                verdict = step(problem, solver, state)
                state.elapsed = perf_counter() - origin
                if hooks is not None:
                    hooks.after_iteration()
                if observers and self._observe():
                    stop = _STOPPED_BY_USER
                stop = stop or verdict or first_stop(criteria, state)
                if hooks is not None:
                    hooks.after_criteria(can_go_on=not verdict, is_last=bool(stop))
                if once:
                    break
        except ConstraintsFoundError:
            if not self._outermost:
                raise
            return None
        return stop

    def _hooked(self, step: Step) -> Step:
        return step if self._hooks is None else self._hooks.around(step)

    def _initialise(self) -> Stop | None:
        stop = self._hooked(start)(self.problem, self.solver, self.state)
        return stop or first_stop(self._criteria, self.state)

    def _begin_again(self) -> Stop | None:
        """Repeat the run so far as a constrained one. The problem remembers its evaluations."""
        problem, state, log = self.problem, self.state, self.state.evaluation_log
        with contextlib.suppress(ConstraintsFoundError):
            self._hooked(_wait_for_all)(problem, self.solver, state)
        definition, solver, new, criteria = self._constrained_setup()
        criteria = criteria or solver.default_criteria()
        problem.begin_again(definition)
        solver.validate(problem, new)
        iterations, new.improved_at = state.nit, state.nit + state.started
        log.prepaid, log.counts.cost, log.best.nfev = log.counts.cost, 0, 0
        new.evaluation_log, new.seed, new.elapsed = log, state.seed, state.elapsed
        replace_state(state, new)
        self.solver, self._criteria[:], log.must_begin_again = solver, criteria, False
        if self._hooks is not None:
            self._hooks.begin_again(is_first_iteration=not iterations)
        solver._attach(problem, state)
        stop = self._hooked(start)(problem, solver, state)
        while not stop and state.nit < iterations:  # which the observers have seen
            stop = self._hooked(iterate)(problem, solver, state)
        return stop or first_stop(criteria, state)

    def _constrained_setup(self) -> Parts:
        if self._with_constraints is None:
            raise ValueError(
                "the objective gave Outputs with constraints, which this run cannot use"
            )
        return self._with_constraints()

    def _open(self) -> None:
        """Let the hooks restore the state, and then the solver adapt to it and to the problem."""
        if self._hooks is not None:
            self._hooks.open(self.problem, self.solver, self.state, self._criteria)
        self.solver._attach(self.problem, self.state)

    def _impose_budgets(self) -> tuple[float, float, bool]:
        """Have the problem enforce these budgets within any outer ones, and return the outer."""
        problem = self.problem
        outer = problem.max_nfev, problem.max_njev, problem.running
        for criterion in self._criteria:
            if isinstance(criterion, MaxCostEvals):
                problem.max_nfev = min(problem.max_nfev, criterion.limit)
            elif isinstance(criterion, MaxGradientEvals):
                problem.max_njev = min(problem.max_njev, criterion.limit)
        problem.running = True
        return outer

    def _start_observers(self) -> None:
        self._watching = []
        for observer in self._observers:
            observer.start(self.problem, self.state)
            self._watching.append(observer)

    def _observe(self) -> bool:
        """Show the iteration to every observer, and tell whether one of them says stop."""
        wishes = [observer.observe(self.problem, self.state) for observer in self._observers]
        return any(wishes)

    def _finish(self, stop: Stop) -> Stop:
        """Make the evaluations that are still due, and return the stop as it is after them."""
        if not isinstance(stop, Stop):
            raise TypeError(f"a solver or criterion must return a Stop or None, not {stop!r}")
        if self._hooks is not None:
            self._hooks.before_finish()
        if self._outermost and self.problem.in_flight:
            # A budget has paid for these points. After any other stop they are of no use.
            self.problem.recall(wait=stop.reason in BUDGETS)
            if stop.reason in BUDGETS:
                stop = first_stop(self._criteria, self.state) or stop
        if stop is not _STOPPED_BY_USER:
            with contextlib.suppress(BudgetSpentError, ConstraintsFoundError):
                self.solver.finish(self.problem, self.state, stop)
        return stop

    def _conclude(self, stop: Stop) -> None:
        """Release the workers, fix the result and show it. Each is done even if another raises."""
        watching, self._watching = self._watching or [], None
        with contextlib.ExitStack() as steps:  # last in, first out
            for observer in reversed(watching):
                steps.callback(self._show_result, observer)
            if (hooks := self._hooks) is not None:
                steps.callback(lambda: hooks.close(self._result))
            steps.callback(self._fix_result, stop)
            if self._outermost:
                steps.callback(self.problem.evaluator.close)
                self.problem.recall(wait=False)

    def _conclude_after(self, error: BaseException) -> None:
        """End the run, and put its result on the exception that the caller will see."""
        try:
            if self._stop is None:
                self._conclude(_stop_for(error))
        except BaseException as later:
            error = later
            raise
        finally:
            with contextlib.suppress(AttributeError):  # a frozen exception takes no attribute
                error.basin_result = self._result  # type: ignore[attr-defined]

    def _fix_result(self, stop: Stop) -> None:
        log = self.state.evaluation_log
        if log.prepaid:
            log.count_prepaid()
        if log.best.x is None and log.counts.nfev and stop.reason not in _OWN_EXPLANATION:
            stop = no_finite_value(log)
        self._stop = stop
        self._result = self._summarise()

    def _show_result(self, observer: Observer) -> None:
        if self._result is not None:
            observer.finish(self._result)

    def _summarise(self) -> Result:
        fields = self.solver.result_fields(self.state) if self.state.started else {}
        return result_of(self.state, self._stop, fields, self.problem.batch_size)


def stop_of(loop: Loop[Any]) -> Stop | None:
    """Why a run has ended, before the result adds to the message."""
    return loop._stop


def _wait_for_all(problem: Problem, solver: Solver[Any], state: State) -> None:
    problem.recall(wait=True)


def _stop_for(error: BaseException) -> Stop:
    if isinstance(error, Exception):
        return Stop(TerminationReason.ERROR, f"ended by {type(error).__name__}: {error}")
    return Stop(TerminationReason.INTERRUPTED, f"interrupted by {type(error).__name__}")


def _require(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance of basin.{kind.__name__}, not {value!r}")


def _list_of(name: str, given: Any, kind: type) -> list[Any]:
    if given is None:
        return []
    items = list(given) if isinstance(given, (list, Iterable)) else [given]
    for i, item in enumerate(items):
        _require(f"{name}[{i}]", item, kind)
    return items
