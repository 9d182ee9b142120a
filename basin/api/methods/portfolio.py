"""``method="portfolio"``."""

import math
from typing import Any

from basin import _checks
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.sampling.state import SamplerState
from basin.solvers.portfolio.solver import Portfolio


def _build(request: Request, **options: Any) -> Setup:
    run = request.run
    if run.max_evals in (None, math.inf) and run.max_time in (None, math.inf):
        raise ValueError(
            "method 'portfolio' plans for a budget and spends all of it: give max_evals or max_time"
        )
    timed = run.max_time not in (None, math.inf)
    seconds = _checks.positive("max_time", run.max_time) if timed else math.inf
    counted = run.max_evals not in (None, math.inf)
    budget = _checks.whole_number("max_evals", run.max_evals, 1) if counted else math.inf
    solver = Portfolio(request.seed, request.x0.size, budget, seconds, **options)
    state = SamplerState(request.x0, 1.0, step_sizes(request.sigma, request.x0, request.box))
    return Setup(request.problem, solver, state)


METHODS = {"portfolio": Method(_build, ("sigma", "bounds"), ("surrogate", "surrogate_batch"))}
