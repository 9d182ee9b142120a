"""What SQP does when its steps stop short of a regular minimum.

In turn it seeks noise, sharpens the differences, measures the Hessian and forgets it. After that
an infeasible point is restored, and a feasible one is surveyed.
"""

import math

import numpy as np

from basin._typing import Vector
from basin.framework.evidence.survey import span_of
from basin.framework.termination import Stop
from basin.solvers.constrained.feasibility import INFEASIBLE
from basin.solvers.local.examination import MOST_SURVEYS
from basin.solvers.sqp import ending
from basin.solvers.sqp.descent import Descent
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.noise import has_new_noise
from basin.solvers.sqp.outlook import Outlook
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.restoration import Restoration
from basin.solvers.sqp.state import SqpState

#: The first restorations end once the violation has fallen to this share, and later ones at 0.
_RESTORED, _MOST_PARTIAL = 0.01, 2
#: The moves away from a saddle that are tried, as shares of the variables' sizes.
_ESCAPES = (0.1, 0.01, 0.001)


def recover(functions: Functions, state: SqpState, descent: Descent) -> Stop | None:
    """Try the next remedy for a descent that has stalled."""
    point, best = descent.point, state.evaluation_log.best
    may_go_on = state.surveys < MOST_SURVEYS and np.isfinite(functions.slopes_at(point)).all()
    if may_go_on and _has_remedy(functions, state, descent):
        state.surveys += 1
        return None
    if functions.is_feasible(point):
        return ending.survey(functions, state)
    if functions.noise is not None and functions.is_within_noise(point):
        return ending.lost_in_noise(functions.noise[1:].max())
    if best.feasible and abs(best.cost - point.cost) <= 1e-6 * abs(point.cost):
        return ending.survey(functions, state)
    return seek_feasibility(functions, state, point)


def _has_remedy(functions: Functions, state: SqpState, descent: Descent) -> bool:
    point, differences = descent.point, functions.memory.differences
    if _has_moved_on(functions, state, point) and seeks_noise(functions, state, descent):
        return True
    if functions.probes and not differences.central and functions.memory.scheme == "auto":
        differences.central, point.slopes = True, None
        descent.previous, descent.setbacks, state.measured_gain = None, 0, math.inf
        return True
    if state.remedies < 1 and state.measured_gain == math.inf and functions.is_within_noise(point):
        state.remedies, state.must_measure, descent.setbacks = 1, True, 0
        return True
    if state.remedies < 2 and descent.updates and state.stationary_cost == math.inf:
        state.remedies = 2
        state.descend_from(point)
        return True
    return False


def _has_moved_on(functions: Functions, state: SqpState, point: Point) -> bool:
    """Whether the remedies were last tried somewhere else."""
    if (last := state.noise_sought_at) is None:
        return True
    if point.violation < 0.5 * last.violation and not functions.is_within_noise(last):
        return True
    span = span_of(point.cost, state.divergence_guard.first_cost)
    noise = 0.0 if functions.noise is None else functions.noise.item(0)
    return abs(point.cost - last.cost) > max(1e-3 * span, 10 * noise)


def seeks_noise(functions: Functions, state: SqpState, descent: Descent) -> bool:
    """Measure the noise. If it is not as was thought, get ready to go on, and say so."""
    was_exact, point = functions.noise is None, descent.point
    is_news = has_new_noise(functions, point, state.start)
    state.noise_sought_at, state.remedies = point, 0
    if is_news and (was_exact or descent.is_stalled):
        state.descend_from(point)  # the Hessian has learnt from errors
    elif is_news:
        state.confirmed_at, state.measured_gain = None, math.inf
    return is_news


def leaves_saddle(
    functions: Functions, state: SqpState, outlook: Outlook, way_down: Vector | None
) -> bool:
    """Begin again beside a saddle, unless the last escape has led to nothing lower."""
    subproblem = outlook.subproblem
    saddle, factors = subproblem.point, subproblem.factors
    margin = max(outlook.tolerance, 10 * outlook.gain)
    if way_down is None or saddle.cost >= state.escaped_from - margin:
        return False
    moves = np.array([way_down, -way_down]) / subproblem.length_of(way_down)

    def rise(point: Point) -> float:
        return float(factors @ (point.values - saddle.values)) if point.is_finite else math.inf

    def breaks_another(point: Point) -> bool:
        return bool((point.violations > functions.tolerances(point))[factors[1:] == 0].any())

    for length in _ESCAPES:
        rows = functions.box.clip(saddle.x + length * moves)
        rows = rows[(rows != saddle.x).any(axis=1)]
        points = functions.evaluate(rows) if len(rows) else []
        if lower := [point for point in points if rise(point) < -outlook.unseen]:
            state.escaped_from = saddle.cost
            state.descend_from(min(lower, key=lambda point: (breaks_another(point), rise(point))))
            return True
    return False


def seek_feasibility(functions: Functions, state: SqpState, point: Point) -> Stop | None:
    """Begin a restoration at ``point``."""
    best = state.evaluation_log.best
    if best.feasible and (state.restarts >= ending.MOST_RESTARTS or functions.is_feasible(point)):
        return ending.return_to_best(functions, state)
    state.restoration, state.restarts = Restoration(point), state.restarts + 1
    return None


def restore(functions: Functions, state: SqpState, restoration: Restoration) -> Stop | None:
    """Make one step of a restoration, and go back to the real problem when that is of use."""
    goes_on, point = restoration.step(functions), restoration.point
    is_near = point.violation < _RESTORED * restoration.origin.violation
    is_restored = functions.is_feasible(point) or (is_near and state.restarts <= _MOST_PARTIAL)
    if point.is_finite and is_restored:
        state.descend_from(point, 2.0 if state.restarts > 1 else 1.0)
    elif state.evaluation_log.best.feasible and restoration.is_stuck:
        state.descend_from(functions.best_point(), ending.CAUTION)
    elif not goes_on:
        return INFEASIBLE
    return None
