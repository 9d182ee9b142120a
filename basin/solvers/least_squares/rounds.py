"""A round of a fit's evaluations: several trial points at once, with probes beside them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from basin._core.least_squares.linear_model import Step
from basin._typing import Matrix, Vector
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.loss import Loss

#: The other multiples of the radius that a round tries, in the order in which it has room for them.
_RADII = (3, 0.3, 0.1, 10, 0.55, 1.7, 0.03, 0.17, 5.5, 0.01, 30)

#: A step of the linear model, and the point that it leads to, or None if there is no such point.
Proposal = tuple[Step, Any]


class Trial(NamedTuple):
    """A step p that has been tried, with x + p and the residuals and the cost there."""

    step: Vector
    x: Any
    residual: Any
    cost: float


def other_radii(
    propose: Callable[[float], Proposal], first: Proposal, radius: float
) -> Iterator[Proposal]:
    """The proposals for other radii than that of the ``first``, as far as their points differ."""
    step, points = first[0], [first[1]]
    for factor in _RADII:
        if factor < 1 or step.damping > 0:
            other, point = propose(factor * min(radius, step.length))
            if point is not None and all((point != known).any() for known in points):
                points.append(point)
                yield other, point


def try_radii(
    problem: Problem,
    state: LeastSquaresState,
    loss: Loss,
    ahead: LookAhead,
    propose: Callable[[float], Proposal],
    first: Proposal,
    refines: bool,
) -> tuple[Trial, tuple[Step, Trial] | None]:
    """The trial of the ``first`` proposal, and its best rival: the shortest if all the rivals fail.

    The round holds the probes for the Jacobian at the first point too, and then those at the
    others. If the fit ``refines`` its differences after this step, they are the finer ones.
    """
    room, radius = problem.batch_size, state.region.radius
    is_refined_early = refines and problem.refine_differences()
    proposals, probes = [first], list(ahead.probes_at(first[1], state.residual))
    each, others = 1 + len(probes), other_radii(propose, first, radius)
    while len(proposals) + len(probes) < room and (other := next(others, None)):
        proposals.append(other)
        if len(proposals) * each + 2 <= room:
            probes += list(ahead.probes_at(other[1], state.residual))
    state.region.radius = radius
    if is_refined_early:
        problem.log.differences.coarsen()

    residuals, costs = evaluate_round(problem, state, loss, [x for _, x in proposals], probes)
    (step, trial), *rivals = (
        (step, Trial(step.vector, x, residual, cost))
        for (step, x), residual, cost in zip(proposals, residuals, costs, strict=True)
    )
    if min(costs[1:], default=math.inf) < state.cost:
        return trial, min(rivals, key=lambda rival: rival[1].cost)
    shorter = [rival for rival in rivals if rival[0].length < step.length]
    return trial, min(shorter, key=lambda rival: rival[0].length, default=None)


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
