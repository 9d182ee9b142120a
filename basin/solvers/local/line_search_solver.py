"""The step of every method that pairs a direction with a line search."""

import math
from abc import abstractmethod
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from basin._core.local.line import Line, Trial
from basin._core.local.steps import dot, free_gradient, largest, point_along
from basin._typing import Vector
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop
from basin.solvers.local.descent import GradientSolver
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.line_search import ConstantStep, LineSearch
from basin.solvers.local.spare_steps import best_length


class LineSearchState(GradientState):
    """A point, its gradient, and what the steps so far have shown of the curvature.

    Attributes:
        scale: The estimate of the inverse curvature: a good multiple of the gradient to step by.
    """

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.scale = 0.0

    def begin(self, problem: Problem, cost: float, gradient: Vector) -> Stop | None:
        stop = super().begin(problem, cost, gradient)
        if not self.scale > 0:
            self.guess_scale(problem.box)
        return stop

    def guess_scale(self, box: Box | None) -> None:
        """Make the next step one of unit length, whatever the cost's units."""
        if self.gradient_norm > 0:
            unit = free_gradient(self.param, self.gradient, box) / self.gradient_norm
            length = max(1.0, 1e-4 * largest(self.param))
            self.scale = min(length / math.sqrt(dot(unit, unit)) / self.gradient_norm, 1e300)

    def forget(self) -> bool:
        """Drop all that bends the direction away from the gradient. Tell if there was any."""
        return False


LineSearchStateT = TypeVar("LineSearchStateT", bound=LineSearchState)


class LineSearchSolver(GradientSolver[LineSearchStateT]):
    """Aim, search along the line, and learn from the step. A subclass aims and learns."""

    def __init__(self, line_search: Any) -> None:
        if not isinstance(line_search, LineSearch):
            raise TypeError(
                "line_search must be a ConstantStep, Backtracking or MoreThuente, "
                f"not {line_search!r}"
            )
        self.line_search = line_search
        self.unit_step = line_search.first_step(1.0)

    @abstractmethod
    def aim(self, state: LineSearchStateT, box: Box | None) -> tuple[Vector, float]:
        """A direction, and the multiple of it to try first."""

    @abstractmethod
    def learn(self, state: LineSearchStateT, step: Vector, change: Vector, curved: bool) -> None:
        """Take in a step and the gradient's change, whose product is positive if ``curved``."""

    def init(self, problem: Problem, state: LineSearchStateT) -> Stop | None:
        return state.begin(problem, *problem.cost_and_gradient(state.param))

    def start_afresh(
        self, problem: Problem, state: LineSearchStateT, x: Vector, cost: float
    ) -> None:
        was_stalled = state.is_stalled
        super().start_afresh(problem, state, x, cost)
        if was_stalled or not state.scale > 0:  # what the last steps showed may have been noise
            state.forget()
            state.guess_scale(problem.box)

    def descend(self, problem: Problem, state: LineSearchStateT) -> Stop | None:
        if state.differenced and state.is_creeping():
            self.sharpen(problem, state)
        while True:
            direction, step = self.aim(state, problem.box)
            line = Line(problem, state, direction)
            trial = self._search(problem, line, direction, step)
            # A step cut down until rounding hides its effect shows that the direction is wrong.
            if trial and (trial.step > 1e-3 * step or not line.is_too_short(trial.step)):
                break
            if not (self.sharpen(problem, state) or state.forget()):
                promised = -step * line.origin.slope
                return state.stalled(promised, step * largest(direction), line.rejections)

        if trial.gradient is None:  # the cost is -inf
            return state.divergence_guard.passed(trial.x, trial.cost)
        move, change, scale = line.secant(trial)
        # Where the cost is straight or concave, a longer step is the way on.
        state.scale = scale or min(2 * trial.step * state.scale, 1e300)
        self.learn(state, move, change, scale > 0)
        return state.arrive(trial.x, trial.cost, trial.gradient, problem.box)

    def _search(self, problem: Problem, line: Line, direction: Vector, step: float) -> Trial | None:
        """The line search, from the best of one round of steps if there are spare places."""
        rule, origin = self.line_search, line.origin
        if problem.batch_size == 1 or isinstance(rule, ConstantStep) or line.is_too_short(step):
            return rule.search(line, step)

        def point_at(length: float) -> Vector | None:
            return point_along(origin.x, min(length, line.longest), direction, problem.box)

        with LookAhead(problem) as ahead:
            step = min(step, line.longest)
            return rule.search(line, best_length(problem, ahead, point_at, step, origin.cost))
