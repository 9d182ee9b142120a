"""What follows when no step helps: a finer resolution, a restart, or a verdict with evidence."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import Surroundings, sizes_at
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.solvers.constrained.feasibility import INFEASIBLE, elsewhere
from basin.solvers.interpolation.first_points import axes_along_variables, evaluate
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.planning import lower_resolution, usual_error
from basin.solvers.interpolation.state import DfoState
from basin.solvers.interpolation.surface import Surface
from basin.solvers.local.examination import MOST_SURVEYS, verdict_on
from basin.solvers.local.gradient_evidence import by_values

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
    x, cost, first_cost = (
        state.best_param.copy(),
        state.best_cost,
        state.divergence_guard.first_cost,
    )
    sizes, surface = sizes_at(x, state.start), None
    gradients = model.gradients_at(x)
    if problem.constraints is None:
        around = Surroundings(
            lambda rows, probe: problem.cost_batch(rows, probe=probe),
            x,
            cost,
            state.start,
            problem.box,
        )
    else:
        is_elsewhere = (
            np.abs(model.centre[0] - x) > 1e-3 * sizes + model.extents(30 * state.resolution)
        ).any()
        if is_elsewhere and state.setbacks < _MOST_SETBACKS:
            state.setbacks += 1
            restart_at(problem, state, x, state.steps * 0.1**state.setbacks)
            return None
        at = evaluate(problem, x[np.newaxis], True)
        surface = Surface(problem, at, gradients[1:], state.start)
        value = surface.costs(surface.origin[np.newaxis], False).item()
        around = Surroundings(surface.costs, surface.origin, value, surface.start, surface.box)

    noise, span = Noise.of_rounding(cost), 0.0
    if around.box is not None and around.box.fixed.all():
        finding = Finding("minimum")
    elif not math.isfinite(around.value):
        finding = Finding("slope")
    else:
        noise = noise_along(
            lambda rows: around.costs(rows, True)[:, np.newaxis],
            around.x,
            np.array([around.value]),
            around.sizes,
            around.box,
        )
        survey = Survey(around, noise, first_cost)
        finding = by_values(survey, np.nan_to_num(gradients[0]), False, problem.counts.nfev)
        span = max(survey.unseen, 1e-7 * survey.span)

    best, lowest = state.best_param, state.best_cost
    if finding.kind != "minimum" and state.surveys < MOST_SURVEYS:
        steps = None
        if finding.kind == "lower":
            steps = np.clip(np.abs((best - x) / state.steps).max(), 1e-6, 1.0) * state.steps
        elif finding.kind != "plateau" and state.cost_before_restart - lowest > span:
            steps, state.cost_before_restart = state.steps, lowest
        if steps is not None:
            state.surveys += 1
            restart_at(problem, state, best, steps)
            return state.divergence_guard.passed(best, lowest)
    figures = f"the trust region has shrunk to {state.extent:.3g}"
    if surface is not None:
        figures = f"the violation is {state.evaluation_log.best.violation:.3g}"
        if finding.kind == "wall" and not surface.met_rejection:
            finding = Finding("kink")
    return verdict_on(problem, finding, noise, figures)
