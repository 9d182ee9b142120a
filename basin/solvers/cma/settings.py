"""The options of CMA-ES, checked."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Mask, Vector
from basin.sampling.rules import Screen
from basin.solvers.cma.criteria import AllTests
from basin.solvers.cma.parameters import default_popsize

#: How many n × n matrices each form of the covariance holds.
_MATRICES = {"diagonal": 0, "cholesky": 2, "jacobi": 4, "lapack": 5}


class Settings:
    """The options that :class:`CmaEs` describes, which :class:`AskTell` takes too."""

    def __init__(
        self,
        seed: int | None = None,
        *,
        evaluate_mean: bool = True,
        integrality: ArrayLike | None = None,
        popsize: int | None = None,
        covariance: str = "full",
        decomposition: str = "auto",
        active: bool = True,
        restarts: str | None = None,
        max_restarts: float | None = None,
        populations: int = 1,
        boundary: str | None = None,
        noise: str | None = None,
        surrogate: bool = False,
        surrogate_batch: int | None = None,
        asynchronous: bool = False,
        feasible: Callable[[Vector], Any] | None = None,
        repair: Callable[[Vector], Any] | None = None,
        penalty: Callable[[Vector], Any] | None = None,
        max_resamples: int = 3,
        tol_x: float = 1e-12,
        tol_fun: float = 1e-12,
    ) -> None:
        self.seed = None if seed is None else _checks.whole_number("seed", seed)
        # With noise the result is the mean, which must therefore have a value.
        self.evaluate_mean = _checks.flag("evaluate_mean", evaluate_mean) or noise is not None
        self.integrality = integrality
        self.popsize = None if popsize is None else _checks.whole_number("popsize", popsize, 2)
        self.form = _form(covariance, decomposition)
        self.active = _checks.flag("active", active)
        self.restarts = _checks.choice("restarts", restarts, (None, "ipop", "bipop"))
        self.max_restarts = _max_restarts(max_restarts, self.restarts)
        self.populations = _checks.whole_number("populations", populations, 1)
        boundary = "transform" if boundary is None else boundary
        self.boundary = _checks.choice("boundary", boundary, ("transform", "clip", "mirror"))
        self.noise = _checks.choice("noise", noise, (None, "expand", "reevaluate"))
        self.asynchronous = _checks.flag("asynchronous", asynchronous)
        self.surrogate = _checks.flag("surrogate", surrogate)
        self.surrogate_batch = _surrogate_batch(surrogate_batch, self)
        self.screen = _screen(feasible, repair, penalty, max_resamples)
        self.tests = AllTests(tol_x, tol_fun)
        self.many_runs = self.restarts is not None or self.populations > 1
        if self.asynchronous and self.noise == "reevaluate":
            raise ValueError(
                "asynchronous=True cannot be combined with noise='reevaluate', which waits for "
                "whole generations: leave one out, or use noise='expand'"
            )


def first_popsize(settings: Settings, n: int, workers: int) -> int:
    """The first population for ``n`` searched variables, which must fit in memory."""
    popsize, populations = settings.popsize or default_popsize(n), settings.populations
    if settings.asynchronous and settings.popsize is None:
        # With more points in flight than a generation holds, all would arrive stale.
        popsize = max(popsize, math.ceil(workers / populations))
    points = 6 * popsize * (n + 8) * populations
    what = f"a batch of {populations * popsize} points of {n} variables"
    _checks.fits_in_memory(what, points, "choose a smaller popsize or fewer populations")
    matrices = _MATRICES[settings.form] * n * n * populations
    what = f"a full covariance matrix of {n} variables"
    _checks.fits_in_memory(what, points + matrices, 'use covariance="diagonal"')
    return popsize


def integer_mask(integrality: Any, n: int) -> Mask | None:
    """Which variables take whole numbers, or None if none does."""
    if integrality is None:
        return None
    flags = _checks.per_variable("integrality", integrality, n)
    _checks.every("integrality", flags, (flags == 0) | (flags == 1), "True or False")
    return flags.astype(np.bool_) if flags.any() else None


def _form(covariance: Any, decomposition: Any) -> str:
    covariance = _checks.choice("covariance", covariance, ("full", "diagonal"))
    chosen = _checks.choice(
        "decomposition", decomposition, ("auto", "cholesky", "lapack", "jacobi")
    )
    if covariance == "full":
        return "cholesky" if chosen == "auto" else chosen
    if chosen != "auto":
        raise ValueError(
            f"decomposition={chosen!r} needs covariance='full': a diagonal is not decomposed"
        )
    return "diagonal"


def _max_restarts(given: Any, restarts: str | None) -> float | None:
    if given is None:
        return None
    unlimited = isinstance(given, float) and given == math.inf
    limit = given if unlimited else _checks.whole_number("max_restarts", given)
    if limit and not restarts:
        raise ValueError("max_restarts needs restarts='ipop' or restarts='bipop'")
    return limit


def _surrogate_batch(given: Any, settings: Settings) -> int:
    if not settings.surrogate and given is not None:
        raise ValueError("surrogate_batch needs surrogate=True")
    if settings.surrogate and (settings.asynchronous or settings.noise == "reevaluate"):
        other = "asynchronous=True" if settings.asynchronous else "noise='reevaluate'"
        raise ValueError(
            f"surrogate=True cannot be combined with {other}, since each decides which points "
            "are evaluated next: leave one out"
        )
    return 1 if given is None else _checks.whole_number("surrogate_batch", given, 1)


def _screen(feasible: Any, repair: Any, penalty: Any, max_resamples: Any) -> Screen | None:
    resamples = _checks.whole_number("max_resamples", max_resamples)
    if feasible is None and repair is None and penalty is None:
        return None
    for name, given in {"feasible": feasible, "repair": repair, "penalty": penalty}.items():
        if given is not None:
            _checks.function(name, given)
    return Screen(feasible, repair, penalty, resamples)
