"""Limited-memory BFGS, with bounds.

Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization"
(1995), with the projected subspace step of Morales and Nocedal (2011).
"""

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.lbfgs import model_step, store_pair
from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.framework.termination import Stop
from basin.solvers.local.line_search import LineSearch
from basin.solvers.local.line_search_solver import LineSearchSolver, LineSearchState
from basin.solvers.local.more_thuente import MoreThuente


class CorrectionPairs(Record):
    """The latest steps and changes of the gradient, in the layout of the ``lbfgs`` kernel."""

    def __init__(self, capacity: int, n: int, bounded: bool = True) -> None:
        self.pairs = np.zeros((2 * capacity, n))
        self.products = np.zeros((capacity, 2 * capacity))
        self.bounded = bounded
        self.stored = 0


class LbfgsState(LineSearchState):
    """Where :class:`Lbfgs` stands. It starts from the point ``param``."""

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.memory = CorrectionPairs(0, self.param.size)

    def forget(self) -> bool:
        stored, self.memory.stored = self.memory.stored, 0
        return stored > 0


class Lbfgs(LineSearchSolver[LbfgsState]):
    """L-BFGS-B: a quasi-Newton method for any number of variables, with or without bounds.

    Args:
        memory: How many steps it remembers. Each takes two vectors of storage. By default 16,
            or 10 where they are costly: with bounds, or with more than 10,000 variables.
        line_search: By default :class:`MoreThuente`.
    """

    state_type = LbfgsState
    handles_bounds = True

    def __init__(self, memory: int | None = None, line_search: LineSearch | None = None) -> None:
        super().__init__(MoreThuente() if line_search is None else line_search)
        self.memory = None if memory is None else _checks.whole_number("memory", memory, 1)

    def validate(self, problem: Problem, state: LbfgsState) -> None:
        super().validate(problem, state)
        memory = self._capacity(problem, state)
        doubles = 2 * memory * (state.param.size + 7 * memory)
        _checks.fits_in_memory(f"L-BFGS with memory={memory}", doubles, "lower memory")

    def _capacity(self, problem: Problem, state: LbfgsState) -> int:
        return self.memory or (16 if problem.box is None and state.param.size <= 10_000 else 10)

    def init(self, problem: Problem, state: LbfgsState) -> Stop | None:
        if not state.memory.stored:
            state.memory = CorrectionPairs(
                self._capacity(problem, state), state.param.size, problem.box is not None
            )
        return super().init(problem, state)

    def aim(self, state: LbfgsState, box: Box | None) -> tuple[Vector, float]:
        if box is not None and not state.memory.bounded:  # the state has come from another problem
            state.memory.bounded, state.memory.stored = True, 0
        direction = model_step(state.memory, state.scale, state.param, state.gradient, box)
        return direction, self.unit_step

    def learn(self, state: LbfgsState, step: Vector, change: Vector, curved: bool) -> None:
        if curved:
            store_pair(state.memory, step, change)
