"""A solver that another one runs, again and again, from points of its choice."""

from collections.abc import Callable
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.lbfgs import Lbfgs
from basin.solvers.local.nelder_mead import NelderMeadState


class InnerSolver:
    """A solver, by default :class:`Lbfgs`, with its criteria and the way to start it."""

    def __init__(
        self, solver: Solver[Any] | None, make_state: Callable[[Vector], State] | None
    ) -> None:
        if not isinstance(solver, Solver | None):
            raise TypeError(f"inner must be an instance of basin.Solver, not {solver!r}")
        self.solver: Solver[Any] = solver or Lbfgs()
        self.criteria = self.solver.default_criteria()
        self._make_state: Callable[[Vector], State] = self.solver.state_type
        if make_state is not None:
            self._make_state = _checks.function("inner_state", make_state)

    def state_at(self, x: Vector) -> State:
        """A state that starts from ``x``. It is for the outer solver to examine where it ends."""
        state = self._make_state(x)
        if isinstance(state, GradientState | NelderMeadState):
            state.is_final = False
        return state

    def validate(self, problem: Problem, x: Vector) -> None:
        """Refuse a problem that the solver cannot work on."""
        state = self.state_at(x)
        self.solver.validate(problem, state)
        for criterion in self.criteria:
            criterion.validate(state)
