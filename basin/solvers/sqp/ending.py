"""How a run of SQP ends: at a regular minimum, or with a survey of its best point."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Kind, Noise, measure_noise
from basin.framework.evidence.survey import NEGLIGIBLE_GAIN, Finding, Survey
from basin.framework.evidence.zero import is_zero
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.examination import examine
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.local.examination import MOST_SURVEYS, surroundings, verdict_on
from basin.solvers.local.gradient_evidence import by_values
from basin.solvers.local.kinks import hands_over
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.outlook import Outlook
from basin.solvers.sqp.point import Point
from basin.solvers.sqp.state import SqpState

MOST_RESTARTS = 6
#: A descent that has gone astray is repeated with steps this many times shorter.
CAUTION = 5.0
#: The share of the value that a tolerated violation can buy at such a constraint.
_MOST_BOUGHT = 1e-2
_NO_MODEL = ("kink", "plateau")


def leeway(functions: Functions, outlook: Outlook) -> float:
    """How much lower than a minimum a point may be, by its tolerated violations or by noise."""
    subproblem = outlook.subproblem
    bought = 2 * float(np.abs(subproblem.multipliers) @ functions.tolerances(subproblem.point))
    return bought + max(2 * outlook.unseen, 100 * NEGLIGIBLE_GAIN * outlook.span)


def converged(functions: Functions, state: SqpState, outlook: Outlook, point: Point) -> Stop | None:
    """Succeed at ``point``, unless the result would give another that is clearly lower."""
    best, lowest = state.evaluation_log.best, functions.best_point()
    # A constraint may be so small that the absolute tolerance means nothing.
    is_outside = lowest.violation > point.violation and outlook.is_really_broken_by(lowest)
    if lowest is not point and (is_outside or lowest.cost == point.cost):
        _make_best(functions, point)
    are_zero = is_zero(abs(point.cost) + abs(best.cost), outlook.first_cost, DOUBLE)
    if point.cost - best.cost > leeway(functions, outlook) and not are_zero:
        return return_to_best(functions, state)
    kind: Kind = "rounding" if functions.noise is None else "noise"
    return verdict.converged(Noise(kind, np.array([outlook.level]), 0.0, 0.0), _figures(state))


def return_to_best(functions: Functions, state: SqpState) -> Stop | None:
    """Go on more cautiously from the best point, which the descent has passed."""
    if state.restarts >= MOST_RESTARTS:
        return survey(functions, state)
    state.descend_from(functions.best_point(), CAUTION)
    state.restarts += 1
    return None


def survey(functions: Functions, state: SqpState) -> Stop | None:
    """Examine the best point as the other constrained methods do, and go on from any lower."""
    if functions.problem.constraints is None:
        return _survey_in_the_box(functions, state)
    _disown_bought_point(functions, state)
    best, guard, surveyed = functions.best_point(), state.divergence_guard, _Surveyed(functions)
    with functions.examining(best.x):
        examined = examine(surveyed, best.as_sample(), state.start, guard.first_cost)
    own_noise = functions.memory.cost_noise or Noise.of_rounding(best.cost)
    finding, noise, lowest, is_held = examined or (Finding("slope"), own_noise, None, True)
    if lowest and finding.kind == "lower" and state.surveys < MOST_SURVEYS:
        state.surveys += 1
        state.descend_from(point := Point.of_sample(lowest))
        return guard.passed(point.x, point.cost)
    if finding.kind == "wall" and not surveyed.met_rejection:  # it has met other constraints
        finding = Finding("kink")
    is_exact, is_unmodelled = functions.noise is None, not examined or finding.kind in _NO_MODEL
    if is_exact and noise.kind == "noise" and noise.level > 1000 * own_noise.level:
        finding, noise = Finding("kink"), own_noise  # the line of its probes has crossed one
    elif is_exact and is_held and is_unmodelled and best.cost >= state.stationary_cost:
        # Where constraints meet in a corner or leave a level edge, no model fits. It is enough
        # then that the gradient of the Lagrangian has vanished and nothing is lower.
        finding = Finding("minimum")
    return _verdict(functions, state, finding, own_noise if noise.kind == "unknown" else noise)


def _make_best(functions: Functions, point: Point) -> None:
    best = functions.problem.log.best
    best.keep(point.x, point.cost, best.nfev, point.violation)
    functions.memory.best = point


def _disown_bought_point(functions: Functions, state: SqpState) -> None:
    """Prefer the descent's end to a point that is lower only by its tolerated violation.

    That violation buys much where a constraint's gradient vanishes, as that of x² <= 0 does. The
    steps would lead away from such a point each time, so no survey of it would be the last.
    """
    if (descent := state.descent) is None or not functions.is_feasible(end := descent.point):
        return
    best = functions.best_point()
    gap = end.cost - best.cost
    is_bought = best.violation > end.violation and 0 < gap <= _MOST_BOUGHT * abs(end.cost)
    if is_bought and end.merit(descent.weights) < best.merit(descent.weights):
        _make_best(functions, end)


def _survey_in_the_box(functions: Functions, state: SqpState) -> Stop | None:
    """Without constraints, the evidence is that of the gradient methods."""
    problem, best, guard = functions.problem, functions.best_point(), state.divergence_guard
    around = surroundings(problem, state, state.start)._replace(x=best.x, value=best.cost)
    with functions.examining(best.x):
        gradient = np.nan_to_num(functions.slopes_at(best)[0])
        noise = measure_noise(problem, best.x, best.cost, around.sizes)
        is_smooth = functions.noise is None and state.stationary_cost < math.inf
        keeps_stalling = state.surveys > 3 and not is_smooth
        survey, spent = Survey(around, noise, guard.first_cost), problem.counts.nfev
        finding = by_values(survey, gradient, not functions.probes, spent, keeps_stalling)
    if finding.kind == "lower" and state.surveys < MOST_SURVEYS:
        state.descend_from(best := functions.best_point())
        state.surveys += 1
        return guard.passed(best.x, best.cost)
    return _verdict(functions, state, finding, noise)


def _verdict(functions: Functions, state: SqpState, finding: Finding, noise: Noise) -> Stop | None:
    if hands_over(functions.problem, state, finding):
        return None
    figures = _figures(state)
    if finding.kind != "minimum":
        figures = f"nothing shows the point to be a minimum ({figures})"
    given = None if functions.probes else "gradient"
    return verdict_on(functions.problem, finding, noise, figures, given)


def lost_in_noise(level: float) -> Stop:
    """The end of a run whose constraints are met only as far as their noise lets anyone tell."""
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"a constraint has noise of about {level:.3g}, which is more than its tolerance: compute "
        "it more precisely, or give an equality as two limits that are well over that far apart",
    )


def _figures(state: SqpState) -> str:
    return f"the violation is {state.evaluation_log.best.violation:.3g}"


class _Surveyed(MeritProblem):
    """The problem as a survey needs it, but with the objective called wherever the constraints are.

    Attributes:
        met_rejection: Whether the user's functions have rejected a probe.
    """

    enough = 4 * DOUBLE

    def __init__(self, functions: Functions) -> None:
        super().__init__(functions.problem, Penalty(), Samples(), EvaluationLog())
        self._functions, self.met_rejection = functions, False

    def measure(self, x: Vector) -> Sample:
        point = Point(x, self._functions.probe(x[np.newaxis])[0], self._functions.memory.equalities)
        self.met_rejection |= not point.is_finite
        return point.as_sample()

    def jacobian_of(self, sample: Sample) -> Matrix:
        if sample.jacobian is None:
            functions, constraints = self._functions, self.outer.constraints
            if constraints is None or constraints.has_jacobians:
                sample.jacobian = functions.given_slopes(sample.x, None)[1:]
            else:
                sample.jacobian = functions.slopes_at(Point.of_sample(sample))[1:]
        return sample.jacobian
