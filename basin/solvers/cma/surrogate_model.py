"""The surrogate's model: a weighted least-squares fit to the points evaluated last.

It is linear while there are few points, then diagonal, then a full quadratic. Unlike the model
of Hansen (2019), it is fitted in the coordinates in which the search distribution is N(0, I).
There the normal equations are well conditioned, and distance has a meaning, so points that
the search has left behind can be given less weight. And since only ranks matter to CMA-ES,
the values are first put through whichever of a few rising curves makes them most nearly
quadratic, which turns a cone or a quartic bowl into a parabola.
"""

import functools
import math

import numpy as np

from basin._core.cma import quadratic
from basin._typing import Matrix, Vector

#: A fit takes time cubic in its coefficients, so a quadratic form with more is not used: the
#: model is at most diagonal from 44 variables, and linear from 500.
MOST_COEFFICIENTS = 1000

_POINTS_PER_COEFFICIENT = 1.1
#: The worst points are left out, since a few huge values would decide the whole fit.
_SHARE_FITTED = 0.75
#: The weights fall evenly with rank, from the best point's to 1.
_TOP_WEIGHT = 20.0
#: A point's weight is halved at this many times the squared length of a typical step.
_REACH = 2.0
#: The rising curves that the values may be put through, from none to about a square or a root.
_BENDS = np.array([0, 0.15, 0.5, 2.5, -0.15, -0.5, -2.5, -12])
#: A curve must cut the misfit to this share, as one that helps by chance misleads the search.
_MARGIN = 0.25


def model_sizes(n: int) -> list[int]:
    """The number of coefficients of each model for ``n`` variables, in the order of their use."""
    quadratics = (1 + 2 * n, (n + 1) * (n + 2) // 2)
    return [1 + n, *(size for size in quadratics if size <= MOST_COEFFICIENTS)]


def points_needed(size: int) -> int:
    """How many points a model with ``size`` coefficients is fitted to at least."""
    return math.ceil(_POINTS_PER_COEFFICIENT * size) + 1


@functools.lru_cache(maxsize=1024)
def _plan(count: int, n: int) -> tuple[int, int]:
    """The size of the model for ``count`` points, or 0, and how many of them it is fitted to."""
    size = max((size for size in model_sizes(n) if points_needed(size) <= count), default=0)
    return size, max(int(_SHARE_FITTED * count), points_needed(size))


def fit_model(points: Matrix, values: Vector, portable: bool = False) -> Vector | None:
    """The coefficients of the largest model that whitened ``points`` support, or None.

    Near the least value, the model estimates how far each is above it. A ``portable`` fit is
    slower, but gives the same bits on every CPU.
    """
    count, n = points.shape
    size, kept = _plan(count, n)
    if not size:
        return None
    best_first = values.argsort(kind="stable")[:kept]
    return quadratic.fit(
        points, values, best_first, size, _BENDS, _MARGIN, _TOP_WEIGHT, _REACH * n, portable
    )
