"""What the intervals and the band of a fit have in common."""

import math
import warnings
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix
from basin.framework.result import Result
from basin.framework.space.box import Box


def freedom_of(result: Result) -> float:
    """The degrees of freedom of the residuals' variance, which are infinite if it is known."""
    assert result.fit is not None and result.residuals is not None and result.rank is not None
    return math.inf if result.fit.absolute_sigma else result.residuals.size - result.rank


def checked_level(level: Any) -> float:
    """The argument ``level``."""
    if not 0 < (share := _checks.real_number("level", level)) < 1:
        raise ValueError(f"level must be between 0 and 1, as in 0.95, not {level!r}")
    return share


def quantile_of(result: Result, level: Any) -> float:
    """How many standard errors an interval of this ``level`` reaches each way: Student's t."""
    from scipy.special import ndtri, stdtrit

    tail, freedom = 0.5 * (1 - checked_level(level)), freedom_of(result)
    if freedom <= 0:
        return math.inf
    return -float(ndtri(tail) if freedom == math.inf else stdtrit(freedom, tail))


def range_of(result: Result) -> Box:
    """The values that the parameters may take: their bounds, and none below 0 on a log scale."""
    assert result.fit is not None
    box = result.fit.bounds or Box(-np.inf, np.inf, result.x.size)
    lower, scale = box.lower.copy(), result.state.evaluation_log.space.log_scale
    if scale is not None:
        lower[scale.columns] = np.maximum(lower[scale.columns], 0.0)
    return Box(lower, box.upper, lower.size)


def linear_intervals(result: Result, quantile: float) -> Matrix:
    """So many standard errors each way, within the bounds."""
    assert result.stderr is not None
    reach = quantile * result.stderr if quantile < math.inf else math.inf
    return range_of(result).clip(np.array([result.x - reach, result.x + reach])).T.copy()


def doubts_of(result: Result) -> list[str]:
    """What speaks against errors that take the fit's point for the minimum, without a look."""
    doubt = f"the fit has not converged, so its errors may mislead: {result.message}"
    return [] if result.success else [doubt]


def warn_of(doubts: list[str]) -> None:
    """Warn the caller of a front door of each doubt."""
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
