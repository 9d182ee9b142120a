"""The method ``"dfo"`` of ``minimize``."""

from basin.api.arguments import step_sizes
from basin.api.methods.local import own_criteria
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.solvers.interpolation.solver import Dfo
from basin.solvers.interpolation.state import DfoState


def _dfo(request: Request, tol_x: float | None = None) -> Setup:
    solver, steps = Dfo(), step_sizes(request.sigma, request.x0, request.box)
    state = DfoState(request.x0, steps, 0.0 if tol_x is None else tol_x)
    return Setup(request.problem, solver, state, own_criteria(request, solver))


METHODS = {"dfo": Method(_dfo, {"sigma", "bounds", "constraints"}, {"tol_x"})}
