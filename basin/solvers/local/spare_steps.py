"""Tries several lengths of a step in one round, where the round has places to spare."""

from collections.abc import Callable

import numpy as np

from basin._typing import Vector
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem

#: Multiples of the length that the solver would try alone, the likeliest to be of use first.
_MULTIPLES = (1, 0.4, 2, 0.1, 5, 0.7, 1.4, 0.02, 3, 0.2, 12, 0.55, 0.05, 30, 0.004, 100)
#: A step whose probes are known is taken if it gains this share of what the best one does.
_GOOD_ENOUGH = 0.5


def best_length(
    problem: Problem,
    ahead: LookAhead,
    point_at: Callable[[float], Vector | None],
    length: float,
    cost: float,
) -> float:
    """The best of one round of lengths about ``length``, or a shorter one if none beats ``cost``.

    The round also holds difference probes at ``length`` itself, if that may save the next round.
    """
    if (first := point_at(length)) is None:
        return length
    probes, points, tried = ahead.probes_at(first), [first], [length]
    for multiple in _MULTIPLES[1:]:
        if len(points) + len(probes) == problem.batch_size:
            break
        x = point_at(multiple * length)  # a bound, or Newton's step, may cut several lengths alike
        if x is not None and not np.isclose(points, x, 1e-14, 0).all(axis=1).any():
            points.append(x)
            tried.append(multiple * length)
    gains = cost - ahead.costs(np.array(points), probes)
    if not gains.max() > 0:
        return min(tried)
    is_good_enough = len(probes) and gains[0] >= _GOOD_ENOUGH * gains.max()
    return tried[0 if is_good_enough else int(gains.argmax())]
