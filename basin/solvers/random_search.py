"""Random search: the baseline that any other method has to beat."""

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.runtime.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.random import RandomStream, draw_seed
from basin.framework.solver import Solver
from basin.framework.space.box import Box
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason


class RandomSearchState(State):
    """Where :class:`RandomSearch` stands.

    Args:
        param: The first point.
        steps: The standard deviation of the draws around the best point: a number, or one per
            variable. By default 1.
        uniform: Whether a variable with two finite bounds is drawn uniformly between them instead.
    """

    def __init__(self, param: ArrayLike, steps: ArrayLike = 1.0, uniform: bool = True) -> None:
        super().__init__(param)
        self.steps = _checks.step_sizes("steps", steps, self.param.size)
        self.uniform = _checks.flag("uniform", uniform)
        self.random = RandomStream(0)


class RandomSearch(Solver[RandomSearchState]):
    """Evaluates batches of random points and keeps the best. Only a budget or target ends it.

    Args:
        popsize: The points in each batch.
        seed: Fixes the run. Left out, one is drawn.
    """

    state_type = RandomSearchState
    handles_bounds = True

    def __init__(self, popsize: int = 32, seed: int | None = None) -> None:
        self.popsize = _checks.whole_number("popsize", popsize, minimum=1)
        self.seed = None if seed is None else _checks.whole_number("seed", seed)

    def validate(self, problem: Problem, state: RandomSearchState) -> None:
        super().validate(problem, state)
        doubles = 4 * self.popsize * state.param.size
        _checks.fits_in_memory(f"a batch of {self.popsize} points", doubles, "lower popsize")

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(300)]

    def init(self, problem: Problem, state: RandomSearchState) -> Stop | None:
        state.seed = draw_seed() if self.seed is None else self.seed
        state.random = RandomStream(state.seed)
        state.cost = problem.cost(state.param)
        return None

    def next_iter(self, problem: Problem, state: RandomSearchState) -> Stop | None:
        if problem.box is not None and problem.box.fixed.all():
            return Stop(TerminationReason.SOLVER_CONVERGED, "the bounds fix every variable")
        points = self._draw(state, problem.box)
        costs = problem.cost_batch(points)
        row = lowest_below(costs, np.inf if np.isnan(state.cost) else state.cost)
        if row >= 0:
            state.move_to(points[row].copy(), costs.item(row))
        return None

    @np.errstate(over="ignore")
    def _draw(self, state: RandomSearchState, box: Box | None) -> Matrix:
        count, n = self.popsize, state.param.size
        points: Vector = state.param + state.steps * state.random.normal(count * n).reshape(-1, n)
        np.nan_to_num(points, copy=False)  # an overflow stays finite
        if box is None:
            return points
        if state.uniform:
            closed = np.isfinite(box.lower) & np.isfinite(box.upper)
            shares = state.random.uniform(count * int(closed.sum())).reshape(count, -1)
            points[:, closed] = (1 - shares) * box.lower[closed] + shares * box.upper[closed]
        return box.clip(points)
