"""What SQP does when its steps stop short of a regular minimum.

In turn it seeks noise, sharpens the differences and forgets the Hessian. After that an infeasible
point is restored, and a feasible one is surveyed like those of the other constrained methods.
"""

import math

import numpy as np

from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.survey import Finding, span_of
from basin.framework.termination import Stop
from basin.solvers.constrained.examination import examine
from basin.solvers.constrained.feasibility import INFEASIBLE
from basin.solvers.local.examination import MOST_SURVEYS, verdict_on
from basin.solvers.sqp.descent import Descent
from basin.solvers.sqp.examination import Surveyed, has_new_noise
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.restoration import Restoration
from basin.solvers.sqp.state import SqpState

_MOST_RESTARTS = 6
#: The first restorations end once the violation has fallen to this share, and later ones at 0.
_RESTORED, _MOST_PARTIAL = 0.01, 2
#: A descent that has gone astray is repeated with steps this many times shorter.
_CAUTION = 5.0


def recover(functions: Functions, state: SqpState, descent: Descent) -> Stop | None:
    """Try the next remedy for a descent that has stalled."""
    point, best = descent.point, state.evaluation_log.best
    may_go_on = state.surveys < MOST_SURVEYS and np.isfinite(functions.slopes_at(point)).all()
    if may_go_on and _has_remedy(functions, state, descent):
        state.surveys += 1
        return None
    is_beside_best = best.feasible and abs(best.cost - point.cost) <= 1e-6 * abs(point.cost)
    if functions.is_feasible(point) or is_beside_best:
        return _survey(functions, state)
    return seek_feasibility(functions, state, point)


def _has_remedy(functions: Functions, state: SqpState, descent: Descent) -> bool:
    point, differences = descent.point, functions.memory.differences
    if _has_moved_on(functions, state, point):
        is_news = has_new_noise(functions, point, state.start)
        state.stalled_at, state.is_retried = point, False
        if is_news:
            state.descend_from(point)
            return True
    if functions.probes and not differences.central and functions.memory.scheme == "auto":
        differences.central, point.slopes = True, None
        descent.previous, descent.setbacks, state.measured_gain = None, 0, math.inf
        return True
    if descent.updates and not state.is_retried and state.measured_gain == math.inf:
        state.is_retried = True
        state.descend_from(point)
        return True
    return False


def _has_moved_on(functions: Functions, state: SqpState, point: Point) -> bool:
    if (last := state.stalled_at) is None:
        return True
    if point.violation < 0.5 * last.violation and not functions.is_feasible(last):
        return True
    span = span_of(point.cost, state.divergence_guard.first_cost)
    noise = 0.0 if functions.noise is None else functions.noise.item(0)
    return abs(point.cost - last.cost) > max(1e-3 * span, 10 * noise)


def _survey(functions: Functions, state: SqpState) -> Stop | None:
    best, guard = functions.best_point(), state.divergence_guard
    examined = examine(Surveyed(functions), best.as_sample(), state.start, guard.first_cost)
    own_noise = functions.memory.cost_noise or Noise.of_rounding(best.cost)
    finding, noise, lowest, is_held = examined or (Finding("slope"), own_noise, None, True)
    if lowest and finding.kind == "lower" and state.surveys < MOST_SURVEYS:
        state.surveys += 1
        state.descend_from(point := Point.of_sample(lowest))
        return guard.passed(point.x, point.cost)
    if functions.noise is None and noise.kind == "noise" and noise.level > 1000 * own_noise.level:
        finding, noise = Finding("kink"), own_noise  # the line of its probes has crossed one
    elif is_held and best.cost >= state.stationary_cost and functions.noise is None:
        # Where constraints meet in a corner or leave a level edge, no model fits. It is enough
        # then that the gradient of the Lagrangian has vanished and nothing is lower.
        if examined is None or finding.kind in ("kink", "plateau", "wall"):
            finding = Finding("minimum")
    words = figures(state) if finding.kind == "minimum" else _doubts(state)
    given = None if functions.probes else "gradient"
    return verdict_on(functions.problem, finding, noise, words, given)


def return_to_best(functions: Functions, state: SqpState) -> Stop | None:
    """Go on more cautiously from the best point, which the descent has passed."""
    if state.restarts >= _MOST_RESTARTS:
        return _survey(functions, state)
    state.descend_from(functions.best_point(), _CAUTION)
    state.restarts += 1
    return None


def seek_feasibility(functions: Functions, state: SqpState, point: Point) -> Stop | None:
    """Begin a restoration at ``point``."""
    best = state.evaluation_log.best
    if best.feasible and (state.restarts >= _MOST_RESTARTS or functions.is_feasible(point)):
        return return_to_best(functions, state)
    state.restoration, state.restarts = Restoration(point), state.restarts + 1
    return None


def restore(functions: Functions, state: SqpState, restoration: Restoration) -> Stop | None:
    """Make one step of a restoration, and go back to the real problem when that is of use."""
    goes_on, point = restoration.step(functions), restoration.point
    is_near = point.violation < _RESTORED * restoration.origin.violation
    if point.is_finite and (
        functions.is_feasible(point) or (is_near and state.restarts <= _MOST_PARTIAL)
    ):
        state.descend_from(point, 2.0 if state.restarts > 1 else 1.0)
    elif state.evaluation_log.best.feasible and restoration.is_stuck:
        state.descend_from(functions.best_point(), _CAUTION)
    elif not goes_on:
        return INFEASIBLE
    return None


def figures(state: SqpState) -> str:
    """What a message says of the result's point."""
    return f"the violation is {state.evaluation_log.best.violation:.3g}"


def _doubts(state: SqpState) -> str:
    return f"nothing shows the point to be a minimum ({figures(state)})"
