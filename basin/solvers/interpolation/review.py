"""What follows when no step helps: a finer resolution, a restart, or a verdict with evidence."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import sizes_at
from basin.framework.evidence.survey import span_of
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.solvers.constrained.feasibility import INFEASIBLE, elsewhere
from basin.solvers.interpolation.examination import survey_best
from basin.solvers.interpolation.first_points import axes_along_variables, evaluate
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.planning import lower_resolution, usual_error
from basin.solvers.interpolation.state import DfoState
from basin.solvers.local.examination import MOST_SURVEYS, verdict_on

EXPLAINED, WIDER, IDLE, METRIC, SIGNAL = 10.0, 30.0, 2, 1, 0
_MOST_SETBACKS = 3


def review(problem: Problem, state: DfoState, model: InterpolationModel) -> Stop | None:
    """End the run, or else set ``state.restart`` or lower the resolution."""
    noise = None
    if not state.has_settled:
        x, values = model.centre
        noise = _noise_at(problem, x, values.item(0), sizes_at(x, state.start))
        is_explained = usual_error(state) <= EXPLAINED * noise.level
        if not is_explained or state.seeks_feasibility or model.violation > 0.01 * state.resolution:
            state.earlier_error, state.noise = math.inf, 0.0
            lower_resolution(state, model)
            return None
        if noise.kind != "rounding":
            gain = state.cost_at_last_stall - state.best_cost
            idle = 0 if gain > 2 * noise.level else state.idle + 1
            if idle < IDLE:
                state.idle, state.cost_at_last_stall = idle, state.best_cost
                state.noise, state.noisy_cost = noise.level, abs(values.item(0)) or math.inf
                _widen(problem, state, model, x, noise)
                return None
    if not state.evaluation_log.best.feasible:
        return _seek_feasibility(problem, state)
    return _examine(problem, state, model)


def restart_at(problem: Problem, state: DfoState, x: Vector, steps: Vector) -> None:
    steps = np.where((steps > 0) & (steps < math.inf), steps, state.steps)
    state.restart = x.copy(), axes_along_variables(x, steps, problem.box)


def _noise_at(problem, x, cost, sizes) -> Noise:
    def costs(points: Matrix) -> Matrix:
        return evaluate(problem, points, True).values[:, :1]

    return noise_along(costs, x, np.array([cost]), sizes, problem.box)


def _widen(problem, state, model, x, noise):
    radius = WIDER * state.resolution * 3**state.idle
    extents = model.extents(radius)
    box = problem.box
    with np.errstate(all="ignore"):
        radius *= min(1.0, 1 / (extents / np.maximum(state.steps, 0.5 * np.abs(x))).max())
    extents = model.extents(radius)
    if METRIC == 2:
        restart_at(problem, state, x, state.steps)
    elif METRIC and (
        box is None or ((box.lower <= x - extents) & (x + extents <= box.upper)).all()
    ):
        state.restart = x, radius * model.arrays["axes"]
    else:
        restart_at(problem, state, x, extents)


def _seek_feasibility(problem: Problem, state: DfoState) -> Stop | None:
    """Minimise the violation alone, from the least that was seen and then from elsewhere."""
    if state.setbacks >= _MOST_SETBACKS:
        return INFEASIBLE
    x = elsewhere(state.start, state.setbacks, problem.box) if state.setbacks else state.best_param
    state.seeks_feasibility = True
    state.setbacks += 1
    restart_at(problem, state, x, state.steps)
    return None


def _examine(problem: Problem, state: DfoState, model: InterpolationModel) -> Stop | None:
    """Survey the best point, and begin again from any lower one."""
    x = state.best_param.copy()
    near = 1e-3 * sizes_at(x, state.start) + model.extents(30 * state.resolution)
    is_elsewhere = (np.abs(model.centre[0] - x) > near).any()
    if problem.constraints is not None and is_elsewhere and state.setbacks < _MOST_SETBACKS:
        state.setbacks += 1
        restart_at(problem, state, x, state.steps * 0.1**state.setbacks)
        return None

    finding, noise = survey_best(problem, state, model)
    best, lowest = state.best_param, state.best_cost
    if finding.kind != "minimum" and state.surveys < MOST_SURVEYS:
        steps = None
        negligible = max(8 * noise.level, 1e-7 * span_of(lowest, state.divergence_guard.first_cost))
        if finding.kind == "lower":
            steps = np.clip(np.abs((best - x) / state.steps).max(), 1e-6, 1.0) * state.steps
        elif finding.kind != "plateau" and state.cost_before_restart - lowest > negligible:
            steps, state.cost_before_restart = state.steps, lowest
        if steps is not None:
            state.surveys += 1
            restart_at(problem, state, best, steps)
            return state.divergence_guard.passed(best, lowest)
    figures = f"the trust region has shrunk to {state.extent:.3g}"
    if problem.constraints is not None:
        figures = f"the violation is {state.evaluation_log.best.violation:.3g}"
    return verdict_on(problem, finding, noise, figures)
