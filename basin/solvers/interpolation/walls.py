"""Planes that keep steps away from rejected points.

A shorter step would only meet the edge of the function's domain again. The plane of widest margin
between the points that have values and those that have none, as of a support vector machine, lets
steps slide along that edge, and each point near it improves the plane.
"""

import numpy as np

from basin._core.linalg.quadratic_program import Status, solve_qp
from basin._typing import Matrix, Vector
from basin.solvers.interpolation.model import InterpolationModel

#: The weight of a plane's offset beside its normal, which only keeps the program strictly convex.
_OFFSET_WEIGHT = 1e-6
#: Rejected points that are this many radii away do not bear on a step.
_OUT_OF_REACH = 30


@np.errstate(all="ignore")
def set_walls(model: InterpolationModel, rejected: list[Vector], radius: float) -> None:
    """Separate the ``rejected`` points from the models' own by few planes, the newest first.

    One that lies among the models' points is taken for an accident, and left out.
    """
    arrays, (centre, _), model.walls = model.arrays, model.centre, 0
    inside = (arrays["points"][: model.count] - centre) @ arrays["inverse"].T / radius
    outside = (np.array(rejected[::-1]) - centre) @ arrays["inverse"].T / radius
    left = outside[np.abs(outside).max(axis=1) < _OUT_OF_REACH]
    while len(left) and model.walls <= model.n:
        count = len(left)
        while (plane := _widest_plane(inside, left[:count])) is None and count > 1:
            count //= 2
        left = left[count:]
        if plane is not None:
            normal, offset = plane[:-1], plane[-1]
            nearest = radius * offset / (normal @ normal) * normal
            arrays["wall_normals"][model.walls] = normal
            arrays["wall_points"][model.walls] = centre + arrays["axes"] @ nearest
            model.walls += 1
            left = left[left @ normal <= offset]


def _widest_plane(inside: Matrix, outside: Matrix) -> Vector | None:
    """The shortest w, and then b, with w·x - b at most -1 inside and at least 1 outside."""
    rows = np.concatenate([inside, outside])
    rows = np.concatenate([rows, np.full((len(rows), 1), -1.0)], axis=1)
    rows[len(inside) :] *= -1
    weights = np.append(np.ones(inside.shape[1]), _OFFSET_WEIGHT)
    found = solve_qp(np.diag(weights), 0 * weights, rows, np.full(len(rows), -1.0))
    return found.x if found.status is Status.SOLVED else None
