"""``method="portfolio"``, which is also what :func:`search` runs."""

import math
from typing import Any

from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.methods.sampling import HONOURS, budgets_of
from basin.api.run import Setup
from basin.solvers.portfolio.solver import Portfolio, PortfolioState


def _build(request: Request, **options: Any) -> Setup:
    run, budgets = request.run, budgets_of(request.run)
    if min(budgets.evaluations, budgets.seconds) == math.inf:
        who = "search" if run.succeeds_at_budget else "method 'portfolio'"
        raise ValueError(f"{who} plans for a budget and spends it all: give max_evals or max_time")
    in_rounds = run.batch_size is not None
    solver = Portfolio(
        request.seed, budgets, request.integrality, in_rounds, run.succeeds_at_budget, **options
    )
    state = PortfolioState(request.x0, 1.0, step_sizes(request.sigma, request.x0, request.box))
    return Setup(request.problem, solver, state)


METHODS = {"portfolio": Method(_build, HONOURS, tuple(Portfolio.__init__.__kwdefaults__ or ()))}
