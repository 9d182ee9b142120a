"""The interface of a method."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion
from basin.framework.problem.problem import Problem
from basin.framework.state import State
from basin.framework.termination import Stop

StateT = TypeVar("StateT", bound=State)


class StoredPoints(NamedTuple):
    """The points that a checkpoint holds, oldest first, in the solver's coordinates.

    Attributes:
        costs: Their costs, which are finite.
        constraints_at_best: The constraint values at the log's best point, if there are any.
        iterations_ahead: How many more iterations the file has than the state.
    """

    points: Matrix
    costs: Vector
    constraints_at_best: Any
    iterations_ahead: int


class Solver(ABC, Generic[StateT]):
    """A method's settings and its step. All that changes during a run is in the state.

    A solver evaluates only through the :class:`Problem`, and only inside its box. Any
    evaluation may end the iteration with an exception, as when the budget is spent, so a
    step should leave the state fit to go on from.

    Attributes:
        needs: The methods that the problem must offer, such as ``("cost", "gradient")``.
        state_type: The class of state that the solver works on.
        handles_bounds: Whether it keeps to ``problem.box``. If not, bounds are refused.
        handles_constraints: Whether it honours ``problem.constraints``.
    """

    needs: tuple[str, ...] = ("cost",)
    state_type: type[State] = State
    handles_bounds = False
    handles_constraints = False

    def validate(self, problem: Problem, state: StateT) -> None:
        """Refuse, before any evaluation, a problem or state that this solver cannot work on.

        It changes neither of them.
        """
        name = type(self).__name__
        if not isinstance(state, self.state_type):
            raise TypeError(
                f"{name} needs a {self.state_type.__name__}, not a {type(state).__name__}"
            )
        for method in self.needs:
            if not problem.offers(method):
                mend = "add it" if method in ("cost", "residual") else "add it, or use FiniteDiff"
                raise TypeError(f"{name} needs a problem with a {method}(x) method: {mend}")
        if problem.box is not None and not self.handles_bounds:
            raise ValueError(f"{name} cannot keep to bounds: remove them or use another solver")
        if problem.constraints is not None and not self.handles_constraints:
            raise ValueError(f"{name} cannot honour constraints: use a solver that does")

    def _attach(self, problem: Problem, state: StateT) -> None:
        """Set the problem and the state up for this solver, each time that a run is taken up."""

    def _catch_up(self, problem: Problem, state: StateT, stored: StoredPoints) -> bool:
        """Bring a state up to evaluations in a checkpoint that its steps did not lead to.

        If it returns False, the solver starts again from the best of them.
        """
        return False

    def init(self, problem: Problem, state: StateT) -> Stop | None:
        """Prepare a state that has not run yet. Return a :class:`Stop` to end the run."""
        return None

    @abstractmethod
    def next_iter(self, problem: Problem, state: StateT) -> Stop | None:
        """Make one iteration, changing ``state``. Return a :class:`Stop` to end the run."""

    def default_criteria(self) -> list[Criterion]:
        """The criteria that apply when the :class:`Executor` is given none."""
        return []

    def finish(self, problem: Problem, state: StateT, stop: Stop) -> None:
        """Make any last evaluations. It is skipped if the caller ended the run."""

    def result_fields(self, state: StateT) -> dict[str, Any]:
        """Fields of the :class:`Result` that this solver adds or replaces, without evaluating."""
        return {}
