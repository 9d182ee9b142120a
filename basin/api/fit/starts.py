"""Sets up the local fits of one call: from any start, or from many side by side."""

import dataclasses
from types import SimpleNamespace
from typing import Any

from basin._typing import Matrix, Vector
from basin.api.fit.methods import FitRequest, setup_of
from basin.api.run import Setup
from basin.api.variables import Variables
from basin.framework.random import RandomStream
from basin.framework.space.space import Space
from basin.framework.state import State
from basin.sampling.replay import Replayed
from basin.solvers.multistart.solver import Multistart, MultistartState
from basin.solvers.multistart.spread import spread


def local_setup(request: FitRequest, variables: Variables) -> Setup:
    """One fit, from the start of ``variables``."""
    setup = setup_of(request, variables.search_x0)
    setup.state.evaluation_log.space = variables.space
    return setup


def with_problem(request: FitRequest, **changes: Any) -> FitRequest:
    """``request`` with other attributes of its problem, such as ``lower`` and ``upper``."""
    return dataclasses.replace(request, problem=SimpleNamespace(**vars(request.problem) | changes))


def problem_for_many(request: FitRequest, variables: Variables) -> tuple[Any, Space]:
    """What evaluates for many fits, and its space: the user's units and all the residuals."""
    space = variables.space
    problem = setup_of(with_problem(request, _omits_nan=False), variables.search_x0).problem
    return problem, Space(space.names, space.by_name, space.integer)


def multistart_setup(
    request: FitRequest, variables: Variables, count: int, seed: int | None
) -> Setup:
    """Fits from ``count`` starts."""
    local = local_setup(request, variables)

    def state_at(start: Vector) -> State:
        return local_setup(request, variables.starting_at(start)).state

    def draw(random: RandomStream, count: int) -> Matrix:
        return spread(random, count, variables.x0, variables.box, variables.space)

    solver = Multistart(
        Replayed(local.problem, local.solver, local.criteria or ()),
        state_at,
        draw,
        count,
        has_guess=variables.is_guess,
        omits_nan=request.problem._omits_nan,
        seed=seed,
    )
    state = MultistartState(variables.x0)
    problem, state.evaluation_log.space = problem_for_many(request, variables)
    return Setup(problem, solver, state, [])
