"""Keeps integer variables from stalling on a plateau, and from disturbing the others.

After Marty, Hansen, Auger, Semet and Héron, *LB+IC-CMA-ES* (2024): a lower bound on the spread,
and centring. Here only the mean is centred, so the paths and C see the samples as drawn.
"""

import math

import numpy as np

from basin._core.linalg.elementary import log
from basin._typing import Mask, Matrix, Vector
from basin.framework.record import Record


def least_stds(integer: Mask) -> Vector:
    """A spread with which roughly one sample in five changes some integer, and 0 for the rest."""
    return np.where(integer, 0.5 / math.sqrt(2 * log(2.5 + 1.5 * integer.sum())), 0.0)


class Centring(Record):
    """Recombines integers as they were evaluated, so the mean does not wander within a plateau."""

    def __init__(self, integer: Mask, lower: Vector, upper: Vector) -> None:
        self.columns = np.flatnonzero(integer)
        self.lower, self.upper = lower[integer], upper[integer]

    def centred(self, mean: Vector, selected: Matrix, weights: Vector) -> Vector:
        """``mean`` with its integers taken from the ``selected`` points."""
        whole = np.clip(np.rint(selected[:, self.columns]), self.lower, self.upper)
        mean[self.columns] = (weights[:, np.newaxis] * whole).sum(axis=0)
        return mean
