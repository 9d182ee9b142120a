"""Gradient descent with Polyak's (1964) momentum, projected onto the bounds.

The step tried first is that of Barzilai and Borwein (1988), and the search runs along the
segment to the projected point, as in Birgin, Martínez and Raydan (2000).
"""

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.framework.space.box import Box
from basin.solvers.local.line_search import Backtracking, LineSearch
from basin.solvers.local.line_search_solver import LineSearchSolver, LineSearchState


class GradientDescentState(LineSearchState):
    """Where :class:`GradientDescent` stands. It starts from the point ``param``.

    Attributes:
        velocity: The last step, if momentum carries it on.
    """

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.velocity: Vector | None = None

    def forget(self) -> bool:
        velocity, self.velocity = self.velocity, None
        return velocity is not None


class GradientDescent(LineSearchSolver[GradientDescentState]):
    """Steps against the gradient. It is slow in a narrow valley, where :class:`Lbfgs` is not.

    Args:
        line_search: By default :class:`Backtracking`. A :class:`ConstantStep` is a learning rate.
        momentum: The share of the last step that is added to the next, at least 0 and below 1.
    """

    state_type = GradientDescentState
    handles_bounds = True

    def __init__(self, line_search: LineSearch | None = None, momentum: float = 0.0) -> None:
        super().__init__(Backtracking() if line_search is None else line_search)
        self.momentum = _checks.real_number("momentum", momentum)
        if not 0 <= self.momentum < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, not {momentum!r}")

    def aim(self, state: GradientDescentState, box: Box | None) -> tuple[Vector, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            move = -self.line_search.first_step(state.scale) * state.gradient
            if state.velocity is not None:
                move += self.momentum * state.velocity
            if box is not None:
                move = np.clip(move, box.lower - state.param, box.upper - state.param)
        return move, 1.0

    def learn(
        self, state: GradientDescentState, step: Vector, change: Vector, curved: bool
    ) -> None:
        if self.momentum:
            state.velocity = step
