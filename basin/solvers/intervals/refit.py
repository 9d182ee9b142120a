"""Further fits of one problem, written as generators so that many can run side by side.

A job yields each request for values, is sent the values, and at last returns its outcome.
"""

import math
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxCostEvals
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.concurrent import evaluate_together
from basin.sampling.replay import Replayed, ReplayedRun, Request
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.multistart.local_fit import promise_of

T = TypeVar("T")
Job = Generator[Request, list[Any], T]
#: Gives the parts and the state of a fit from a start, with the parameter of this index held.
Prepare = Callable[[Vector, int | None], tuple[Replayed, LeastSquaresState]]

#: A fit that leaves this share of the variance ungained is 1.4% of a standard error from its end.
UNFITTED = 1e-4
#: A fit ends after the evaluations of so many iterations with differences. One with a parameter
#: held gets fewer, since its profile can do better by a shorter step.
_MOST_ITERATIONS, _MOST_IF_HELD = 100, 25
#: So many jobs run side by side, or as many as have so many numbers in their Jacobians.
_MOST_JOBS, _MOST_NUMBERS = 250, 2**23


class Refit(NamedTuple):
    """The end of a fit, in the solver's coordinates.

    Attributes:
        cost: That at ``x``, or ``inf`` if the start was rejected.
        promise: What a further step would gain, if that is known to be little, and otherwise 0.
    """

    x: Vector
    cost: float
    converged: bool
    promise: float


class _CloseEnough(Criterion):
    """Stop when a full step would gain no more than the ``tolerance`` at the present cost.

    A solver's own tests ask for many more digits, and for evidence that is not needed here.
    """

    def __init__(self, tolerance: Callable[[float], float]) -> None:
        self.tolerance = tolerance

    def check(self, state: Any) -> Stop | None:
        promise = promise_of(state)
        if promise is None or state.cost > state.best_cost or promise > self.tolerance(state.cost):
            return None
        return Stop(TerminationReason.COST_TOLERANCE, f"a full step would gain {promise:.3g}")


def refit(
    prepare: Prepare,
    start: Vector,
    tolerance: Callable[[float], float],
    held: int | None = None,
    shift: Vector | None = None,
) -> Job[Refit]:
    """Fit from ``start``, with one parameter ``held``, or a ``shift`` added to the residuals."""
    replayed, state = prepare(start, held)
    iterations = _MOST_ITERATIONS if held is None else _MOST_IF_HELD
    close_enough, budget = _CloseEnough(tolerance), MaxCostEvals(iterations * (start.size + 1))
    replayed, run = replayed._replace(criteria=[close_enough, budget]), ReplayedRun(state)
    run.advance(replayed)
    while (request := run.request) is not None:
        values = yield request
        if shift is not None and "residual" in request.task and "imaginary" not in request.task:
            values = [_shifted(value, shift) for value in values]
        run.tell(replayed, values)
    assert run.stop is not None
    state, cost = run.state, run.state.best_cost
    promise = promise_of(state) if close_enough.check(state) else None
    converged = run.stop.reason.is_success and cost < math.inf
    return Refit(state.best_param, cost, converged, promise or 0.0)


def _shifted(value: Any, shift: Vector) -> Any:
    if isinstance(value, tuple):
        return np.add(value[0], shift), *value[1:]
    return None if value is None else value + shift


def run_jobs(problem: Problem, jobs: Iterable[Job[T]], n: int) -> list[T]:
    """The outcome of each job on ``n`` parameters. As many run side by side as memory allows."""
    most = min(_MOST_JOBS, math.ceil(_MOST_NUMBERS / (n * (problem.counter.residual_size or 1))))
    waiting, outcomes = iter(jobs), []
    while group := list(islice(waiting, most)):
        outcomes += _side_by_side(problem, group)
    return outcomes


def _side_by_side(problem: Problem, jobs: list[Job[T]]) -> list[T]:
    outcomes: dict[int, T] = {}
    told: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while told:
        requests: dict[int, Request] = {}
        for index, values in told.items():
            try:
                requests[index] = jobs[index].send(values)
            except StopIteration as end:
                outcomes[index] = end.value
        answers: dict[int, list[Any]] = {}
        evaluate_together(problem, list(requests.values()), answers)
        told = {index: answers[place] for place, index in enumerate(requests)}
    return [outcomes[index] for index in range(len(jobs))]
