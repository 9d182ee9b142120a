"""Surveys the best point when no step helps, since being stuck is no evidence of a minimum."""

import copy
import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import Surroundings, sizes_at
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.solvers.constrained.examination import examine
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.interpolation.first_points import evaluate
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.state import DfoDescent, DfoState
from basin.solvers.local.gradient_evidence import by_values

#: A slope, a gain or an error is none if it is this share of what the objective's slope gives.
_CANCELLED = 1e-5
#: How often a rejected probe is tried again, with its last digits changed.
_RETRIES = 2
#: Values are imprecise if their noise is above this share of them.
_IMPRECISE = 1e-10


def survey_best(problem: Problem, state: DfoState, descent: DfoDescent) -> tuple[Finding, Noise]:
    """What the values around the best point show, along the constraints if there are any."""
    if problem.constraints is None:
        return _survey_in_box(problem, state, descent.model)
    merit, first_cost = _Modelled(problem, descent.model), state.divergence_guard.first_cost
    before = state.best_cost
    if examined := examine(merit, merit.measure(state.best_param), state.start, first_cost):
        finding, noise = examined.finding, examined.noise
    elif _is_pressed(state, descent, Finding("kink")):  # there are too many directions to survey
        return Finding("minimum"), Noise.of_rounding(state.best_cost)
    else:
        finding, noise = _survey_in_box(problem, state, descent.model)
    if finding.kind == "wall" and not merit.met_rejection:  # the probes met other constraints
        finding = Finding("kink")
    # The best point may owe its value to the tolerance, and lie below all that the survey finds.
    is_no_lower = finding.kind == "lower" and state.best_cost >= before
    if (is_no_lower or finding.kind in ("kink", "plateau")) and _is_pressed(
        state, descent, finding
    ):
        finding = Finding("minimum")
    return finding, noise


def _survey_in_box(
    problem: Problem, state: DfoState, model: InterpolationModel
) -> tuple[Finding, Noise]:
    """A survey along the variables, to which an infeasible point is a rejected one."""
    x, cost = state.best_param.copy(), state.best_cost

    def costs(points: Matrix, probe: bool) -> Vector:
        values = evaluate(problem, points, probe).values
        # A simulation that fails now and then must not pass for the edge of a domain.
        for _ in range(_RETRIES if probe and problem.constraints is None else 0):
            if not (rows := ~(values[:, 0] < math.inf)).any():
                break
            points = np.nextafter(points, x)
            values[rows] = evaluate(problem, points[rows], probe).values
        split = 1 + model.inequalities
        violations = ConstraintValues(values[:, 1:split], values[:, split:]).violation()
        return np.where(violations <= FEASIBILITY_TOLERANCE, values[:, 0], math.nan)

    around = Surroundings(costs, x, cost, state.start, problem.box)
    noise = noise_along(
        lambda rows: costs(rows, True)[:, np.newaxis], x, np.array([cost]), around.sizes, around.box
    )
    survey = Survey(around, noise, state.divergence_guard.first_cost)
    gradient = np.nan_to_num(model.gradients_at(x)[0], posinf=0.0, neginf=0.0)
    # Where values are imprecise, probes reach across a ridge and make a model that seems to fit.
    may_be_ridge = model.n > 1 and noise.level > _IMPRECISE * noise.magnitude
    return by_values(survey, gradient, False, problem.counts.nfev, may_be_ridge), noise


@np.errstate(all="ignore")
def _is_pressed(state: DfoState, descent: DfoDescent, finding: Finding) -> bool:
    """Whether the constraints alone stop a smooth objective at the best point.

    Where they meet in a corner or leave a level edge, a survey finds nothing lower but no model
    fits. It is enough then that the objective has a slope, which the constraints cancel.
    """
    model, x, radius = copy.deepcopy(descent.model), state.best_param, 10 * descent.resolution
    change = model.steepness(0.0).item(0) * radius
    sizes = sizes_at(x, state.start)
    slopes = np.abs(model.gradients_at(x)[0]) * sizes
    return bool(
        state.noise is None
        and (np.abs(model.centre[0] - x) <= _CANCELLED * sizes).all()
        and (slopes[list(finding.variables)] > _CANCELLED * slopes.max()).all()
        and model.downhill(radius) is not None
        and max(model.gain, descent.usual_error) < _CANCELLED * change
    )


class _Modelled(MeritProblem):
    """The problem as a survey along constraints needs it, with the models' Jacobian.

    Attributes:
        met_rejection: Whether the user's functions have rejected a probe.
    """

    enough = 4 * DOUBLE

    def __init__(self, problem: Problem, model: InterpolationModel) -> None:
        super().__init__(problem, Penalty(), Samples(), EvaluationLog())
        self._model, self.met_rejection = model, False

    def defines(self, kind: str) -> bool:
        return kind == "cost"

    def measure(self, x: Vector) -> Sample:
        found = evaluate(self.outer, x[np.newaxis], probe=True)
        values = found.values[0]
        if not found.are_finite[0]:
            values, self.met_rejection = np.full(self._model.functions, math.nan), True
        split = 1 + self._model.inequalities
        return Sample(x, values[1:split], values[split:], values.item(0))

    def jacobian_of(self, sample: Sample) -> Matrix:
        return self._model.gradients_at(sample.x)[1:]
