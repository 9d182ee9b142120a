"""One turn of the loop. The executor repeats it, and a solver steps an inner solver with it."""

import math
from collections.abc import Sequence

from basin.framework.criteria import Criterion
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver, StateT
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason

#: A search that has found no finite value in this many evaluations gives up.
PATIENCE_FOR_A_FINITE_VALUE = 100
#: Or in this many, if each has crashed or timed out, which costs far more than a NaN.
PATIENCE_FOR_A_SURVIVOR = 20


def start(problem: Problem, solver: Solver[StateT], state: StateT) -> Stop | None:
    """Initialise ``state`` on ``problem``, unless it has run before."""
    state.evaluation_log = problem.log
    if state.started:
        return None
    stop = solver.init(problem, state)
    state.started = True
    return stop


def replace_state(state: State, other: State) -> None:
    """Make ``state`` what ``other`` is, since the caller and the observers hold the first."""
    state.__class__, state.__dict__ = type(other), dict(vars(other))


def iterate(problem: Problem, solver: Solver[StateT], state: StateT) -> Stop | None:
    """Make one iteration and count it."""
    best = problem.counter.log.best
    found_at = best.nfev
    stop = solver.next_iter(problem, state)
    state.nit += 1
    if best.nfev != found_at:
        state.improved_at = state.nit
    return stop


def first_stop(criteria: Sequence[Criterion], state: State) -> Stop | None:
    """The verdict of the first criterion that is met, or of values that no search can use."""
    log = state.evaluation_log
    if not -math.inf < log.best.cost < math.inf:
        if log.best.cost < 0 and log.best.feasible:
            return Stop(TerminationReason.UNBOUNDED, "the objective returned -inf")
        if log.best.x is None and _is_hopeless(log):
            return no_finite_value(log)
    for criterion in criteria:
        if stop := criterion.check(state):
            return stop
    return None


def _is_hopeless(log: EvaluationLog) -> bool:
    fatal = sum(failure.cause != "exception" for failure in log.failures)
    ended = log.counts.nfev - len(log.in_flight)
    return ended >= PATIENCE_FOR_A_FINITE_VALUE or fatal >= PATIENCE_FOR_A_SURVIVOR


def advance(
    problem: Problem, solver: Solver[StateT], state: StateT, criteria: Sequence[Criterion]
) -> Stop | None:
    """Start an inner solver if need be, and make one iteration unless it is done."""
    return (
        start(problem, solver, state)
        or first_stop(criteria, state)
        or iterate(problem, solver, state)
        or first_stop(criteria, state)
    )


def no_finite_value(log: EvaluationLog) -> Stop:
    """The stop of a run in which every point was rejected, with the cause."""
    count = log.counts.nfev
    points = "the one point" if count == 1 else f"all {count} points"
    if log.failures:
        cause = f"failed at {points} tried; the first failure was {log.failures[0].message}"
    else:
        cause = f"returned NaN or inf at {points} tried"
    return Stop(TerminationReason.NO_FINITE_VALUE, f"no finite value: the function {cause}")
