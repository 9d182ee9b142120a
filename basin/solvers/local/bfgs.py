"""BFGS with a dense inverse Hessian: Nocedal and Wright, Numerical Optimization (2006), 6.1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.bfgs import newton_direction, update_inverse
from basin._core.local.steps import dot, free_gradient
from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop
from basin.solvers.local.line_search import LineSearch
from basin.solvers.local.line_search_solver import LineSearchSolver, LineSearchState
from basin.solvers.local.more_thuente import MoreThuente

#: BFGS soon corrects an inverse Hessian that is too large, but is slow to enlarge one, so it is
#: scaled up, by at most this factor a step, when it proves too small (Al-Baali 1998).
_GROWTH = 2.0
#: For the same reason, a first estimate that is known in shape starts this much too large.
_BOLDNESS = 10.0


class BfgsState(LineSearchState):
    """Where :class:`Bfgs` stands. It starts from the point ``param``.

    Attributes:
        inverse_hessian: The estimate, or None until a step has shown some curvature.
        first_shape: The covariance matrix of a typical first step, if one is known. The first
            estimate is then a multiple of it, and the units of the variables do not matter.
    """

    first_shape: Matrix | None = None

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.inverse_hessian: Matrix | None = None

    def begin(self, problem: Problem, cost: float, gradient: Vector) -> Stop | None:
        stop = super().begin(problem, cost, gradient)
        if self.first_shape is not None and 0 < self.gradient_norm < math.inf:
            unit = gradient / self.gradient_norm
            with np.errstate(all="ignore"):
                slope = np.sqrt(-dot(unit, newton_direction(self.first_shape, unit)))
                estimate = _BOLDNESS / slope / self.gradient_norm * self.first_shape
            self.inverse_hessian = estimate if np.isfinite(estimate).all() else None
        return stop

    def forget(self) -> bool:
        known, self.inverse_hessian = self.inverse_hessian, None
        return known is not None


class Bfgs(LineSearchSolver[BfgsState]):
    """A quasi-Newton method that keeps an n × n matrix. For bounds, see :class:`Lbfgs`.

    Args:
        line_search: By default :class:`MoreThuente`.
    """

    state_type = BfgsState
    # Equal bounds only fix a variable, which every method can do. ``validate`` looks closer.
    handles_bounds = True

    def __init__(self, line_search: LineSearch | None = None) -> None:
        super().__init__(MoreThuente() if line_search is None else line_search)

    def validate(self, problem: Problem, state: BfgsState) -> None:
        super().validate(problem, state)
        if problem.box is not None and problem.box.has_limits:
            raise ValueError("Bfgs cannot keep to bounds: remove them or use another solver")
        n = state.param.size
        _checks.fits_in_memory(f"BFGS in {n} variables", n * n, "use method='lbfgs'")

    def aim(self, state: BfgsState, box: Box | None) -> tuple[Vector, float]:
        gradient = state.gradient
        if box is not None:
            gradient = free_gradient(state.param, gradient, box)
        if state.inverse_hessian is None:
            with np.errstate(over="ignore"):
                direction = -state.scale * gradient
        else:
            if box is not None:  # no update fills these in again
                state.inverse_hessian[box.fixed] = state.inverse_hessian[:, box.fixed] = 0.0
            direction = newton_direction(state.inverse_hessian, gradient)
        return direction, self.unit_step

    def learn(self, state: BfgsState, step: Vector, change: Vector, curved: bool) -> None:
        if curved:
            if state.inverse_hessian is None:
                state.inverse_hessian = np.diag(np.full(step.size, state.scale))  # (6.20)
            update_inverse(state.inverse_hessian, step, change, _GROWTH)
