"""``method="cma-es"``."""

import math
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.framework.space.box import Box
from basin.solvers.cma.settings import Settings
from basin.solvers.cma.solver import CmaEs
from basin.solvers.cma.state import CmaEsState

OPTIONS = tuple(
    name
    for name in Settings.__init__.__kwdefaults__ or ()
    if name not in ("evaluate_mean", "integrality")
)


def first_state(x0: Vector, sigma: Any, box: Box | None) -> CmaEsState:
    """The state that starts at ``x0`` with the steps that ``sigma`` asks for."""
    steps = step_sizes(sigma, x0, box)
    longest = steps.max().item()
    return CmaEsState(x0, longest, np.maximum(steps / longest, 1e-300))


def spending(options: dict[str, Any], *budgets: float | None) -> dict[str, Any]:
    """The options, with restarts going on for as long as a budget lasts if there is one."""
    limited = any(budget is not None and budget != math.inf for budget in budgets)
    if limited and options.get("restarts") and options.get("max_restarts") is None:
        return options | {"max_restarts": math.inf}
    return options


def _build(request: Request, **options: Any) -> Setup:
    run = request.run
    options = spending(options, run.max_evals, run.max_iter, run.max_time)
    solver = CmaEs(request.seed, evaluate_mean=False, integrality=request.integrality, **options)
    return Setup(request.problem, solver, first_state(request.x0, request.sigma, request.box))


METHODS = {"cma-es": Method(_build, ("sigma", "bounds", "constraints", "integrality"), OPTIONS)}
