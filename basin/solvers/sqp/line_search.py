"""The search for a step that lowers the ℓ1 merit function (Nocedal and Wright 2006, §18.4).

A trial shows how far each function is from its linearisation. Taken as quadratic in the step's
length, those errors predict the merit along the straight line, and along the arc of second-order
corrections. The next trial is the best of these. Where derivatives take many evaluations, the
search goes on past an acceptable point as long as one more evaluation is expected to pay.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from basin._typing import Matrix, Vector
from basin.solvers.sqp.functions import Program
from basin.solvers.sqp.measured_hessian import spare_moves
from basin.solvers.sqp.point import Point, violations_of
from basin.solvers.sqp.subproblem import Subproblem

#: The share of its promise that a step must keep.
_SUFFICIENT = 1e-4
_MOST_TRIALS = 15
#: A step that changes no variable by more than this share of its size is not worth trying.
_SHORTEST = 1e-14
#: The limits of one trial's length, as multiples of the last. After a failure the most is less.
_SHRINK, _GROW, _RETREAT = 0.1, 4.0, 0.7
_GRID = np.geomspace(_SHRINK, _GROW, 33)[:, np.newaxis]
#: Corrections converge quickly if the first is no more than this share of the step.
_TURN = 0.1
#: A further trial must add this share of the gain that the iteration has made for each round.
_WORTH = 0.15
#: The lengths that fill a round, as multiples of the first, the likeliest to be of use first.
_SPARE = (0.5, 2.0, 0.2, 4.0, 0.05, 0.7, 1.4, 0.01, 8.0, 0.1, 0.35, 0.002)


class Plan(NamedTuple):
    """A step that is this ``share`` of the subproblem's, and the gain of merit that is expected.

    A corrected step leaves the direction of the last trial by the share ``turn`` of its length.
    """

    share: float
    step: Vector
    gain: float = math.nan
    turn: float = 0.0


class Trial(NamedTuple):
    """A step that has been tried, and its real gain."""

    share: float
    point: Point
    gain: float


class LineSearch:
    """One search, whose first step changes a variable by at most ``reach`` times its size.

    Attributes:
        error: The change of merit that rounding or noise may cause.
    """

    def __init__(
        self, program: Program, subproblem: Subproblem, weights: Vector, reach: float
    ) -> None:
        self.program, self.subproblem = program, subproblem
        self.origin, self.reach = subproblem.point, reach
        self.tried: list[Trial] = []
        self._weigh(weights)

    def _weigh(self, weights: Vector) -> None:
        self.weights, self.error = weights, 4 * self.subproblem.linear.error_of(weights)
        self.merit, self.promise = self.origin.merit(weights), self.subproblem.promise(weights)

    def run(self, is_first: bool, is_last: bool) -> Trial | None:
        """The best acceptable trial, if there is one.

        Args:
            is_first: Whether the Hessian is a mere guess.
            is_last: Whether the run is likely to end after this step, and so need no derivatives.
        """
        subproblem, best = self.subproblem, None
        plan = self._straight(min(1.0, self.reach / subproblem.length))
        for attempt in range(_MOST_TRIALS):
            trial = self._try(plan, is_last)
            if is_first and not attempt and trial.point.is_finite:
                trial = self._reweigh(trial)
            if self._is_acceptable(trial) and (best is None or trial.gain > best.gain):
                best = trial
                if is_last or not self._may_go_on(best):
                    break
                self.reach = max(self.reach, _GROW * subproblem.length_of(self._step_of(best)))
            elif best is not None:
                break
            plan = self._next_plan(trial)
            self.tried.append(trial)
            if best is not None and not self._may_beat(plan, best):
                break
            if plan.share * subproblem.length < _SHORTEST or plan.share * self.promise < self.error:
                break
        return best

    def _straight(self, share: float, gain: float = math.nan) -> Plan:
        return Plan(share, share * self.subproblem.step, gain)

    def _step_of(self, trial: Trial) -> Vector:
        return trial.point.x - self.origin.x

    def _is_acceptable(self, trial: Trial) -> bool:
        return trial.gain >= _SUFFICIENT * trial.share * self.promise - self.error  # (18.28)

    def _may_go_on(self, best: Trial) -> bool:
        return self.program.probes >= self.program.batch_size and best.gain > 100 * self.error

    def _may_beat(self, plan: Plan, best: Trial) -> bool:
        if not plan.gain > (1 + self._price()) * best.gain + self.error:
            return False
        x = self.program.box.clip(self.origin.x + plan.step)
        return not any(np.array_equal(x, trial.point.x) for trial in self.tried)

    def _price(self) -> float:
        """What one more round must add to the gain, as a share of it."""
        return _WORTH / math.ceil((self.program.probes + 1) / self.program.batch_size)

    def _reweigh(self, trial: Trial) -> Trial:
        """Let a step towards feasibility pay for the cost's real bend, as in (18.36)."""
        subproblem, origin, point = self.subproblem, self.origin, trial.point
        before, after = self.weights @ origin.violations, self.weights @ point.violations
        if not (after < (1 - 0.5 * trial.share) * before and subproblem.bend > 0):
            return trial
        slope = subproblem.change.item(0)
        rise = point.cost - origin.cost - subproblem.slopes[0] @ self._step_of(trial)
        normal = min(max(1 + slope / subproblem.bend, 0.0), 1.0) ** 2
        needed = 2 * normal * rise / trial.share / trial.share + max(slope, 0.0)
        if rise > 100 * self.error and needed > self.promise + slope > 0:
            self._weigh(self.weights * (needed / (self.promise + slope)))
        return trial._replace(gain=self.merit - point.merit(self.weights))

    def _try(self, plan: Plan, is_last: bool) -> Trial:
        """Evaluate a plan. Its probes share the round, then its bends, and then other lengths."""
        program, box, plans = self.program, self.program.box, [plan]
        rows = box.clip(self.origin.x + plan.step[np.newaxis])
        if spare := 0 if is_last else -(1 + program.probes) % program.batch_size:
            places = spare if program.probes and program.noise is None else 0
            moves = spare_moves(self.subproblem, rows[0], box, places)
            for factor in _SPARE:
                if len(plans) + len(moves) <= spare and (other := self._rescaled(factor, plans)):
                    plans.append(other)
            steps = np.array([each.step for each in plans])
            rows = np.concatenate([box.clip(self.origin.x + steps), rows[0] + moves])
        points = program.evaluate(rows, len(plans), not is_last)
        first, *others = (
            Trial(each.share, point, self.merit - point.merit(self.weights))
            for each, point in zip(plans, points, strict=False)
        )
        first.point.neighbours = points[len(plans) :]
        rival = max(filter(self._is_acceptable, others), key=lambda each: each.gain, default=None)
        if rival is None or not self._is_acceptable(first):
            return rival or first
        # Another point's probes would take one more round.
        price = 1 / math.ceil((program.probes + 1) / program.batch_size) * bool(first.point.probed)
        return rival if rival.gain > (1 + price) * first.gain + self.error else first

    def _rescaled(self, factor: float, plans: list[Plan]) -> Plan | None:
        """The first of the ``plans`` at another length, unless that is too like any of them."""
        share, length_of = factor * plans[0].share, self.subproblem.length_of
        if factor < 1:
            return Plan(share, factor * plans[0].step)
        if (step := self.subproblem.corrected_step(share)) is None or length_of(step) > self.reach:
            return None
        distance = min(length_of(step - each.step) for each in plans)
        return Plan(share, step) if distance > 0.1 * length_of(plans[0].step) else None

    def _next_plan(self, trial: Trial) -> Plan:
        if not trial.point.is_finite:
            return self._straight(0.25 * trial.share)
        step = self._step_of(trial)
        errors = trial.point.values - self.origin.values - self.subproblem.slopes @ step
        line = self._along_line(trial, errors)
        last = self.tried[-1] if self.tried else None
        if last and last.share <= trial.share and trial.gain < 0.5 * last.gain < 0:
            return line  # the corrections do not converge
        arc = self._along_arc(trial, step, errors)
        return arc if arc and arc.gain > max(line.gain, trial.gain) else line

    def _along_line(self, trial: Trial, errors: Vector) -> Plan:
        subproblem = self.subproblem
        most = min(1.0, self.reach / subproblem.length)
        most = most if self._is_acceptable(trial) else _RETREAT * trial.share
        shares = np.minimum(trial.share * _GRID, most)
        gains = self._gains(shares * subproblem.change + (shares / trial.share) ** 2 * errors)
        row = int(gains.argmax())
        return self._straight(shares.item(row), gains.item(row))

    def _along_arc(self, trial: Trial, step: Vector, errors: Vector) -> Plan | None:
        subproblem = self.subproblem
        modelled, length = float(step @ subproblem.hessian @ step), subproblem.length_of(step)
        if not (modelled > 0 and length > 0):
            return None
        share = self._share_on_arc(trial, modelled, errors)
        share = min(share, trial.share * self.reach / length)
        plan = self._corrected(share, trial, step, errors)
        if plan and plan.turn > _TURN and plan.gain <= 0:  # the turn grows with the length
            plan = self._corrected(share * _TURN / plan.turn, trial, step, errors)
        return plan if plan and plan.turn < 1 else None

    def _corrected(self, share: float, trial: Trial, step: Vector, errors: Vector) -> Plan | None:
        """The point of the arc at this ``share``, by the ``errors`` of a trial's ``step``."""
        subproblem, hessian = self.subproblem, self.subproblem.hessian
        if not share > _SHRINK * trial.share:
            return None
        is_rescaled = share <= 1 or share == trial.share
        guess = step * (share / trial.share) if is_rescaled else subproblem.corrected_step(share)
        if guess is None:
            return None
        growth = abs(float(guess @ hessian @ guess / (step @ hessian @ step)))
        corrected = subproblem.corrected_step(share, growth * errors[1:])
        if corrected is None:
            return None
        if not 0 < (length := subproblem.length_of(corrected)) <= 1.1 * self.reach:
            return None
        # The errors are known only in the direction that has been tried.
        turn = subproblem.length_of(corrected - math.sqrt(growth) * step) / length
        doubt = turn * growth * float(self.weights @ np.abs(errors[1:]))
        if not self._is_acceptable(trial):  # then two more corrections are worth their cost
            doubt *= min(2 * turn, 1.0) ** 2
        gain = float(self._gains(subproblem.slopes @ corrected + growth * errors))
        return Plan(share, corrected, gain - doubt, turn)

    def _share_on_arc(self, trial: Trial, modelled: float, errors: Vector) -> float:
        """Where the merit is least on the arc, along which it bends as the Lagrangian does."""
        bend = 2 * (errors.item(0) + float(self.subproblem.multipliers @ errors[1:]))
        most = trial.share * (_GROW if self._is_acceptable(trial) else 1.0)
        if not bend > 0:
            return most
        return min(
            most, max(min(self.promise * trial.share * trial.share / bend, 1.0), modelled / bend)
        )

    def _gains(self, changes: Matrix) -> Any:
        """The gain of merit if the values change by a vector, or by each row."""
        origin = self.origin
        left = violations_of(origin.values + changes, origin.equalities)
        return (origin.violations - left) @ self.weights - changes[..., 0]
