"""How a local method examines the point at which its own steps have ended."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.optional import examining
from basin.framework.evidence.stencil import Surroundings
from basin.framework.evidence.survey import Finding
from basin.framework.problem.problem import Problem
from basin.framework.state import State
from basin.framework.termination import Stop

#: A search that this many surveys have each sent on has no end in sight.
MOST_SURVEYS = 60


def surroundings(problem: Problem, state: State, start: Vector | None) -> Surroundings:
    """The cost around the point of a search that began at ``start``."""

    x = state.param

    def costs(points: Matrix, probe: bool) -> Vector:
        with examining(problem, x):
            return problem.cost_batch(points, probe=probe)

    start = state.param if start is None else start  # an older checkpoint does not have it
    return Surroundings(costs, x, state.cost, start, problem.box)


def is_at_best(state: State) -> bool:
    """Whether the state's point is the one that the result will give."""
    return np.array_equal(state.param, state.best_param)


def verdict_on(
    problem: Problem, finding: Finding, noise: Noise, figures: str, given: str | None = None
) -> Stop:
    """The end of a run for what a survey has found. The ``figures`` are the method's own."""
    names = [problem.log.space.label(i) for i in finding.variables]
    if finding.kind == "minimum":
        return verdict.converged(noise, figures, names)
    if finding.kind == "lower":
        return verdict.STILL_FALLING
    if finding.kind == "plateau" and noise.kind != "steps":
        return verdict.level_along(names, noise)
    return verdict.stuck(noise, figures, finding.kind == "wall", given)
