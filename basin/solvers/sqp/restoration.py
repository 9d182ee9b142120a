"""Seeks feasibility alone, when the steps on the real problem fail to.

It minimises t such that no violation is above t, by the same steps. That problem's linearisation
is always consistent, and its solution is the point of least violation.
"""

import numpy as np

from basin._typing import Matrix
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.solvers.constrained.feasibility import elsewhere
from basin.solvers.sqp.descent import Descent
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.point import Point

#: A descent is stuck if its step promises less than this share of the violation.
_NO_GAIN = 1e-6
#: Or if so many steps have not lowered it by a hundredth.
_PATIENCE = 15
_STARTS = 5


class LiftedPoint(Point):
    """A point of the real problem, with a last variable t that should bound its violations."""

    def __init__(self, real: Point, t: float) -> None:
        values = np.concatenate([[t], _sides(real.values, real.equalities) - t])
        super().__init__(np.append(real.x, t), values, 0)
        self.real, self.is_finite, self.probed = real, real.is_finite, real.probed


def _sides(rows: Matrix, equalities: int) -> Matrix:
    """The constraints' rows, with each equality as two inequalities."""
    return np.concatenate([rows[1:], -rows[len(rows) - equalities :]])


class LeastViolation:
    """The lifted problem as a :class:`Program`."""

    noise = None

    def __init__(self, functions: Functions) -> None:
        self._functions, box = functions, functions.box
        self.batch_size, self.probes = functions.batch_size, functions.probes
        self.box = Box(np.append(box.lower, 0.0), np.append(box.upper, np.inf), box.lower.size + 1)

    def evaluate(self, rows: Matrix, count: int | None = None, ahead: bool = False) -> list[Point]:
        points = self._functions.evaluate(np.ascontiguousarray(rows[:, :-1]), count, ahead)
        return list(map(LiftedPoint, points, rows[:, -1]))

    def slopes_at(self, point: Point) -> Matrix:
        assert isinstance(point, LiftedPoint)
        slopes = np.zeros((point.values.size, point.x.size))
        slopes[1:, :-1] = _sides(self._functions.slopes_at(point.real), point.real.equalities)
        slopes[0, -1], slopes[1:, -1] = 1.0, -1.0
        point.slopes = slopes
        return slopes


class Restoration(Record):
    """Descents on the lifted problem, from ``origin`` and then from a few other starts."""

    def __init__(self, origin: Point) -> None:
        self.origin, self.starts = origin, 0
        self._begin(origin)

    @property
    def point(self) -> Point:
        """Where it stands, in the real problem."""
        assert isinstance(self.descent.point, LiftedPoint)
        return self.descent.point.real

    def _begin(self, point: Point) -> None:
        self.descent = Descent(LiftedPoint(point, point.violation))
        self.starts, self.least, self.idle_steps = self.starts + 1, point.violation, 0
        self.is_stuck = not point.is_finite

    def step(self, functions: Functions) -> bool:
        """Make one step, or begin elsewhere if none helps. False if no start is left."""
        if self.is_stuck:
            if self.starts == _STARTS:
                return False
            x = elsewhere(self.origin.x, self.starts, functions.box)
            self._begin(functions.evaluate(x[np.newaxis], ahead=True)[0])
            return True
        program, descent = LeastViolation(functions), self.descent
        subproblem, violation = descent.subproblem(program), self.point.violation
        if subproblem is None or (
            violation - descent.point.cost - subproblem.change[0] <= _NO_GAIN * violation
            and subproblem.bend <= _NO_GAIN * violation
        ):
            self.is_stuck = True
            return True
        descent.advance(program, subproblem)
        self.idle_steps += 1
        if self.point.violation < 0.99 * self.least:
            self.least, self.idle_steps = self.point.violation, 0
        self.is_stuck = descent.is_stalled or self.idle_steps >= _PATIENCE
        return True
