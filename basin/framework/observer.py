"""The interface of whatever watches a run."""

from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.state import State


class Observer:
    """Watches a run without changing its state. Override the methods that you need."""

    def start(self, problem: Problem, state: State) -> None:
        """Called once, before the first evaluation."""

    def observe(self, problem: Problem, state: State) -> bool | None:
        """Called after each iteration. Return True to end the run."""
        return None

    def finish(self, result: Result) -> None:
        """Called once when the run has ended, also by an exception."""
