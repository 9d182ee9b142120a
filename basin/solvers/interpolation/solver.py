"""A trust region on quadratic models that interpolate the values.

Powell, *The BOBYQA algorithm for bound constrained optimization without derivatives* (2009), and
for constraints Ragonneau, *Model-Based Derivative-Free Optimization Methods and Software* (2022).
An iteration evaluates the points that the last one planned, and changes the state only after that.
"""

import math

import numpy as np

from basin import _checks
from basin._core.local.line import ROUNDING
from basin._typing import Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.evidence.survey import span_of
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.termination import ALL_FIXED, Stop, TerminationReason
from basin.solvers.interpolation.first_points import evaluate, first_points, scattered
from basin.solvers.interpolation.merit import reweigh
from basin.solvers.interpolation.model import InterpolationModel, capacity_for
from basin.solvers.interpolation.planning import judge, next_trial
from basin.solvers.interpolation.review import retreat, review
from basin.solvers.interpolation.rounds import fill_round
from basin.solvers.interpolation.state import DfoDescent, DfoState, Trial
from basin.solvers.local.divergence import ITERATION_LIMIT, DivergenceGuard
from basin.solvers.local.examination import MOST_SURVEYS
from basin.solvers.local.kinks import go_on_at_kink

#: The models are refitted when their centre has moved this many radii, lest rounding grow.
_DRIFT = 30
#: After this many points a variable at one resolution the weights stay, so that no run can cycle.
_UNSETTLED = 30
#: How many errors are kept, and how many rejected points for each variable.
_ERRORS, _REJECTED = 5, 3
#: A run crawls if this many iterations a variable gain less than this share of the values' span.
_STRETCH, _CRAWL = 100, 1e-6
#: Beyond this many times the start, rounding hides whether a point keeps to the constraints.
_CONSTRAINED_REACH = 1e14

_NO_MODEL = Stop(
    TerminationReason.SOLVER_FAILED,
    "no model can be made, since the points around the best one are rejected or their values "
    "overflow: start elsewhere, scale the function, or give the edge of its domain as bounds",
)


class Dfo(Solver[DfoState]):
    """Minimises a smooth or noisy function in few evaluations, without derivatives.

    An iteration evaluates one point, or one round if the problem has a ``batch_size``.
    """

    state_type = DfoState
    handles_bounds = handles_constraints = True

    def validate(self, problem: Problem, state: DfoState) -> None:
        super().validate(problem, state)
        n = state.param.size
        _checks.fits_in_memory(
            f"a quadratic model in {n} variables",
            3 * capacity_for(n) ** 2,
            "use method='lbfgs', or 'cma-es' with covariance='diagonal'",
        )

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(ITERATION_LIMIT)]

    def init(self, problem: Problem, state: DfoState) -> Stop | None:
        x = state.start = state.param
        if problem.constraints is not None:
            state.divergence_guard = DivergenceGuard(x, _CONSTRAINED_REACH)
        if problem.box is not None and problem.box.fixed.all():
            state.cost = evaluate(problem, x[np.newaxis]).values.item(0)
            return ALL_FIXED
        return _begin(problem, state, x, state.steps)

    def next_iter(self, problem: Problem, state: DfoState) -> Stop | None:
        if state.at_kink is not None:
            return go_on_at_kink(problem, state)
        if problem.box is not None and state.descent is None and problem.box.fixed.all():
            return ALL_FIXED
        if state.restart is not None:
            return _begin(problem, state, *state.restart)
        if (descent := state.descent) is None:
            return _seek_a_value(problem, state)
        if descent.trials:
            return _step(problem, state, descent)
        stop = review(problem, state, descent)
        if stop is None and state.restart is None:
            _plan(problem, state, descent)
        return stop


def _begin(problem: Problem, state: DfoState, x: Vector, steps: Vector) -> Stop | None:
    """Make a first model around ``x``."""
    found, axes = first_points(problem, x, steps)
    guard, state.restart = state.divergence_guard, None
    if math.isnan(guard.first_cost) and len(found.points):
        state.cost = guard.first_cost = found.values.item(0)
    if (model := InterpolationModel.through(found, axes, problem.box)) is None:
        if state.evaluation_log.best.x is None:
            return None
        state.restarts += 1
        if np.array_equal(x, state.best_param) or state.restarts > MOST_SURVEYS:
            return _NO_MODEL
        state.restart_at(state.best_param, state.steps)
        return None
    if state.seeks_feasibility:
        model.arrays["weights"][0], model.penalty = 0.0, 1.0
    descent = state.descent = DfoDescent(model, 10.0**state.setbacks)
    reweigh(descent)
    _plan(problem, state, descent)
    return _follow(state, model)


