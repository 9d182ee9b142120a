import math
from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin import TerminationReason as Reason


class Halving(basin.Solver):
    """Halves x at each step, so that the cost x² falls to a quarter."""

    def init(self, problem, state):
        state.cost = problem.cost(state.param)
        state.gradient_norm = state.first_gradient_norm = abs(problem.gradient(state.param)[0])

    def next_iter(self, problem, state):
        state.move_to(state.param / 2, problem.cost(state.param / 2))
        state.gradient_norm = abs(problem.gradient(state.param)[0])


def run(criterion, cost=lambda x: x[0] ** 2):
    state = basin.State([1.0])
    state.gradient_norm = state.first_gradient_norm = math.nan
    problem = SimpleNamespace(cost=cost, gradient=lambda x: 2 * x)
    return basin.Executor(
        problem, Halving(), state, terminate_on=[criterion, basin.MaxIter(30)]
    ).run()


@pytest.mark.parametrize(
    ("criterion", "reason", "iterations", "threshold"),
    [
        (basin.MaxIter(0), Reason.MAX_ITER, 0, "0"),
        (basin.MaxCostEvals(4), Reason.MAX_COST_EVALS, 3, "4"),
        (basin.MaxGradientEvals(3), Reason.MAX_GRADIENT_EVALS, 2, "3"),
        (basin.TargetCost(1 / 16), Reason.TARGET_COST, 2, "0.0625"),
        (basin.CostTolerance(0.05), Reason.COST_TOLERANCE, 3, "0.05"),
        (basin.CostTolerance(relative=3), Reason.COST_TOLERANCE, 1, "0.75"),
        (basin.ParamTolerance(0.125), Reason.PARAM_TOLERANCE, 3, "0.125"),
        (basin.ParamTolerance(relative=1), Reason.PARAM_TOLERANCE, 1, "0.5"),
        (basin.GradientTolerance(2), Reason.GRADIENT_TOLERANCE, 0, "2"),
        (basin.GradientTolerance(0.3), Reason.GRADIENT_TOLERANCE, 3, "0.3"),
        (basin.GradientTolerance(2, reduction=0.1), Reason.GRADIENT_TOLERANCE, 4, "0.2"),
    ],
)
def test_each_criterion_stops_on_time_and_gives_its_threshold(
    criterion, reason, iterations, threshold
):
    result = run(criterion)
    assert (result.reason, result.nit) == (reason, iterations)
    assert threshold in result.message.split()


def test_no_improvement_counts_from_the_last_better_point():
    result = run(basin.NoImprovement(3), cost=lambda x: abs(x[0] - 0.25))
    assert (result.reason, result.nit, result.success) == (Reason.NO_IMPROVEMENT, 5, False)


@pytest.mark.parametrize(
    "kind", [basin.CostTolerance, basin.ParamTolerance, basin.GradientTolerance]
)
def test_a_tolerance_of_zero_is_off_and_a_negative_one_is_refused(kind):
    assert run(kind(0), cost=lambda x: 1.0).reason is Reason.MAX_ITER
    with pytest.raises(ValueError, match="0 to switch its test off"):
        kind(-1)


def test_rejected_points_are_not_mistaken_for_convergence():
    result = run(basin.CostTolerance(relative=1), cost=lambda x: 1 if x[0] == 1 else np.inf)
    assert result.reason is Reason.MAX_ITER
