"""How a constrained method ends: it examines the best feasible point, and words the verdict."""

import math

import numpy as np

from basin.framework.evidence.noise import measure_noise, suit_differences
from basin.framework.evidence.survey import is_zero
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.examination import examine
from basin.solvers.constrained.feasibility import project
from basin.solvers.constrained.merit import MeritProblem, Sample
from basin.solvers.constrained.state import ConstrainedState
from basin.solvers.local.examination import MOST_SURVEYS, verdict_on

_MOST_RESTARTS = 2

CONVERGED = Stop(TerminationReason.SOLVER_CONVERGED, "the subproblems have converged")
_ELSEWHERE = Stop(
    TerminationReason.SOLVER_FAILED,
    "the subproblems converged above the best point that they had passed: start again from it",
)


def conclude(merit: MeritProblem, state: ConstrainedState, ending: Stop) -> Stop | Sample | None:
    """Bear out the ``ending`` of the subproblems, or go on downhill along the constraints.

    It returns a sample if the method should begin again from there.
    """
    problem, sample = merit.outer, state.anchor
    start = sample.x if state.start is None else state.start
    examined = examine(merit, sample, start, state.divergence_guard.first_cost)
    may_restart = state.restarts < _MOST_RESTARTS
    if examined is None:
        if may_restart and _has_new_noise(merit, sample):
            return sample
        return _with_figures(state, ending)

    finding, noise, lowest, is_held = examined
    state.anchor = state.samples.current = lowest
    state.move_to(lowest.x, merit.cost_of(lowest))
    if ending.reason.is_success and is_zero(state.cost, state.divergence_guard.first_cost):
        return _with_figures(state, ending)
    if finding.kind == "lower" and state.surveys < MOST_SURVEYS:
        state.surveys, state.ending = state.surveys + 1, unsolved(state)
        return state.divergence_guard.passed(state.param, state.cost)
    if finding.kind not in ("minimum", "lower") and is_held:
        # Where constraints meet in a corner or leave a level edge, no model fits. It is enough
        # then that the gradient of the Lagrangian has vanished and nothing is lower.
        is_exact = noise.kind not in ("noise", "steps")
        if ending.reason.is_success and is_exact and finding.kind != "slope":
            return _with_figures(state, ending)
        if may_restart:
            _has_new_noise(merit, lowest)
            return lowest
    return verdict_on(problem, finding, noise, _violation_of_best(state))


def end_at(
    merit: MeritProblem, state: ConstrainedState, sample: Sample, ending: Stop
) -> Stop | None:
    """End the subproblems at ``sample``. The best feasible point is examined next."""
    if not merit.is_feasible(sample) and merit.is_feasible(nearest := project(merit, sample)):
        merit.cost_of(sample := nearest)
    best = state.evaluation_log.best
    if not best.feasible:
        return ending
    if ending.reason.is_success and merit.cost_of(sample) - best.cost > 1e-6 * (
        state.cost_unit + abs(best.cost)
    ):
        ending = _ELSEWHERE
    state.anchor, state.ending = best_sample(merit, state), ending
    return None


def best_sample(merit: MeritProblem, state: ConstrainedState) -> Sample:
    sample = merit.sample(state.best_param)
    sample.cost = state.best_cost
    return sample


def _has_new_noise(merit: MeritProblem, sample: Sample) -> bool:
    """Suit the objective's differences to its noise, and tell whether that changes them."""
    problem, x, cost = merit.outer, sample.x, merit.cost_of(sample)
    # The barrier's objective may not be called as far away as the noise is sought.
    if problem.defines("gradient") or not merit.penalty.admits(np.array([math.inf])):
        return False
    changed = suit_differences(problem, x, cost, measure_noise(problem, x, cost))
    sample.gradient = None if changed else sample.gradient
    return changed


def unsolved(state: ConstrainedState) -> Stop:
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"after {state.subproblems} subproblems the penalty is too steep for the inner solver: "
        "rescale the variables, or choose the trust region as inner",
    )


def _with_figures(state: ConstrainedState, ending: Stop) -> Stop:
    return ending._replace(message=f"{ending.message}; {_violation_of_best(state)}")


def _violation_of_best(state: ConstrainedState) -> str:
    return f"the violation is {state.evaluation_log.best.violation:.3g}"


def unfinished(state: ConstrainedState) -> Stop:
    return Stop(
        TerminationReason.SOLVER_FAILED,
        f"{state.subproblems} subproblems have not converged to a point that meets the "
        "constraints: rescale them, or start elsewhere",
    )


def unusable(start: Sample) -> Stop:
    if start.cost == -math.inf:
        return Stop(TerminationReason.UNBOUNDED, "the objective returned -inf")
    culprit = "the objective" if math.isfinite(start.violation) else "a constraint"
    return Stop(
        TerminationReason.NO_FINITE_VALUE, f"no finite value: {culprit} is NaN or inf at the start"
    )
