"""Measures the noise of the cost and of each constraint, and suits the differences to it."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.joint import JointDifferences
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import sizes_at
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.point import Point

#: An error of this many units in the last place of a function's terms is more than its rounding.
_ROUNDINGS = 30
#: Two measurements of one noise may well be this many times apart.
_SCATTER = 4


def has_new_noise(functions: Functions, point: Point, start: Vector) -> bool:
    """Measure the noise at ``point``. Tell whether it is other than was thought."""
    memory, slopes = functions.memory, functions.slopes_at(point)
    with functions.examining(point.x):
        noises = _noises(functions, point, sizes_at(point.x, start))
    levels, shares = np.zeros((2, point.values.size))
    for row, noise in enumerate(noises):
        is_measured = noise.kind not in ("flat", "unknown")
        if is_measured and noise.level > _ROUNDINGS * DOUBLE * noise.magnitude:
            levels[row], shares[row] = noise.level, min(noise.level / noise.magnitude, 1.0)
    memory.cost_noise, known = noises[0], 0 * levels if memory.noise is None else memory.noise
    if ((levels <= _SCATTER * known) & (known <= _SCATTER * levels)).all():
        if memory.noise is not None:
            memory.noise = np.hypot(levels, known) / np.sqrt(2)
        return False
    memory.noise, rows = levels if levels.any() else None, memory.differenced
    if levels[rows].any():
        values, share = point.values[rows], shares[rows].max()
        memory.differences.take_noise(point.x, values, slopes[rows], levels[rows], share)
        point.slopes = None
    elif memory.differences.memory.noise:
        memory.differences, point.slopes = JointDifferences(start, memory.scheme != "forward"), None
    return True


def _noises(functions: Functions, point: Point, sizes: Vector) -> list[Noise]:
    """That of the cost and of each constraint that may have some, all from the same probes."""
    lines: dict[bytes, Matrix] = {}

    def noise_of(row: int) -> Noise:
        def evaluate(points: Matrix) -> Matrix:
            if (key := points.tobytes()) not in lines:
                lines[key] = functions.probe(points)
            return np.ascontiguousarray(lines[key][:, row : row + 1])

        return noise_along(evaluate, point.x, point.values[row : row + 1], sizes, functions.box)

    constraints = functions.problem.constraints
    count = 1 if constraints is None or constraints.is_linear else point.values.size
    return [noise_of(row) for row in range(count)]
