"""One ordinary iteration of SQP, and the test of whether it has reached a regular minimum."""

import math

import numpy as np

from basin._typing import Vector
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.survey import NEGLIGIBLE_GAIN, is_zero
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.sqp import recovery
from basin.solvers.sqp.descent import Descent
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.line_search import Trial
from basin.solvers.sqp.outlook import SHORT, Outlook
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.second_order import Bends, SecondOrder, with_bends
from basin.solvers.sqp.state import SqpState
from basin.solvers.sqp.subproblem import Subproblem

#: So many steps that do not lower the violation start a search for feasibility alone. An elastic
#: step counts as several.
_PATIENCE, _ELASTIC = 20, 4
#: The bends are measured again when the gain has fallen to this share.
_NEARER = 1e-4
#: A step is slow if it gains this share of the values' span. So many for each variable end the run.
_SLOW, _MOST_SLOW = 1e-6, 20
#: The moves away from a saddle that are tried, as shares of the variables' sizes.
_ESCAPES = (0.1, 0.01, 0.001)
#: A violation above this share of a constraint's terms is real, however small the terms.
_REAL_VIOLATION = 1e-6

_NO_DERIVATIVE = Stop(
    TerminationReason.SOLVER_FAILED, "a derivative at the start is not finite: start elsewhere"
)


