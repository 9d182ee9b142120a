"""Surveys a feasible point along its constraints, where a vanishing gradient is not enough.

The gradient of the Lagrangian vanishes at a maximum and on a plateau too, and noise or a steep
penalty can stop the inner solver anywhere.
"""

from typing import NamedTuple

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.optional import examining
from basin.framework.evidence.stencil import Surroundings
from basin.framework.evidence.survey import Finding, Survey
from basin.solvers.constrained.merit import MeritProblem, Sample, jacobian_by_differences
from basin.solvers.constrained.reduced import MOST_DENSE, ReducedSpace
from basin.solvers.local.gradient_evidence import FEW, by_derivatives, is_affordable


class Examination(NamedTuple):
    """What a survey has shown, and the lowest point that it came to.

    Attributes:
        is_held: Whether any constraint is active.
    """

    finding: Finding
    noise: Noise
    lowest: Sample
    is_held: bool


def examine(
    merit: MeritProblem, sample: Sample, start: Vector, first_cost: float
) -> Examination | None:
    """Survey a feasible ``sample``. None if it has too many directions, or no feasible ones."""
    with examining(merit.outer, sample.x):
        return _examine(merit, sample, start, first_cost)


def _examine(
    merit: MeritProblem, sample: Sample, start: Vector, first_cost: float
) -> Examination | None:
    if sample.x.size > MOST_DENSE:
        return None
    space, counts = ReducedSpace(merit, sample, start), merit.outer.counts
    n, exact = int(np.count_nonzero(~space.box.fixed)), merit.defines("gradient")
    if n > FEW and not is_affordable(n, counts.njev if exact else counts.nfev, not exact):
        return None
    if (origin := space.sample_at(space.origin)) is None:
        return None
    origin = sample if np.array_equal(origin.x, sample.x) else origin
    least, lowest = merit.cost_of(origin), space.origin

    def costs(rows: Matrix, probe: bool) -> Vector:
        nonlocal least, lowest
        found = space.costs(rows, probe)
        if not probe and found[0] < least:  # candidates come singly
            least, lowest = found.item(0), rows[0]
        return found

    around = Surroundings(costs, space.origin, merit.cost_of(origin), space.start, space.box)
    finding, noise = Finding("slope" if n else "minimum"), Noise.of_rounding(around.value)
    if n and exact:
        gradient = space.gradients(around.x[np.newaxis])[0]
        hessian = jacobian_by_differences(space.gradients, around.x, gradient, space.box)
        hessian[space.box.fixed] = 0.0
        survey = Survey(around, noise, first_cost)
        finding = by_derivatives(space.gradients, survey, gradient, 0.5 * (hessian + hessian.T))
    if finding.kind == "slope":
        noise = noise_along(
            lambda rows: costs(rows, True)[:, np.newaxis],
            around.x,
            np.array([around.value]),
            around.sizes,
            space.box,
        )
        survey = Survey(around, noise, first_cost)
        finding = survey.examine(survey.stencil(survey.axes()))
    if lowest is not space.origin and (moved := space.sample_at(lowest)):
        origin, moved.cost = moved, least
    return Examination(finding, noise, origin, bool(space.rows.size))
