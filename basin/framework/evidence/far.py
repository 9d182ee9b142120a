"""Probes far from a point, along variables that seem to have no effect there.

Nothing nearby tells a plateau from a variable that the function does not use, or a groove in a
plateau from a curve of minima.
"""

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.evidence.stencil import Surroundings

#: The multiples of a variable at which it is tried,
_FAR = np.array([1e-3, 0.03, 30, 1e3])
#: and those at which all are tried together before they are said to have no effect.
_FARTHEST = np.array([-1e6, -1, 1e-6, 1e3, 1e6, 1e9])
#: A variable that changes the value by less than this share, even from afar, is not used.
_UNFELT = 1e-9


def far_moves(around: Surroundings, variables: Mask) -> Matrix:
    """Moves that change one of these variables by orders of magnitude, or put it back."""
    x, spans = around.x, around.spans()
    moves = np.array([*_multiples(around, _FAR), -spans, spans, around.start - x, 1 - x])
    return (moves[:, np.newaxis] * np.eye(x.size)[variables]).reshape(-1, x.size)


def farthest_moves(around: Surroundings, variables: Mask) -> Matrix:
    """Moves that change them together, since each may switch the others off."""
    moves = np.concatenate([_multiples(around, _FARTHEST), np.outer([-1e6, 1e6], around.sizes)])
    moves = around.points(moves * variables) - around.x
    # A corner of a box may be as dead as the point is.
    moves = np.concatenate([moves, 0.6 * moves[-1:] + 0.4 * moves[-2:-1]])
    return np.unique(moves, axis=0)


@np.errstate(invalid="ignore")
def is_in_a_groove(around: Surroundings) -> bool:
    """Whether the value levels out far along some variable, at less than twice its size.

    A curve that misses all the data but one datum has a level floor, as a product of parameters
    has. But only the product goes on rising to the side.
    """
    ends = around.points(np.diag(_multiples(around, _FAR)[2]))
    ends = (ends - around.x)[(np.abs(ends - around.x) > around.sizes).any(axis=1)]
    far, half = around.rises(np.concatenate([ends, 0.5 * ends])).reshape(2, -1)
    is_felt = np.abs(far) > _UNFELT * abs(around.value)
    has_levelled = far - half <= 0.1 * np.abs(half)
    return bool((is_felt & has_levelled & (far < abs(around.value))).any())


def _multiples(around: Surroundings, factors: Vector) -> Matrix:
    return np.outer(factors - 1, np.where(around.x == 0, around.sizes, around.x))
