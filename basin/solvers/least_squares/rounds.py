"""A round of a fit's evaluations: several trial points at once, with probes beside them."""

import math
from collections.abc import Sequence

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.loss import Loss

#: The multiples of the radius that a round tries, in the order in which it has room for them.
RADII = (1, 3, 0.3, 0.1, 10, 0.55, 1.7, 0.03, 0.17, 5.5, 0.01, 30)


def evaluate_round(
    problem: Problem,
    state: LeastSquaresState,
    loss: Loss,
    points: Sequence[Vector],
    probes: Sequence[Vector] | Matrix = (),
) -> tuple[list[Vector], list[float]]:
    """The residuals and the costs at ``points``, with ``inf`` as the cost of a rejected one.

    The ``probes`` share their batch, for a look-ahead to keep. The caller must move the state to
    the lowest point if that is a gain. If the budget ends within the round, it is done here.
    """
    rows, before = [*points, *probes], problem.counts.nfev
    if len(rows) == 1:
        residual = problem.residual(rows[0])
        return [residual], [_cost_or_inf(loss, residual)]
    paid = int(min(len(rows), max(problem.max_nfev - before, 1)))
    residuals = problem.residual_batch(np.array(rows[:paid]))[: len(points)]
    costs = [_cost_or_inf(loss, residual) for residual in residuals]
    for row, cost in enumerate(costs):
        problem.counter.consider_one(rows[row], cost, before + row)
    if paid < len(rows):
        if not (least := min(costs)) >= state.cost:
            state.jump_to(rows[costs.index(least)], least, residuals[costs.index(least)])
        raise problem.counter.budget.refusal(False)
    return residuals, costs


def _cost_or_inf(loss: Loss, residual: Vector) -> float:
    cost = loss.cost(residual)
    return cost if cost < math.inf else math.inf
