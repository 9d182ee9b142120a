"""A solver that another one runs, again and again, from points of its choice."""

from collections.abc import Callable
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.solvers.local.lbfgs import Lbfgs


class InnerSolver:
    """A solver, by default :class:`Lbfgs`, with its criteria and the way to start it."""

    def __init__(
        self, solver: Solver[Any] | None, make_state: Callable[[Vector], State] | None
    ) -> None:
        if not isinstance(solver, Solver | None):
            raise TypeError(f"inner must be an instance of basin.Solver, not {solver!r}")
        self.solver: Solver[Any] = solver or Lbfgs()
        self.criteria = self.solver.default_criteria()
        self.state_at: Callable[[Vector], State] = self.solver.state_type
        if make_state is not None:
            self.state_at = _checks.function("inner_state", make_state)

    def validate(self, problem: Problem, x: Vector) -> None:
        """Refuse a problem that the solver cannot work on."""
        state = self.state_at(x)
        self.solver.validate(problem, state)
        for criterion in self.criteria:
            criterion.validate(state)
