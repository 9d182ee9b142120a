"""A trust region on quadratic models that interpolate the values.

Powell, *The BOBYQA algorithm for bound constrained optimization without derivatives* (2009), and
for constraints Ragonneau, *Model-Based Derivative-Free Optimization Methods and Software* (2022).
"""

import math

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.termination import ALL_FIXED, Stop, TerminationReason
from basin.solvers.interpolation.first_points import axes_along_variables, evaluate, first_points
from basin.solvers.interpolation.model import InterpolationModel, capacity_for
from basin.solvers.interpolation.planning import POOR, next_trial, resize, reweigh
from basin.solvers.interpolation.review import restart_at, review
from basin.solvers.interpolation.rounds import fill_round
from basin.solvers.interpolation.state import DfoState, Trial
from basin.solvers.local.divergence import ITERATION_LIMIT
from basin.solvers.local.examination import MOST_SURVEYS

PERIOD, RHO0, REWEIGH = 1.0, 1.0, 1

_NO_MODEL = Stop(
    TerminationReason.SOLVER_FAILED,
    "no model can be made, since the points around the best one are rejected or the values "
    "overflow: start elsewhere, scale the function, or give the edge of its domain as bounds",
)


class Dfo(Solver[DfoState]):
    """Minimises a smooth function in few evaluations, without derivatives.

    Each iteration evaluates one point, or one round if the problem has a ``batch_size``.

    Args:
        tol_x: End the run, with no examination, once no step helps at a resolution that changes no
            variable by more than this.
    """

    state_type = DfoState
    handles_bounds = handles_constraints = True

    def __init__(self, tol_x: float | None = None) -> None:
        self.tol_x = tol_x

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
        state.tol_x = self.tol_x or 0.0
        if problem.box is not None and problem.box.fixed.all():
            state.cost = evaluate(problem, x[np.newaxis]).values.item(0)
            return ALL_FIXED
        return _begin(problem, state, x, axes_along_variables(x, state.steps, problem.box))

    def next_iter(self, problem: Problem, state: DfoState) -> Stop | None:
        model = state.model
        if state.restart is not None:
            return _begin(problem, state, *state.restart)
        if model is None:
            return ALL_FIXED
        if not state.trials:
            if (
                state.has_settled
                and state.extent <= state.tol_x
                and state.evaluation_log.best.feasible
            ):
                return Stop(
                    TerminationReason.PARAM_TOLERANCE,
                    f"no step helps within {state.extent:.3g}, and tol_x is {state.tol_x:g}",
                )
            stop = review(problem, state, model)
            if stop is None and state.restart is None:
                _plan(problem, state, model, False, False)
            return stop
        return _step(problem, state, model)


def _begin(problem: Problem, state: DfoState, x: Vector, axes: Matrix) -> Stop | None:
    """Make a first model around ``x``."""
    found, used = first_points(problem, x, axes)
    model = None
    if len(found.points) > axes.shape[1]:
        model = InterpolationModel.through(*found, used, problem.box)
    if math.isnan(state.divergence_guard.first_cost) and len(found.points):
        state.cost = state.divergence_guard.first_cost = found.values.item(0)
    if model is None:
        state.surveys += 1
        if state.evaluation_log.best.x is None:  # the loop gives up in time
            turn = state.surveys
            pattern = np.sin((np.arange(x.size) + 7.0 * turn) ** 2)
            with np.errstate(all="ignore"):
                x = np.nan_to_num(state.start + pattern * state.steps * 1.5**turn)
            restart_at(
                problem, state, x if problem.box is None else problem.box.clip(x), state.steps
            )
            return None
        if state.surveys > MOST_SURVEYS or (
            np.array_equal(x, state.best_param) and state.model is None
        ):
            return _NO_MODEL
        state.model = None
        restart_at(problem, state, state.best_param, state.steps)
        return None
    if state.seeks_feasibility:
        model.arrays["weights"][:], model.arrays["weights"][0], model.penalty = 1.0, 0.0, 1.0
    model.penalty *= 10**state.setbacks
    model.recentre()
    state.model, state.restart, state.has_settled = model, None, False
    state.radius, state.resolution = 1.0, RHO0
    state.errors, state.earlier_error, state.age = [], math.inf, 0
    x, values = model.centre
    state.move_to(x, values.item(0))
    _plan(problem, state, model, False, False)
    return None


def _step(problem: Problem, state: DfoState, model: InterpolationModel) -> Stop | None:
    """Evaluate the planned points, let the models learn from them, and plan the next."""
    trials, before = state.trials, model.merit
    points = trials[0].x[np.newaxis] if len(trials) == 1 else np.array([t.x for t in trials])
    values = evaluate(problem, points).values
    best, least = None, math.inf
    for row, trial in enumerate(trials):
        merit = _learn(state, model, trial, values[row], len(trials) == 1)
        if trial.place < 0:
            merit = min(merit, before)
            if merit < least or (
                merit == least and best is not None and trial.radius < best.radius
            ):
                best, least = trial, merit
        elif merit == math.inf and len(trials) == 1:
            state.radius = state.resolution = 0.5 * min(state.resolution, trial.radius)
    failed = exhausted = False
    if best is not None:
        ratio = (before - least) / best.promise
        failed = ratio < POOR or best.length < 0.5 * state.resolution
        exhausted = failed and best.radius <= state.resolution and (ratio <= 0 or ratio >= POOR)
        resize(state, best, ratio)

    stop = None
    if model.merit < before:
        x, at_centre = model.centre
        state.move_to(x, at_centre.item(0))
        stop = state.divergence_guard.passed(x, state.cost)
    if state.seeks_feasibility and state.evaluation_log.best.feasible:
        state.seeks_feasibility = False
        restart_at(problem, state, state.best_param, 0.1 * state.steps)
    elif _renew(state, model):
        _plan(problem, state, model, failed, exhausted)
    else:
        state.surveys += 1
        restart_at(problem, state, state.param, model.extents(state.radius))
    return stop


def _learn(
    state: DfoState, model: InterpolationModel, trial: Trial, values: Vector, alone: bool
) -> float:
    """Put a point into the models, and return its merit. It is inf if they cannot use it."""
    merit = model.merit_at(values) if values.size == model.functions else math.inf
    if merit == math.inf or not model.insert(
        trial.x, values, state.radius, trial.place if alone else -1
    ):
        model.reject(trial.x)
        return math.inf
    state.errors = [*state.errors[-4:], model.error]
    state.age += 1
    return merit


def _renew(state: DfoState, model: InterpolationModel) -> bool:
    """Forget or reshape the models if that is due. Tell whether they are still fit for use."""
    if state.age >= PERIOD * (model.n + 2) or model.offset > 30 * state.radius:
        state.age = 0
        if not model.reshape(state.radius):
            return False
        if REWEIGH:
            reweigh(state, model)
    return True


def _plan(
    problem: Problem, state: DfoState, model: InterpolationModel, failed: bool, exhausted: bool
) -> None:
    trial = next_trial(state, model, failed, exhausted)
    if trial is None:
        state.trials = []
    elif problem.batch_size == 1:
        state.trials = [trial]
    else:
        state.trials = fill_round(state, model, trial, problem.batch_size) or [trial]