def _seek_a_value(problem: Problem, state: DfoState) -> Stop | None:
    """Look ever farther for a point that is not rejected. The loop gives up in time."""
    evaluate(problem, scattered(problem, state.start, state.steps, state.nit))
    if state.evaluation_log.best.x is not None:
        state.restart_at(state.best_param, state.steps)
    return None


def _step(problem: Problem, state: DfoState, descent: DfoDescent) -> Stop | None:
    """Evaluate the planned points, let the models learn from them, and plan the next."""
    model, trials = descent.model, descent.trials
    points = trials[0].x[np.newaxis] if len(trials) == 1 else np.array([each.x for each in trials])
    values, before = evaluate(problem, points).values, model.merit
    unseen = ROUNDING * abs(before)

    # The step that gained most sets the radius or, if none gained, the shortest.
    best, most = None, 0.0
    for row, trial in enumerate(trials):
        fall = before - _learn(descent, trial, values[row])
        fall = fall if fall > unseen else 0.0
        descent.idle = 0 if fall else descent.idle + 1
        if trial.place < 0 and (best is None or (fall, best.radius) > (most, trial.radius)):
            best, most = trial, fall
    failed, exhausted = (False, False) if best is None else judge(descent, best, most)
    stop = _follow(state, model) if model.merit < before else None

    if state.seeks_feasibility and state.evaluation_log.best.feasible:
        state.seeks_feasibility = False
        state.restart_at(state.best_param, model.extents(descent.radius))
    elif _is_crawling(state):
        descent.trials, descent.has_settled = [], True
    elif _reshape_if_due(descent):
        _plan(problem, state, descent, failed, exhausted)
    elif state.restarts < MOST_SURVEYS:  # the points have come to lie in a plane
        state.restarts += 1
        state.restart_at(state.param, model.extents(descent.radius))
    else:
        descent.trials, descent.has_settled = [], True
    # A run that leaves its constraints behind lacks a penalty, and need not lack a minimum.
    return None if stop and model.violation > 1e-6 * descent.radius and retreat(state) else stop


def _learn(descent: DfoDescent, trial: Trial, values: Vector) -> float:
    """Put a point into the models, and return its merit. It is inf if they cannot use it."""
    model, is_alone = descent.model, len(descent.trials) == 1
    merit = model.merit_at(values) if values.size == model.functions else math.inf
    # In a round, the places have changed since it was planned.
    place = trial.place if is_alone else -1
    descent.points += 1
    if merit < math.inf and model.insert(trial.x, values, descent.radius, place):
        descent.errors = [*descent.errors[1 - _ERRORS :], model.error]
        descent.age += 1
        descent.misses *= trial.place < 0
        return merit
    descent.rejected = [*descent.rejected[-_REJECTED * model.n :], trial.x]
    descent.misses += trial.place >= 0 and trial is descent.trials[0]
    return math.inf


def _follow(state: DfoState, model: InterpolationModel) -> Stop | None:
    """Move the state to the models' centre."""
    x, values = model.centre
    state.move_to(x, values.item(0))
    return state.divergence_guard.passed(x, state.cost)


def _is_crawling(state: DfoState) -> bool:
    """Whether a long stretch of iterations has just ended with next to no gain."""
    if state.nit < state.milestone[0] + _STRETCH * (state.param.size + 1):
        return False
    gain, state.milestone = abs(state.milestone[1] - state.cost), (state.nit, state.cost)
    is_slow = gain < _CRAWL * span_of(state.cost, state.divergence_guard.first_cost)
    state.crawls += is_slow
    return is_slow


def _reshape_if_due(descent: DfoDescent) -> bool:
    """Reshape the region after each n + 2 points. Tell whether the models are still fit for use."""
    model = descent.model
    if descent.age < model.n + 2 and model.offset <= _DRIFT * descent.radius:
        return True
    descent.age = 0
    if not model.reshape():
        return False
    if descent.points <= _UNSETTLED * (model.n + 2):
        reweigh(descent)
    return True


def _plan(
    problem: Problem,
    state: DfoState,
    descent: DfoDescent,
    failed: bool = False,
    exhausted: bool = False,
) -> None:
    """Set the points of the next iteration."""
    if (trial := next_trial(state, descent, failed, exhausted)) is None:
        descent.trials = []
    elif problem.batch_size == 1:
        descent.trials = [trial]
    else:
        descent.trials = fill_round(descent, trial, problem.batch_size)