class Iteration:
    """The parts of a run that one iteration works on."""

    def __init__(
        self, functions: Functions, state: SqpState, descent: Descent, tol_fun: float
    ) -> None:
        self.functions, self.state, self.descent, self.tol_fun = functions, state, descent, tol_fun
        self.first_cost = state.divergence_guard.first_cost

    def make(self) -> Stop | None:
        """Solve the subproblem, measure the bends if its step is short, and take the step."""
        functions, state, descent = self.functions, self.state, self.descent
        if (outlook := self._outlook()) is None:
            is_finite = state.subproblems or np.isfinite(functions.slopes_at(descent.point)).all()
            return None if is_finite else _NO_DERIVATIVE
        if self._has_stale_noise(outlook):
            descent.stall()
            return None
        if self._is_due(outlook):
            bends = SecondOrder(functions, outlook, state.start).measure()
            if bends and bends.way_down is not None:
                if self._escapes(outlook, bends.way_down):
                    return None
            elif bends and not bends.is_convex and outlook.has_vanished and self._is_feasible():
                return self._converged(outlook)
            state.measured_gain = outlook.gain
            if bends and bends.way_down is None and outlook.is_stationary():
                state.stationary_cost = descent.point.cost - self._leeway(outlook)
            if bends and bends.is_convex and (outlook := self._adopt(outlook, bends)) is None:
                return None
        if state.confirmed_at is not None and outlook.subproblem.prices is None:
            return self._step_to_the_end(outlook)
        is_spent = outlook.gain <= max(2 * outlook.level, 1e-4 * outlook.tolerance)
        if is_spent and state.measured_gain < math.inf and self._is_feasible():
            descent.stall()
            return None
        return self._watch(outlook, descent.advance(functions, outlook.subproblem))

    def _is_feasible(self) -> bool:
        return self.functions.is_feasible(self.descent.point)

    def _outlook(self) -> Outlook | None:
        state = self.state
        if (subproblem := self.descent.subproblem(self.functions)) is None:
            return None
        state.subproblems += 1
        outlook, x = Outlook(subproblem, self.first_cost, self.tol_fun), subproblem.point.x
        has_left = (
            state.confirmed_at is not None and subproblem.length_of(x - state.confirmed_at) > SHORT
        )
        if has_left and outlook.gain > outlook.unseen:
            state.confirmed_at, state.measured_gain = None, math.inf
        return outlook

    def _has_stale_noise(self, outlook: Outlook) -> bool:
        """Whether noise limits the steps, but was measured at a value that was far larger."""
        noise, measured_at = self.functions.noise, self.state.stalled_at
        if noise is None or measured_at is None or outlook.gain > 10 * outlook.unseen:
            return False
        return abs(measured_at.cost) > 3 * abs(self.descent.point.cost) + 30 * noise.item(0)

    def _is_due(self, outlook: Outlook) -> bool:
        state = self.state
        is_nearer = outlook.gain < _NEARER * state.measured_gain or outlook.has_vanished
        return state.confirmed_at is None and is_nearer and outlook.is_near()

    def _adopt(self, outlook: Outlook, bends: Bends) -> Outlook | None:
        """Take the measured bends for the Hessian's, and solve the subproblem again."""
        state, descent, subproblem = self.state, self.descent, outlook.subproblem
        state.confirmed_at, state.is_whole = subproblem.point.x, bends.is_whole
        if not len(bends.moves):
            return outlook
        hessian, gradient = with_bends(subproblem, bends)
        descent.hessian, descent.updates = hessian, descent.updates + 1
        if self.functions.probes:
            subproblem.slopes[0] = gradient
        newton = self._outlook()
        if descent.hessian is not hessian:  # rounding has left it not quite convex
            state.confirmed_at = None
        return newton

    def _step_to_the_end(self, outlook: Outlook) -> Stop | None:
        """A step near a point at which the Lagrangian is convex."""
        subproblem, is_final = outlook.subproblem, outlook.is_final(self.state.is_whole)
        is_done = is_final and outlook.gain <= outlook.tolerance
        # Given derivatives can improve the point's digits after its value has ceased to change.
        is_exact = outlook.gain <= 2 * outlook.level and (
            self.functions.probes or subproblem.length < 1e-9
        )
        if is_done and (is_exact or subproblem.length < 1e-12) and self._is_feasible():
            return self._converged(outlook)
        trial = self.descent.advance(self.functions, subproblem, is_final)
        if is_final and trial and not is_done:
            is_done = trial.share == 1 and outlook.is_borne_out(trial.point)
        if is_done and self._is_feasible():
            return self._converged(outlook)
        return self._watch(outlook, trial)

    def _watch(self, outlook: Outlook, trial: Trial | None) -> Stop | None:
        """Notice a descent that crawls, runs away, or does not approach the constraints."""
        functions, state, subproblem = self.functions, self.state, outlook.subproblem
        if trial is None:
            return None
        if trial.gain > 100 * _SLOW * outlook.span:
            state.slow_steps = 0
        state.slow_steps += trial.gain <= _SLOW * outlook.span
        if state.slow_steps > _MOST_SLOW * (5 + trial.point.x.size) and self._is_feasible():
            return verdict.STILL_FALLING
        point, is_elastic = trial.point, subproblem.prices is not None
        if point.violation < 0.99 * state.least_violation or self._is_feasible():
            state.least_violation, state.idle_steps = point.violation or math.inf, 0
        elif is_elastic or trial.share < 0.1 or not state.evaluation_log.best.feasible:
            state.idle_steps += _ELASTIC if is_elastic else 1
            if state.idle_steps >= _PATIENCE:
                return recovery.seek_feasibility(functions, state, point)
        stop = state.divergence_guard.passed(point.x, point.cost)
        if stop and _is_really_outside(point, subproblem):
            return recovery.seek_feasibility(functions, state, functions.best_point())
        return stop

    def _escapes(self, outlook: Outlook, way_down: Vector) -> bool:
        """Begin again beside a saddle, unless the last escape has led to nothing lower."""
        subproblem, functions = outlook.subproblem, self.functions
        saddle, factors = subproblem.point, np.concatenate([[1.0], subproblem.multipliers])
        if saddle.cost >= self.state.escaped_from - max(outlook.tolerance, 10 * outlook.gain):
            return False
        moves = np.array([way_down, -way_down]) / subproblem.length_of(way_down)

        def rank(point: Point) -> tuple[bool, float]:
            is_broken = point.violations > functions.tolerances(point)
            return bool(is_broken[subproblem.multipliers == 0].any()), factors @ point.values

        for length in _ESCAPES:
            rows = functions.box.clip(saddle.x + length * moves)
            points = functions.evaluate(rows[(rows != saddle.x).any(axis=1)])
            if lower := [
                p for p in points if p.is_finite and factors @ (p.values - saddle.values) < 0
            ]:
                self.state.escaped_from = saddle.cost
                self.state.descend_from(min(lower, key=rank))
                return True
        return False

    def _leeway(self, outlook: Outlook) -> float:
        """How much lower another point may be by its tolerated violations, or by noise."""
        pulls = np.abs(outlook.subproblem.multipliers)
        bought = 2 * float(pulls @ self.functions.tolerances(self.descent.point))
        return bought + max(2 * outlook.unseen, 100 * NEGLIGIBLE_GAIN * outlook.span)

    def _converged(self, outlook: Outlook) -> Stop | None:
        """Succeed, unless the result would give another point that is clearly lower."""
        functions, point, best = self.functions, self.descent.point, self.state.evaluation_log.best
        best.prefer(point.x, point.cost)
        if np.array_equal(best.x, point.x):
            best.violation, functions.memory.best = point.violation, point
        lowest = functions.best_point()
        if (
            lowest is not point
            and _is_really_outside(lowest, outlook.subproblem)
            and lowest.violation > point.violation
        ):
            # Its constraint is so small that the absolute tolerance means nothing.
            best.keep(point.x, point.cost, best.nfev, point.violation)
            functions.memory.best = point
        if point.cost - best.cost > self._leeway(outlook) and not is_zero(
            abs(point.cost) + abs(best.cost), self.first_cost
        ):
            return recovery.return_to_best(functions, self.state)
        level = np.array([outlook.level])
        noise = Noise("rounding" if functions.noise is None else "noise", level, 0.0, 0.0)
        return verdict.converged(noise, recovery.figures(self.state))


def _is_really_outside(point: Point, subproblem: Subproblem) -> bool:
    terms = subproblem.linear.terms[1:]
    return bool(((point.violations > _REAL_VIOLATION * terms) & (terms > 0)).any())
