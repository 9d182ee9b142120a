"""The steps of line search SQP: algorithm 18.3 of Nocedal and Wright (2006)."""

import numpy as np

from basin._core.local.steps import largest
from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.solvers.constrained.secant_hessian import damped_update
from basin.solvers.sqp.functions import Program
from basin.solvers.sqp.line_search import LineSearch, Trial
from basin.solvers.sqp.measured_hessian import with_spare_bends
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.scaling import scales_at
from basin.solvers.sqp.subproblem import Linearisation, Subproblem

#: The most that a first trial changes a variable, as a multiple of its size.
REACH = 2.0
#: One update lowers the Hessian's bend along the step to no less than this share.
_DAMPING = 0.1
#: The merit function's weights are at least this many times the multipliers.
_SAFETY = 1.5
#: A step that is cut to this share of its first trial has met what its model knew nothing of.
_CUT = 0.01
#: If it is also this short beside the variables' sizes, it shows no real slope.
_CREEPING = 1e-7
#: A variable that has grown to this many times its scale was given the wrong one.
_OUTGROWN = 100.0
_PATIENCE = 3


class Descent(Record):
    """A sequence of steps from one start.

    Attributes:
        hessian: The estimate for the Lagrangian, or None until the next derivatives are known.
        updates: How many steps it has learnt from.
        scales: The changes of the variables that its first guess took to be alike.
        previous: The last point, until the Hessian has learnt from the step.
        weights: Those of the constraints' violations in the merit function.
        boldness: What ``reach`` is multiplied by, after steps that could have gone farther.
        is_wary: Whether the last step was cut short or elastic.
        setbacks: The steps in a row that have gained next to nothing.
    """

    def __init__(self, point: Point, reach: float = REACH) -> None:
        self.point, self.reach = point, reach
        self.previous: Point | None = None
        self.hessian: Matrix | None = None
        self.scales = np.ones(point.x.size)
        self.multipliers = np.zeros(point.violations.size)
        self.weights = np.zeros(point.violations.size)
        self.updates = self.setbacks = 0
        self.boldness = 1.0
        self.is_wary = False

    @property
    def is_stalled(self) -> bool:
        """Whether further steps like the last are of no use."""
        return self.setbacks >= _PATIENCE

    def stall(self) -> None:
        """Make no further step."""
        self.setbacks = _PATIENCE

    def subproblem(self, program: Program) -> Subproblem | None:
        """The solved subproblem at the present point. None, and a stall, if there is none."""
        if (slopes := self._finite_slopes(program)) is not None:
            is_scaled = largest(self.point.x / self.scales) < _OUTGROWN
            for hessian in (
                (self.hessian, None) if self.hessian is not None and is_scaled else (None,)
            ):
                if (subproblem := self._solve(program, slopes, hessian)).is_solved:
                    return subproblem
        self.stall()
        return None

    def _solve(self, program: Program, slopes: Matrix, hessian: Matrix | None) -> Subproblem:
        """The subproblem with this Hessian brought up to date, or else with a new one."""
        if hessian is None:
            self.scales = scales = scales_at(self.point, slopes, program.box)
            # A step down the gradient then changes a variable by its scale.
            hessian = np.diag((largest(slopes[0] * scales) or 1.0) / scales / scales)
            self.previous, self.updates = None, 0
        sizes = np.maximum(np.abs(self.point.x), self.scales)
        linear = Linearisation(program, self.point, slopes, sizes)
        self.hessian = self._updated(hessian, linear)
        return Subproblem(linear, self.hessian, self.is_wary)

    def advance(
        self, program: Program, subproblem: Subproblem, is_last: bool = False
    ) -> Trial | None:
        """Search along the subproblem's step, and move. None if no step is acceptable."""
        reach, trial = self.reach * self.boldness, None
        search = LineSearch(program, subproblem, self._weights_for(subproblem), reach)
        if subproblem.length > 0:
            trial = search.run(not self.updates, is_last)
        if trial is None:
            if self.is_wary or subproblem.length <= reach:
                self.stall()
            self.is_wary = True
            return None
        is_cut = trial.share < _CUT * min(1.0, reach / subproblem.length)
        is_creeping = is_cut and trial.share * subproblem.length < _CREEPING
        is_idle = trial.gain <= search.error and trial.point.violation >= 0.5 * self.point.violation
        self.setbacks = self.setbacks + 1 + is_creeping if is_creeping or is_idle else 0
        is_held_back = subproblem.length > reach and trial.gain > 0.9 * trial.share * search.promise
        self.boldness = 4 * self.boldness if is_held_back and not is_cut else 1.0
        self.is_wary = subproblem.prices is not None or (trial.share < _CUT and self.boldness == 1)
        if subproblem.prices is None:
            self.multipliers = subproblem.multipliers
        if not self.is_wary:
            self.weights = search.weights
        self.previous, self.point = self.point, trial.point
        return trial

    def _weights_for(self, subproblem: Subproblem) -> Vector:
        """Weights above the multipliers make the step a descent direction (Powell 1978)."""
        if subproblem.prices is not None:
            return subproblem.prices
        needed = _SAFETY * np.abs(subproblem.multipliers)
        return np.maximum(needed, 0.5 * (needed + self.weights))

    def _updated(self, hessian: Matrix, linear: Linearisation) -> Matrix:
        previous, self.previous = self.previous, None
        if previous is None or previous.slopes is None:
            return hessian
        point, changes = self.point, linear.slopes - previous.slopes
        factors = np.zeros(point.values.size)
        factors[0], self.updates = 1.0, self.updates + 1
        if changes[1:].any():
            factors[1:] = linear.first_order_multipliers(hessian)
        change = factors @ changes  # (18.13)
        hessian = damped_update(hessian, point.x - previous.x, change, _DAMPING)
        if point.neighbours:
            return with_spare_bends(hessian, point, linear.slopes, factors)
        return hessian

    def _finite_slopes(self, program: Program) -> Matrix | None:
        """Where a derivative is not finite, as that of a root is at 0, it backs off a little."""
        for share in (0.01, 0.1, 0.5, None):
            if self.point.is_finite and np.isfinite(slopes := program.slopes_at(self.point)).all():
                return slopes
            if self.previous is None or share is None:
                break
            x = self.point.x + share * (self.previous.x - self.point.x)
            self.point = program.evaluate(program.box.clip(x[np.newaxis]))[0]
        self.point, self.previous = self.previous or self.point, None
        return None
