"""Runs basin's differential evolution with SciPy's population and test of convergence."""

import math
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.api.methods.choice import Choice
from basin.api.methods.method import Request
from basin.api.methods.sampling import first_state
from basin.api.objective import objective_problem
from basin.api.run import RunOptions, Setup, run
from basin.api.variables import Variables
from basin.framework.criteria import Criterion
from basin.framework.problem.constraints import constraints_of
from basin.framework.result import Result
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.evolution.differential import DifferentialEvolution


class _ConstantSize(DifferentialEvolution):
    shrinks = False


class Convergence(Criterion):
    """The standard deviation of the members' values is at most ``atol + tol * |mean|``."""

    def __init__(self, tol: float, atol: float) -> None:
        self.tol, self.atol = tol, atol

    def check(self, state: Any) -> Stop | None:
        spread, size = _spread_and_size(state)
        # As in SciPy, the first population has to be bred from once.
        if state.nit < 2 or spread > self.atol + self.tol * size:
            return None
        return Stop(TerminationReason.COST_TOLERANCE, f"the values vary by {spread:.3g}")

    def share(self, state: Any) -> float:
        """SciPy's ``convergence``, which is ``tol`` over the relative standard deviation."""
        (spread, size), tiny = _spread_and_size(state), float(np.finfo(float).eps)
        return self.tol / (spread / (size + tiny) + tiny)


def _spread_and_size(state: Any) -> tuple[float, float]:
    """Members lie on both sides of an active constraint, so the best feasible point must agree."""
    costs, best = state.population_costs, state.evaluation_log.best
    if not (best.feasible and costs.size and np.isfinite(costs).all()):
        return math.inf, 0.0
    with np.errstate(over="ignore"):
        return max(float(costs.std()), best.cost - float(costs.mean())), abs(float(costs.mean()))


def members_of(state: Any, x: Vector, fun: float) -> tuple[Matrix, Vector]:
    """The members, with ``x`` first, and their values: ``inf`` if rejected or infeasible."""
    core = state.sampler and state.sampler.core
    if core is None or core.members is None:
        return x[np.newaxis].copy(), np.array([fun])
    values = np.nan_to_num(core.feasible_values(core.members), False, np.inf, np.inf, -np.inf)
    order = np.argsort(values, kind="stable")
    points, values = core.members.points[order], values[order]
    if state.evaluation_log.best.feasible:
        points[0], values[0] = x, fun
    return points, values


def evolve(
    objective: Any,
    vectorized: bool,
    variables: Variables,
    constraints: list[Any],
    first: Matrix,
    size: int,
    convergence: Convergence,
    seed: int,
    options: RunOptions,
) -> Result:
    """Evolve ``size`` members, of which the start and the rows of ``first`` are given."""
    limits = constraints_of(constraints, variables.x0.size)
    problem = objective_problem(objective, None, None, (), vectorized, variables, limits)
    request = Request(
        problem=problem,
        x0=variables.x0,
        box=variables.box,
        constraints=limits,
        jac=None,
        hess=None,
        sigma=None,
        integrality=variables.integrality,
        seed=seed,
        run=options,
    )
    solver = _ConstantSize(seed, popsize=size, integrality=variables.integrality)
    state = first_state(solver.state_type, request)
    for x in first:
        state.inject(x)
    settings = {"popsize": size, "init": first}
    choice = Choice("differential-evolution", variables, limits, None, None, settings)
    setup = Setup(problem, solver, state, [convergence, *solver.default_criteria()])
    return run(setup, options, lambda: choice.identity(seed) | {"fun": objective})
