"""Fits to data that are simulated from the estimate: the residual bootstrap.

Efron and Tibshirani, *An Introduction to the Bootstrap* (1993), chapter 9.
"""

import math
from collections.abc import Iterator

import numpy as np

from basin._typing import Mask, Vector
from basin.framework.problem.problem import Problem
from basin.framework.random import RandomStream
from basin.solvers.intervals.refit import UNFITTED, Prepare, Refit, refit, run_jobs


def shifts(
    seed: int, count: int, residual: Vector, kept: Mask | None, freedom: float
) -> Iterator[Vector]:
    """What to add to all the residuals, to have those of each of ``count`` simulated data sets.

    With infinite ``freedom``, the errors are known to be standard normal. Otherwise they are drawn
    from the residuals, with either sign so that they are centred for any loss, and enlarged by
    what the fit has taken from them.
    """
    m, pool = residual.size, np.r_[residual, -residual]
    for number in range(count):
        random = RandomStream(seed, number)
        if freedom == math.inf:
            errors = random.normal(m)
        else:
            errors = math.sqrt(m / freedom) * pool[(2 * m * random.uniform(m)).astype(np.intp)]
        shift = np.zeros(m if kept is None else kept.size)
        shift[... if kept is None else kept] = errors - residual
        yield shift


def refits(
    problem: Problem, prepare: Prepare, x: Vector, variance: float, shifts: Iterator[Vector]
) -> list[Refit]:
    """A fit from ``x`` for each shift. Those side by side share the evaluations at ``x``."""
    jobs = (refit(prepare, x, lambda _: UNFITTED * variance, shift=shift) for shift in shifts)
    return run_jobs(problem, jobs, x.size)
