"""``method="pagmo-cma-es"``."""

import math
from typing import Any

import numpy as np

from basin import _checks
from basin.api.arguments import step_sizes
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.space.box import Box
from basin.sampling.solver import default_popsize
from basin.solvers.cma.pagmo import LEAST_POPSIZE, PagmoCmaEs, PagmoState, PagmoTolerance


def _build(
    request: Request,
    *,
    popsize: int | None = None,
    gen: int | None = None,
    cc: float | None = None,
    cs: float | None = None,
    c1: float | None = None,
    cmu: float | None = None,
    sigma0: float = 0.5,
    xtol: float | None = None,
    ftol: float | None = None,
    tol_x: float | None = None,
    tol_fun: float | None = None,
    force_bounds: bool = True,
) -> Setup:
    n, run = request.x0.size, request.run
    if not _checks.flag("force_bounds", force_bounds) and request.box is not None:
        raise ValueError(
            "minimize always keeps to bounds, so force_bounds cannot be False: to search beyond "
            "the first box, give its half-widths as sigma and leave out bounds"
        )
    popsize = max(LEAST_POPSIZE, default_popsize(n)) if popsize is None else popsize
    state = PagmoState(request.x0, _first_box(request), popsize, sigma0)
    criteria: list[Criterion] = [
        PagmoTolerance(
            _either("xtol", xtol, "tol_x", tol_x), _either("ftol", ftol, "tol_fun", tol_fun)
        )
    ]
    if gen is not None:
        criteria.append(MaxIter(_checks.whole_number("gen", gen)))
    elif run.max_evals is None and run.max_iter is None and run.max_time is None:
        # The two tolerances alone might never end a noisy run.
        criteria.append(MaxIter(100 + int(150 * (n + 3) ** 2 / math.sqrt(state.popsize))))
    solver = PagmoCmaEs(request.seed, cc=cc, cs=cs, c1=c1, cmu=cmu)
    return Setup(request.problem, solver, state, criteria)


def _first_box(request: Request) -> Box:
    """The bounds. Where a side is open, or ``sigma`` is given, ``x0`` ± ``sigma`` within them."""
    x0, box = request.x0, request.box
    reach = step_sizes(request.sigma, x0, box)
    with np.errstate(over="ignore"):
        lower, upper = x0 - reach, x0 + reach
    if box is None:
        return Box(lower, upper, x0.size)
    whole = np.isfinite(box.lower) & np.isfinite(box.upper) & (request.sigma is None)
    lower, upper = np.where(whole, box.lower, lower), np.where(whole, box.upper, upper)
    return Box(box.clip(lower), box.clip(upper), x0.size)


def _either(pagmo_name: str, pagmo_value: Any, name: str, value: Any) -> float:
    """A tolerance that may be given under pagmo's name or under basin's."""
    if value is None:
        return 1e-6 if pagmo_value is None else pagmo_value
    if pagmo_value is not None:
        raise TypeError(f"{pagmo_name} and {name} are the same option: give only one")
    return _checks.tolerance(name, value)


METHODS = {"pagmo-cma-es": Method(_build, ("sigma", "bounds"), tuple(_build.__kwdefaults__ or ()))}
