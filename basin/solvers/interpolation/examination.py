"""Surveys the best point when no step helps, since being stuck is no evidence of a minimum."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise, measure_noise
from basin.framework.evidence.survey import Finding, Survey
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.solvers.constrained.examination import examine
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.interpolation.first_points import evaluate
from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.state import DfoState
from basin.solvers.local.examination import surroundings
from basin.solvers.local.gradient_evidence import by_values


def survey_best(
    problem: Problem, state: DfoState, model: InterpolationModel
) -> tuple[Finding, Noise]:
    """What the values around the best point show, along the constraints if there are any."""
    x, cost, first_cost = state.best_param, state.best_cost, state.divergence_guard.first_cost
    if problem.constraints is None:
        around = surroundings(problem, state, state.start)._replace(x=x.copy(), value=cost)
        noise = measure_noise(problem, around.x, cost, around.sizes)
        survey, gradient = Survey(around, noise, first_cost), model.gradients_at(x)[0]
        return by_values(survey, np.nan_to_num(gradient), False, problem.counts.nfev), noise

    merit = _Modelled(problem, model)
    examined = examine(merit, merit.measure(x), state.start, first_cost)
    if examined is None:
        return Finding("slope"), Noise.of_rounding(cost)
    finding, noise = examined.finding, examined.noise
    if finding.kind == "wall" and not merit.met_rejection:  # the probes met other constraints
        finding = Finding("kink")
    return finding, noise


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
