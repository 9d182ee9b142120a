"""One ordinary iteration of SQP, and the test of whether it has reached a regular minimum."""

import math

import numpy as np

from basin._typing import Vector
from basin.framework.evidence.verdict import STILL_FALLING
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.sqp import ending, recovery
from basin.solvers.sqp.descent import Descent
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.line_search import Trial
from basin.solvers.sqp.measured_hessian import with_bends
from basin.solvers.sqp.outlook import SHORT, Outlook
from basin.solvers.sqp.second_order import Bends, SecondOrder
from basin.solvers.sqp.state import SqpState

#: So many steps that do not lower the violation start a search for feasibility alone. One that
#: is elastic or cut very short counts as several.
_PATIENCE, _ELASTIC = 20, 4
#: The bends are measured again when the gain has fallen to this share.
_NEARER = 1e-4
#: Each of Newton's steps leaves at most this share of the gain to the next.
_NEWTON = 0.05
#: A step is slow if it gains this share of the values' span. So many for each variable end the run.
_SLOW, _MOST_SLOW = 1e-6, 20

_NO_DERIVATIVE = Stop(
    TerminationReason.SOLVER_FAILED, "a derivative at the start is not finite: start elsewhere"
)


class Iteration:
    """The parts of a run that one iteration works on."""

    def __init__(
        self, functions: Functions, state: SqpState, descent: Descent, tol_fun: float
    ) -> None:
        self.functions, self.state, self.descent, self.tol_fun = functions, state, descent, tol_fun

    def make(self) -> Stop | None:
        """Solve the subproblem, measure the bends if its step is short, and take the step."""
        functions, state, descent = self.functions, self.state, self.descent
        if (outlook := self._outlook()) is None:
            is_finite = state.subproblems or np.isfinite(functions.slopes_at(descent.point)).all()
            return None if is_finite else _NO_DERIVATIVE
        if self._has_stale_noise(outlook) and recovery.seeks_noise(functions, state, descent):
            return None
        if self._is_due(outlook):
            bends = SecondOrder(functions, outlook, state.start).measure()
            if bends and recovery.leaves_saddle(functions, state, outlook, bends.way_down):
                return None
            state.measured_gain, state.must_measure = outlook.gain, False
            if bends and bends.way_down is None and outlook.is_stationary():
                state.stationary_cost = descent.point.cost - ending.leeway(functions, outlook)
            if bends and bends.is_convex:
                if (outlook := self._adopt(outlook, bends)) is None:
                    return None
            elif bends and self._is_low_enough(outlook, bends):
                return ending.converged(functions, state, outlook, descent.point)
        if state.confirmed_at is not None and outlook.subproblem.prices is None:
            return self._step_to_the_end(outlook)
        if state.measured_gain < math.inf and outlook.is_spent and self._is_feasible():
            descent.stall()
            return None
        return self._watch(outlook, descent.advance(functions, outlook.subproblem))

    def _is_low_enough(self, outlook: Outlook, bends: Bends) -> bool:
        """Whether the run may end at a minimum that no parabola fits, as that of x⁴."""
        is_unwanted = bends.is_positive and 10 * outlook.gain < self.tol_fun
        if is_unwanted:  # the measured slopes must agree, since differences may see none
            gain = 0.5 * bends.slopes @ np.linalg.solve(bends.hessian, bends.slopes)
            is_unwanted = bool(gain < self.tol_fun)
        is_low = is_unwanted or (outlook.has_vanished and bends.way_down is None)
        return is_low and self._is_feasible()

    def _is_feasible(self) -> bool:
        return self.functions.is_feasible(self.descent.point)

    def _outlook(self) -> Outlook | None:
        state = self.state
        if (subproblem := self.descent.subproblem(self.functions)) is None:
            return None
        state.subproblems += 1
        outlook = Outlook(subproblem, state.divergence_guard.first_cost, self.tol_fun)
        if state.confirmed_at is not None and state.expected_gain < math.inf:
            self._review_confirmation(outlook, state.confirmed_at)
        return outlook

    def _review_confirmation(self, outlook: Outlook, confirmed_at: Vector) -> None:
        """Measured bends hold only nearby, and only while the steps converge as Newton's do."""
        state, subproblem = self.state, outlook.subproblem
        distance = subproblem.length_of(subproblem.point.x - confirmed_at)
        is_slow = outlook.gain > max(state.expected_gain, 2 * outlook.level)
        if distance > SHORT and outlook.gain > outlook.unseen:
            state.confirmed_at, state.measured_gain = None, math.inf
        elif state.is_whole and (is_slow or not state.expected_gain):
            state.confirmed_at = None

    def _has_stale_noise(self, outlook: Outlook) -> bool:
        """Whether noise limits the steps, but was measured at a value that was far larger."""
        noise, measured_at = self.functions.noise, self.state.noise_sought_at
        if noise is None or measured_at is None or outlook.gain > 10 * outlook.unseen:
            return False
        return abs(measured_at.cost) > 3 * abs(self.descent.point.cost) + 30 * noise.item(0)

    def _is_due(self, outlook: Outlook) -> bool:
        state = self.state
        if state.confirmed_at is not None or outlook.subproblem.prices is not None:
            return False
        is_nearer = outlook.gain < _NEARER * state.measured_gain or outlook.has_vanished
        return state.must_measure or (is_nearer and outlook.is_near())

    def _adopt(self, outlook: Outlook, bends: Bends) -> Outlook | None:
        """Take the measured bends for the Hessian's, and solve the subproblem again."""
        state, descent, subproblem = self.state, self.descent, outlook.subproblem
        state.confirmed_at, state.is_whole = subproblem.point.x, bends.is_whole
        state.expected_gain = math.inf
        if not len(bends.moves):
            return outlook
        hessian, duals = with_bends(subproblem.hessian, bends.moves, bends.hessian)
        descent.hessian, descent.updates = hessian, descent.updates + 1
        if self.functions.probes:  # the measured slopes are central differences
            known = bends.moves @ (subproblem.factors @ subproblem.slopes)
            subproblem.slopes[0] += (bends.slopes - known) @ duals
        newton = self._outlook()
        if descent.hessian is not hessian:  # rounding has left it not quite convex
            state.confirmed_at = None
        return newton

    def _step_to_the_end(self, outlook: Outlook) -> Stop | None:
        """A step near a point at which the Lagrangian is convex."""
        functions, descent = self.functions, self.descent
        is_final = outlook.is_final(self.state.is_whole)
        is_done, trial = is_final and outlook.gain <= outlook.tolerance, None
        if not (is_done and outlook.adds_no_digit(not functions.probes) and self._is_feasible()):
            trial = descent.advance(functions, outlook.subproblem, is_final)
        is_whole_step = trial is not None and 0.5 <= trial.share <= 2
        self.state.expected_gain = _NEWTON * outlook.gain * is_whole_step
        if is_final and outlook.has_vanished:  # a step that fails has met the differences' error
            is_done = True
        elif is_final and trial:
            is_done = (is_done or trial.share == 1) and outlook.is_borne_out(trial.point)
        if is_done and self._is_feasible():
            return ending.converged(functions, self.state, outlook, descent.point)
        return self._watch(outlook, trial)

    def _watch(self, outlook: Outlook, trial: Trial | None) -> Stop | None:
        """Notice a descent that crawls, runs away, or does not approach the constraints."""
        if trial is None:
            return None
        functions, state, point = self.functions, self.state, trial.point
        is_inside, is_elastic = (
            functions.is_within_noise(point),
            outlook.subproblem.prices is not None,
        )
        may_be_noisy = functions.probes and state.noise_sought_at is None
        if may_be_noisy and outlook.is_belied_by(point):
            recovery.seeks_noise(functions, state, self.descent)
            return None
        if trial.gain > 100 * _SLOW * outlook.span:
            state.slow_steps = 0
        state.slow_steps += trial.gain <= _SLOW * outlook.span
        if is_inside and state.slow_steps > _MOST_SLOW * (5 + point.x.size):
            return STILL_FALLING
        if is_inside or point.violation < 0.99 * state.least_violation:
            state.least_violation, state.idle_steps = point.violation or math.inf, 0
        elif is_elastic or trial.share < 0.1 or not state.evaluation_log.best.feasible:
            state.idle_steps += _ELASTIC if self.descent.is_wary else 1
            if state.idle_steps >= _PATIENCE:
                return recovery.seek_feasibility(functions, state, point)
        stop = state.divergence_guard.passed(point.x, point.cost)
        if stop and outlook.is_really_broken_by(point):
            return recovery.seek_feasibility(functions, state, functions.best_point())
        return stop
