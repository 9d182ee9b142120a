"""The first guess at how far each variable should move."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.space.box import Box
from basin.solvers.sqp.point import Point

#: Scales this many times apart do little harm, so evidence must be stronger before it counts.
_ALIKE = 10.0


def scales_at(point: Point, slopes: Matrix, box: Box) -> Vector:
    """Changes of the variables that are taken to be alike.

    A large variable's is its own size. A small one may be in small units or merely near zero, so
    its scale is 1 unless every function is steep in it. No scale is wider than the bounds.
    """
    sizes, steepness, widths = np.abs(point.x), np.abs(slopes), box.upper - box.lower
    effects = np.maximum((steepness * sizes).max(axis=1), np.abs(point.values))
    # How far each variable must move to have as much effect as anything else in each function.
    distances = effects[:, np.newaxis] / steepness
    is_felt = (distances > 0) & (distances < np.inf)
    farthest = np.where(is_felt.any(axis=0), distances.max(0, initial=0.0, where=is_felt), np.inf)
    nearest = distances.min(axis=0, initial=np.inf, where=is_felt)
    scales = np.maximum(sizes, np.minimum(_ALIKE * np.maximum(farthest, sizes), 1.0))
    # A wide box and slight slopes together show large units. Either alone does not.
    large = np.minimum(nearest, widths) / _ALIKE**2
    scales = np.where(np.isfinite(nearest + widths), np.maximum(scales, large), scales)
    return np.where(widths > 0, np.minimum(scales, widths), scales)
