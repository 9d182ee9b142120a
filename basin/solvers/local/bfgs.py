"""BFGS with a dense inverse Hessian: Nocedal and Wright, Numerical Optimization (2006), 6.1."""

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.bfgs import newton_direction, update_inverse
from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.solvers.local.line_search import LineSearch
from basin.solvers.local.line_search_solver import LineSearchSolver, LineSearchState
from basin.solvers.local.more_thuente import MoreThuente

#: BFGS soon corrects an inverse Hessian that is too large, but is slow to enlarge one, so it is
#: scaled up, by at most this factor a step, when it proves too small (Al-Baali 1998).
_GROWTH = 2.0


class BfgsState(LineSearchState):
    """Where :class:`Bfgs` stands. It starts from the point ``param``.

    Attributes:
        inverse_hessian: The estimate, or None until a step has shown some curvature.
    """

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.inverse_hessian: Matrix | None = None

    def forget(self) -> bool:
        known, self.inverse_hessian = self.inverse_hessian, None
        return known is not None


class Bfgs(LineSearchSolver[BfgsState]):
    """A quasi-Newton method that keeps an n × n matrix. For bounds, see :class:`Lbfgs`.

    Args:
        line_search: By default :class:`MoreThuente`.
    """

    state_type = BfgsState

    def __init__(self, line_search: LineSearch | None = None) -> None:
        super().__init__(MoreThuente() if line_search is None else line_search)

    def validate(self, problem: Problem, state: BfgsState) -> None:
        super().validate(problem, state)
        n = state.param.size
        _checks.fits_in_memory(f"BFGS in {n} variables", n * n, "use method='lbfgs'")

    def aim(self, state: BfgsState, box: Box | None) -> tuple[Vector, float]:
        if state.inverse_hessian is None:
            with np.errstate(over="ignore"):
                direction = -state.scale * state.gradient
        else:
            direction = newton_direction(state.inverse_hessian, state.gradient)
        return direction, self.unit_step

    def learn(self, state: BfgsState, step: Vector, change: Vector, curved: bool) -> None:
        if curved:
            if state.inverse_hessian is None:
                state.inverse_hessian = np.diag(np.full(step.size, state.scale))  # (6.20)
            update_inverse(state.inverse_hessian, step, change, _GROWTH)
