"""The one loop that runs every solver."""

import contextlib
from collections.abc import Iterable
from time import perf_counter
from typing import Any, Generic, Self

from basin.evaluation.choice import EvaluationSettings
from basin.framework.criteria import Criterion, MaxCostEvals, MaxGradientEvals
from basin.framework.iteration import first_stop, iterate, no_finite_value, start
from basin.framework.observer import Observer
from basin.framework.problem.problem import BudgetSpentError, Problem
from basin.framework.result import Result, result_of
from basin.framework.solver import Solver, StateT
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason

_STOPPED_BY_USER = Stop(TerminationReason.USER_STOP, "stopped by the callback or an observer")


class Executor(Generic[StateT]):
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
    ) -> None:
        _require("solver", solver, Solver)
        _require("state", state, State)
        self.solver = solver
        self.state = state
        self.problem = problem if isinstance(problem, Problem) else Problem(problem)
        self._criteria = _list_of("terminate_on", terminate_on, Criterion)
        self._criteria = self._criteria or solver.default_criteria()
        self._observers = _list_of("observers", observers, Observer)
        self._watching: list[Observer] | None = None
        self._stop: Stop | None = None
        self._result: Result | None = None

        # Inside another executor's iteration, the problem and its workers belong to that one.
        self._outermost = not self.problem.running
        if self._outermost:
            settings = EvaluationSettings(n_jobs, backend, on_error, eval_timeout)
            self.problem.prepare(state.param.size, settings)
            if state.started or state.counts.nfev:
                self.problem.keep_account_in(state.ledger)
        if not state.started and self.problem.box is not None:
            self.problem.box.require_inside("the starting point", state.param)
        solver.validate(self.problem, state)
        for criterion in self._criteria:
            criterion.validate(state)
        state.ledger = self.problem.ledger

    @property
    def result(self) -> Result:
        """The outcome so far, which is there after an exception too."""
        return self._result or self._summarise()

    def run(self) -> Result:
        """Iterate until the run ends."""
        self._drive(once=False)
        return self.result

    def step(self) -> TerminationReason | None:
        """Make one iteration. Return the reason if the run has ended, and otherwise None."""
        self._drive(once=True)
        return self._result.reason if self._result else None

    def close(self) -> None:
        """End a run that was being stepped, and release its workers."""
        if self._result is None:
            self._conclude(_STOPPED_BY_USER)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _drive(self, once: bool) -> None:
        if self._stop and self._stop.reason not in (
            TerminationReason.INTERRUPTED,
            TerminationReason.ERROR,
        ):
            return
        self._stop = self._result = None
        try:
            stop = self._within_budgets(once)
            if stop:
                self._conclude(stop)
        except BaseException as error:
            try:
                if self._stop is None:
                    self._conclude(_stop_for(error))
            except BaseException as later:
                _attach(later, self._result)
                raise
            _attach(error, self._result)
            raise

    def _loop(self, once: bool) -> Stop | None:
        problem, solver, state = self.problem, self.solver, self.state
        criteria, observers = self._criteria, self._observers
        origin = perf_counter() - state.elapsed
        try:
            stop = self._begin() if self._watching is None else None
            while not stop:
                stop = iterate(problem, solver, state)
                state.elapsed = perf_counter() - origin
                if observers and self._observe(stop):
                    return _STOPPED_BY_USER
                stop = stop or first_stop(criteria, state)
                if once:
                    break
        except BudgetSpentError as spent:
            # The part of the iteration that was paid for may have reached the target.
            stop = first_stop(criteria, state) or spent.stop
        finally:
            state.elapsed = perf_counter() - origin
        if stop is not None and not isinstance(stop, Stop):
            raise TypeError(f"a solver or criterion must return a Stop or None, not {stop!r}")
        return stop

    def _land_points_in_flight(self, stop: Stop) -> Stop:
        """Wait for the points that a budget has paid for. After any other stop they are moot."""
        if stop.reason not in _BUDGETS:
            self.problem.recall(wait=False)
            return stop
        self.problem.recall(wait=True)
        return first_stop(self._criteria, self.state) or stop

    def _begin(self) -> Stop | None:
        self._watching = []
        for observer in self._observers:
            observer.start(self.problem, self.state)
            self._watching.append(observer)
        return start(self.problem, self.solver, self.state) or first_stop(
            self._criteria, self.state
        )

    def _observe(self, stop: Stop | None) -> bool:
        """Show the iteration, which ended in ``stop``, and tell whether an observer says stop."""
        wishes = [observer.observe(self.problem, self.state) for observer in self._observers]
        return any(wishes)

    def _within_budgets(self, once: bool) -> Stop | None:
        """Let the problem enforce this executor's budgets, within those of an outer one."""
        problem = self.problem
        outer = problem.max_nfev, problem.max_njev, problem.running
        for criterion in self._criteria:
            if isinstance(criterion, MaxCostEvals):
                problem.max_nfev = min(problem.max_nfev, criterion.limit)
            elif isinstance(criterion, MaxGradientEvals):
                problem.max_njev = min(problem.max_njev, criterion.limit)
        problem.running = True
        try:
            stop = self._loop(once)
            if stop and self._outermost and problem.in_flight:
                stop = self._land_points_in_flight(stop)
            if stop and stop is not _STOPPED_BY_USER:
                self._finish(stop)
            return stop
        finally:
            problem.max_nfev, problem.max_njev, problem.running = outer

    def _finish(self, stop: Stop) -> None:
        try:
            self.solver.finish(self.problem, self.state, stop)
        except BudgetSpentError:
            return

    def _conclude(self, stop: Stop) -> None:
        watching, self._watching = self._watching or [], None
        # Each step is taken even if one before it raises.
        try:
            if self._outermost:
                try:
                    self.problem.recall(wait=False)
                finally:
                    self.problem.evaluator.close()
        finally:
            try:
                self._fix_result(stop)
            finally:
                self._show_result(watching)

    def _fix_result(self, stop: Stop) -> None:
        ledger = self.state.ledger
        if ledger.best.x is None and ledger.counts.nfev and stop.reason not in _OWN_EXPLANATION:
            stop = no_finite_value(ledger)
        self._stop = stop
        self._result = self._summarise()

    def _show_result(self, observers: list[Observer]) -> None:
        if observers and self._result is not None:
            with contextlib.ExitStack() as steps:
                for observer in reversed(observers):
                    steps.callback(observer.finish, self._result)

    def _summarise(self) -> Result:
        fields = self.solver.result_fields(self.state) if self.state.started else {}
        return result_of(self.state, self._stop, fields)


_BUDGETS = (
    TerminationReason.MAX_COST_EVALS,
    TerminationReason.MAX_GRADIENT_EVALS,
    TerminationReason.MAX_ITER,
    TerminationReason.MAX_TIME,
)
_OWN_EXPLANATION = (
    TerminationReason.NO_FINITE_VALUE,
    TerminationReason.USER_STOP,
    TerminationReason.INTERRUPTED,
    TerminationReason.ERROR,
)


def _attach(error: BaseException, result: Result | None) -> None:
    with contextlib.suppress(AttributeError):  # a frozen exception takes no attribute
        error.basin_result = result  # type: ignore[attr-defined]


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
