"""``method="portfolio"``."""

import math
from typing import Any

from basin import _checks
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.framework.differences.finite_diff import FiniteDiff
from basin.solvers.portfolio.solver import Portfolio, PortfolioState


def _build(request: Request, **options: Any) -> Setup:
    run = request.run
    if run.max_evals in (None, math.inf) and run.max_time in (None, math.inf):
        raise ValueError(
            "method 'portfolio' plans for a budget and spends all of it: give max_evals or max_time"
        )
    timed = run.max_time not in (None, math.inf)
    seconds = _checks.positive("max_time", run.max_time) if timed else math.inf
    solver = Portfolio(request.seed, seconds, **options)
    state = PortfolioState(request.x0, step_sizes(request.sigma, request.x0, request.box))
    return Setup(FiniteDiff(request.problem), solver, state)


METHODS = {"portfolio": Method(_build, ("sigma", "bounds"), ("surrogate", "surrogate_batch"))}
