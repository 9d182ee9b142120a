"""Where SQP stands."""

import math
from typing import Any

from numpy.typing import ArrayLike

from basin._typing import Vector
from basin.solvers.constrained.penalties import Lagrangian
from basin.solvers.constrained.state import ConstrainedState
from basin.solvers.sqp.descent import REACH, Descent
from basin.solvers.sqp.functions import FunctionMemory
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.restoration import Restoration


class SqpState(ConstrainedState):
    """A :class:`ConstrainedState`, so the other constrained methods can go on from it.

    ``subproblems`` counts quadratic programs, and ``inner`` holds only the point and its cost.
    ``penalty`` has the Lagrange multipliers, and the weights of the merit function.

    Attributes:
        restoration: The search for a feasible point, while it takes the descent's place.
        measured_gain: What the step promised when this descent last measured the bends.
        confirmed_at: The point at which they were convex, while the descent stays near it.
        is_whole: Whether that was in every free direction.
        expected_gain: The most that the next step may promise, if they hold; 0 after a cut step.
        must_measure: Whether they are to be measured next, however long the step.
        noise_sought_at: The point at which noise was last measured.
        remedies: How many of the later ones for a stall have been tried since then.
        escaped_from: The cost at the last saddle that was left.
        stationary_cost: Just below that of the last stationary point that showed no way down.
        slow_steps: How many steps have gained little since one that gained much.
    """

    at_kink: Any = None

    def __init__(self, param: ArrayLike, scheme: str = "auto") -> None:
        super().__init__(param)
        self.start: Vector = self.param.copy()
        self.functions = FunctionMemory(self.param, scheme)
        self.descent: Descent | None = None
        self.restoration: Restoration | None = None
        self.measured_gain = self.escaped_from = self.stationary_cost = math.inf
        self.slow_steps = self.remedies = 0
        self.confirmed_at: Vector | None = None
        self.noise_sought_at: Point | None = None
        self.expected_gain = math.inf
        self.is_whole = self.must_measure = False

    def descend_from(self, point: Point, caution: float = 1.0) -> None:
        """Begin a new descent, whose steps are at most 1 / ``caution`` as long as the last's."""
        self.descent = Descent(point, self.descent.reach / caution if self.descent else REACH)
        self.restoration = self.confirmed_at = None
        self.stationary_cost, self.must_measure = math.inf, False
        self.measured_gain, self.least_violation, self.idle_steps = math.inf, math.inf, 0

    def follow(self, point: Point) -> None:
        """Show ``point`` as the one at which the method stands."""
        if point.x is not self.param:
            self.move_to(point.x, point.cost)
        self.inner.param, self.inner.cost = point.x, point.cost
        self.anchor = self.samples.current = point.as_sample()
        if (descent := self.descent) is not None:
            if self.penalty.weights.size != descent.weights.size:
                self.penalty = Lagrangian(descent.weights, self.anchor.g.size)
            self.penalty.weights, self.penalty.multipliers = descent.weights, descent.multipliers
