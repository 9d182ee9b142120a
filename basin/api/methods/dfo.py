"""The method ``"dfo"`` of ``minimize``."""

from basin import _checks
from basin.api.arguments import step_sizes
from basin.api.methods.local import own_criteria
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.solvers.interpolation.solver import Dfo
from basin.solvers.interpolation.state import DfoState


def _dfo(request: Request, tol_x: float | None = None) -> Setup:
    solver = Dfo(None if tol_x is None else _checks.tolerance("tol_x", tol_x))
    state = DfoState(request.x0, step_sizes(request.sigma, request.x0, request.box))
    return Setup(request.problem, solver, state, own_criteria(request, solver))


METHODS = {"dfo": Method(_dfo, {"sigma", "bounds", "constraints"}, {"tol_x"})}
