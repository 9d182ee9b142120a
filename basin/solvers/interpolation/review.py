"""What follows when no step helps: a finer resolution, a restart, or a verdict with evidence.

Under noise the radius collapses long before the minimum is reached, so the search begins again at
its first radius for as long as that pays, as in Cartis, Fiala, Marteau and Roberts, "Improving the
flexibility and robustness of model-based derivative-free optimization solvers" (2019).
"""

import math

import numpy as np

from basin._typing import Matrix
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.optional import examining
from basin.framework.evidence.stencil import sizes_at
from basin.framework.evidence.survey import span_of
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.feasibility import INFEASIBLE, elsewhere
from basin.solvers.interpolation.examination import survey_best
from basin.solvers.interpolation.first_points import evaluate
from basin.solvers.interpolation.planning import lower_resolution
from basin.solvers.interpolation.state import DfoDescent, DfoState
from basin.solvers.local.examination import MOST_SURVEYS, verdict_on
from basin.solvers.local.kinks import hands_over

#: Noise explains errors of up to this many times its level, since interpolation amplifies it.
_EXPLAINED = 10.0
#: Restarts under noise end after this many in a row that gain less than twice its level.
_MOST_FUTILE = 2
#: Each of those has steps that are this much shorter, so that it meets other points.
_SHORTER = 0.3
#: How often the search begins again after an end that is infeasible, or above the best point.
_MOST_SETBACKS = 3
#: How often it may have crawled before it gives up.
_MOST_CRAWLS = 1
#: A restart from a lower point has at least this share of the first steps.
_LEAST_STEPS = 1e-6


def review(problem: Problem, state: DfoState, descent: DfoDescent) -> Stop | None:
    """End the run, or else ask for a restart, or else lower the resolution."""
    best = state.evaluation_log.best
    if not descent.has_settled:
        with examining(problem, state.param):
            noise = _noise_of_merit(problem, state, descent)
        if not descent.usual_error <= _EXPLAINED * noise.level:
            lower_resolution(descent)
            state.noise, descent.earlier_error = None, math.inf
            return None
        if noise.kind != "rounding" and _restarts_under(noise, state):
            return None
    if not best.feasible:
        return _seek_feasibility(problem, state, descent)
    if problem.constraints is not None and _is_elsewhere(state, descent) and retreat(state):
        return None
    if descent.extent <= state.tol_x and not _is_elsewhere(state, descent):
        figures = f"no step helps within {descent.extent:.3g}, and tol_x is {state.tol_x:g}"
        return Stop(TerminationReason.PARAM_TOLERANCE, figures)
    return _examine(problem, state, descent)


def retreat(state: DfoState) -> bool:
    """Begin again at the best point with a higher penalty, unless that has been done too often."""
    if state.setbacks >= _MOST_SETBACKS:
        return False
    state.setbacks += 1
    state.restart_at(state.best_param, _SHORTER**state.setbacks * state.steps)
    return True


@np.errstate(all="ignore")
def _noise_of_merit(problem: Problem, state: DfoState, descent: DfoDescent) -> Noise:
    """That of the objective and of the constraints that bear on the merit, at the centre."""
    model = descent.model
    (x, values), arrays = model.centre, model.arrays
    counts = (arrays["multipliers"] != 0) | (values > 0)
    counts[1 + model.inequalities :] = True
    shares = np.where(counts, model.penalty * arrays["weights"], 0.0)
    shares[0] = arrays["weights"][0]

    def merits(points: Matrix) -> Matrix:
        found = evaluate(problem, points, probe=True)
        if not found.are_finite.all():
            return np.full((len(points), 1), math.nan)
        return found.values @ shares[:, np.newaxis]

    return noise_along(
        merits, x, values @ shares[:, np.newaxis], sizes_at(x, state.start), problem.box
    )


def _restarts_under(noise: Noise, state: DfoState) -> bool:
    """Ask for a restart after a descent that ended in noise, unless the last ones were futile."""
    has_gained = state.noisy_cost - state.best_cost > 2 * noise.level
    state.futile = 0 if has_gained else state.futile + 1
    state.noise, state.noisy_cost = noise, min(state.noisy_cost, state.best_cost)
    if state.futile >= _MOST_FUTILE:
        return False
    state.restart_at(state.param, _SHORTER**state.futile * state.steps)
    return True


@np.errstate(all="ignore")
def _is_elsewhere(state: DfoState, descent: DfoDescent) -> bool:
    """Whether the descent has ended away from the best point."""
    x, model = state.best_param, descent.model
    near = 1e-3 * sizes_at(x, state.start) + model.extents(30 * descent.resolution)
    return bool((np.abs(model.centre[0] - x) > near).any())


def _seek_feasibility(problem: Problem, state: DfoState, descent: DfoDescent) -> Stop | None:
    """Minimise the violation alone, from the least that was seen and then from elsewhere."""
    model, noise = descent.model, state.noise
    if noise is not None and model.penalty * model.violation <= _EXPLAINED * noise.level:
        return verdict.stuck(noise, "the constraints are met only to within their noise")
    if state.setbacks >= _MOST_SETBACKS:
        return INFEASIBLE
    with np.errstate(all="ignore"):
        x = elsewhere(state.start, state.setbacks, problem.box)
    state.restart_at(
        x if state.setbacks and np.isfinite(x).all() else state.best_param, state.steps
    )
    state.seeks_feasibility, state.setbacks = True, state.setbacks + 1
    return None


def _examine(problem: Problem, state: DfoState, descent: DfoDescent) -> Stop | None:
    """Survey the best point. Begin again from a lower one, or where no model fits."""
    before = state.best_param.copy()
    with examining(problem, before):
        finding, noise = survey_best(problem, state, descent)
    if hands_over(problem, state, finding):
        return None
    x, cost, guard = state.best_param, state.best_cost, state.divergence_guard
    negligible = max(8 * noise.level, 1e-7 * span_of(cost, guard.first_cost))
    has_gained = state.cost_before_restart - cost > negligible
    goes_on = finding.kind == "lower" or (finding.kind not in ("minimum", "plateau") and has_gained)
    if finding.kind != "minimum" and state.crawls > _MOST_CRAWLS:
        return verdict.STILL_FALLING
    if goes_on and state.restarts < MOST_SURVEYS:
        share = 1.0
        if finding.kind == "lower":
            with np.errstate(all="ignore"):
                share = np.abs((x - before) / state.steps).max().clip(_LEAST_STEPS, 1.0)
        else:
            state.cost_before_restart = cost
        state.restarts += 1
        state.restart_at(x, share * state.steps)
        return guard.passed(x, cost)
    figures = f"the trust region has shrunk to {descent.extent:.3g}"
    if problem.constraints is not None:
        figures = f"the violation is {state.evaluation_log.best.violation:.3g}"
        if finding.kind != "minimum" and state.noise is not None:  # it may be the constraints'
            noise = state.noise
    return verdict_on(problem, finding, noise, figures)
