"""What happens to a state between evaluations, whether the solver or the caller makes them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.random import draw_seed
from basin.framework.space.box import Box
from basin.framework.space.domain import Domain
from basin.framework.termination import Stop
from basin.solvers.cma.search import Search
from basin.solvers.cma.settings import Settings, integer_mask
from basin.solvers.cma.state import CmaEsState


def begin(
    settings: Settings, state: CmaEsState, box: Box | None, constrained: bool, workers: int = 1
) -> None:
    """Give a new state its seed and its search."""
    if box is None and settings.boundary != "transform":
        raise ValueError(f"boundary={settings.boundary!r} needs bounds: give them, or leave it out")
    if settings.seed is not None or state.seed is None:
        state.seed = draw_seed() if settings.seed is None else settings.seed
    require_moderate(state.param, state.first_sigma * state.first_scale.max().item())
    integer = integer_mask(settings.integrality, state.param.size)
    sigma, covariance = state.first_sigma, state.first_covariance
    domain = Domain(state.param, sigma, state.first_scale, box, integer, settings.boundary)
    if covariance is not None and domain.free is not None:
        covariance = covariance[np.ix_(domain.free, domain.free)]
    state.search = Search(settings, domain, sigma, state.seed, constrained, workers, covariance)
    state.param = domain.nearest(state.param)


def require_moderate(x0: Vector, longest_step: float) -> None:
    """Refuse a start from which samples may overflow."""
    if max(np.abs(x0).max(), longest_step) > 1e200:
        raise ValueError("x0 and sigma must be below 1e200, or samples may overflow: rescale them")


def default_criteria(settings: Settings) -> list[Criterion]:
    """The stop tests, unless the search applies them to each of its runs itself."""
    return [] if settings.many_runs else [settings.tests]


def admit_offers(
    settings: Settings, state: CmaEsState, constraints_at: Callable[[Matrix], ConstraintValues]
) -> None:
    """Hand the injected points to the leading run."""
    search = state.search
    domain, run = search.domain, search.run
    while state.offers:
        x, cost = state.offers.pop(0)
        if cost is None:
            run.injected.append(domain.inward(domain.nearest(x), run.distribution.mean))
            continue
        domain.require_allowed("the injected point", x)
        guest = search.visitors(settings, x[np.newaxis])
        values = constraints_at(guest.points) if search.constrained else None
        run.guests.append(guest.evaluated(np.array([cost]), values))
        penalties, nfev = guest.result_penalties(), state.counts.nfev
        state.ledger.best.consider_batch(guest.points, guest.costs, nfev - 1, values, 0, penalties)


def review(settings: Settings, state: CmaEsState, follow_mean: bool) -> Stop | None:
    """After a generation: restart what has ended, and move ``param`` to the new mean."""
    search = state.search
    stop = search.review(settings, state) if settings.many_runs else None
    if follow_mean:
        mean, domain = search.runs[search.leader].distribution.mean, search.domain
        state.move_to(mean if domain.is_open else domain.point(mean), math.nan)
    return stop


def noisy_result(state: CmaEsState, cost: float) -> dict[str, Any]:
    """The mean of the best run as the result, since the lowest of noisy values is mere luck."""
    search, finest = state.search, state.search.finest
    if finest is not None and (search.ended or finest.level < search.run.history.level):
        return {"x": finest.x.copy(), "fun": finest.cost}
    return {"x": state.param.copy(), "fun": cost} if cost < math.inf else {}
