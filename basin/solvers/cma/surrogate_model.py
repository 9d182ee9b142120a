"""The surrogate's model: a weighted least-squares fit to the points evaluated last.

It is linear while there are few points, then diagonal, then a full quadratic. Unlike the model
of Hansen (2019), it is fitted in the coordinates in which the search distribution is N(0, I).
There the normal equations are well conditioned, and distance has a meaning, so points that
the search has left behind can be given less weight.
"""

import math

from basin._core import quadratic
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
_REACH = 6.0
#: The optimum is tried no farther away than this many typical steps.
_FARTHEST = 3.0


def model_sizes(n: int) -> list[int]:
    """The number of coefficients of each model for ``n`` variables, in the order of their use."""
    quadratics = (1 + 2 * n, (n + 1) * (n + 2) // 2)
    return [1 + n, *(size for size in quadratics if size <= MOST_COEFFICIENTS)]


def points_needed(size: int) -> int:
    """How many points a model with ``size`` coefficients is fitted to at least."""
    return math.ceil(_POINTS_PER_COEFFICIENT * size) + 1


def fit_model(points: Matrix, values: Vector, portable: bool = False) -> Vector | None:
    """The coefficients of the largest model that whitened ``points`` support, or None.

    The model estimates each value less the least of them. A ``portable`` fit is slower, but
    gives the same bits on every CPU.
    """
    count, n = points.shape
    size = max((size for size in model_sizes(n) if points_needed(size) <= count), default=0)
    if not size:
        return None
    kept = max(int(_SHARE_FITTED * count), points_needed(size))
    best_first = values.argsort(kind="stable")[:kept]
    return quadratic.fit(points, values, best_first, size, _TOP_WEIGHT, _REACH * n, portable)


def model_optimum(model: Vector, n: int) -> Vector | None:
    """The model's least point or, if it has none, a long step downhill. None if it is level."""
    least = quadratic.minimum(model, n)
    if least is not None:
        length = math.hypot(*least.tolist()) / (_FARTHEST * math.sqrt(n))
        return least / max(1.0, length)
    slope = model[1 : 1 + n]
    steepness = math.hypot(*slope.tolist())
    return slope / steepness * (-2 * math.sqrt(n)) if steepness else None
