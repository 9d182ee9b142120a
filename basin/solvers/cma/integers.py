"""Keeps integer variables from stalling on a plateau, and from disturbing the others.

After Marty, Hansen, Auger, Semet and Héron, *LB+IC-CMA-ES* (2024): a lower bound on the spread,
and centring. Here only the mean is centred, so the paths and C see the samples as drawn.
"""

import math
from typing import Any

import numpy as np

from basin._core.linalg.elementary import log
from basin._typing import Mask, Vector
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates
from basin.sampling.generation import Adjustment


def least_stds(domain: Domain, mean: Vector) -> Vector | float:
    """A spread with which roughly one sample in five changes some integer, and 0 for the rest."""
    spacing = 0.0 if domain.integer is None else domain.integer.astype(np.float64)
    if (scale := domain.space.log_scale) is not None and scale.integer.any():
        # On a log scale, the whole numbers near x lie 1 / x apart.
        gaps = np.zeros(scale.n)
        values = scale.to_user(domain.point(mean))[scale.columns]
        gaps[scale.columns] = scale.integer / np.maximum(values, 1)
        spacing = spacing + domain.searched(gaps)
    elif domain.integer is None:
        return 0.0
    return spacing * (0.5 / math.sqrt(2 * log(2.5 + 1.5 * np.count_nonzero(spacing))))


def integer_adjustments(domain: Domain) -> list[Adjustment]:
    """The parts that a run needs for its integers."""
    parts: list[Adjustment] = []
    if domain.integer is not None and domain.integer.any():
        parts.append(Centring(domain.integer))
    if domain.space.log_scale is not None and domain.space.log_scale.integer.any():
        parts.append(MovingLowerBound())
    return parts


class Centring(Record):
    """Recombines integers as they were evaluated, so the mean does not wander within a plateau."""

    def __init__(self, integer: Mask) -> None:
        self.columns = np.flatnonzero(integer)

    def adjust(self, sampler: Any, generation: Candidates, values: Vector) -> None:
        rows, weights = sampler.selection(values)
        selected = generation.internal[rows][:, self.columns]
        whole = np.rint(selected)  # which the folding at half a unit maps to whole numbers
        mean = sampler.distribution.mean
        mean[self.columns] = (weights[:, np.newaxis] * whole).sum(axis=0)
        sampler.distribution.mean = mean


class MovingLowerBound(Record):
    """Keeps the least spread of integers on a log scale in step with the mean."""

    def adjust(self, sampler: Any, generation: Candidates, values: Vector) -> None:
        sampler.distribution.set_least_stds(least_stds(sampler.domain, sampler.mean))
