"""Keeps an entry for each iteration."""

from basin.framework.observer import Observer
from basin.framework.problem.problem import Problem
from basin.framework.result import Iteration, Result
from basin.framework.space.view import for_the_user
from basin.framework.state import State


def iteration_of(state: State) -> Iteration:
    """The history's entry for the iteration that has just ended."""
    return Iteration(
        nit=state.nit,
        nfev=state.counts.nfev,
        x=state.evaluation_log.best_point(state.param),
        fun=state.best_cost,
        elapsed=state.elapsed,
        details=for_the_user(state).details(),
    )


class History(Observer):
    """Collects an :class:`Iteration` for each iteration in ``entries`` and the result's history."""

    def __init__(self) -> None:
        self.entries: list[Iteration] = []

    def observe(self, problem: Problem, state: State) -> None:
        self.entries.append(iteration_of(state))

    def finish(self, result: Result) -> None:
        result.history = list(self.entries)
