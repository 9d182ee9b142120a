"""The points at which a checkpoint takes part in the executor's loop."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from basin.framework.criteria import Criterion
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop

Step = Callable[[Problem, Solver[Any], Any], Stop | None]


class Hooks(Protocol):
    """Unlike an observer, these may change the state and wrap the problem's evaluator."""

    def open(
        self, problem: Problem, solver: Solver[Any], state: State, criteria: Sequence[Criterion]
    ) -> None:
        """Called before anything else. If it raises, it leaves nothing open."""

    def around(self, step: Step) -> Step:
        """What to call in place of the solver's initialisation, or of one iteration."""

    def begin_again(self, is_first_iteration: bool) -> None:
        """Called when the state has been made anew, since the objective returned constraints."""

    def after_iteration(self) -> None:
        """Called before the observers."""

    def after_criteria(self, can_go_on: bool, is_last: bool) -> None:
        """``can_go_on`` is false if the solver itself has said that it is done."""

    def before_finish(self) -> None:
        """Called when the iterations are over, and only closing evaluations will follow."""

    def close(self, result: Result | None) -> None:
        """Called when the run has ended in any way."""
