"""What is done where the steps end without a regular minimum: noise is sought, or a survey made."""

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.evidence.noise import Noise, noise_along
from basin.framework.evidence.stencil import sizes_at
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.solvers.constrained.merit import MeritProblem, Penalty, Sample, Samples
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.point import Point

#: An error of this many units in the last place of a function's terms is more than its rounding.
_ROUNDINGS = 30


class Surveyed(MeritProblem):
    """The problem as the survey of the other constrained methods needs it.

    Unlike theirs, it never calls the constraints without the objective.
    """

    enough = 4 * DOUBLE

    def __init__(self, functions: Functions) -> None:
        super().__init__(functions.problem, Penalty(), Samples(), EvaluationLog())
        self._functions = functions

    def measure(self, x: Vector) -> Sample:
        functions = self._functions
        assert functions.memory.shape is not None
        values = functions.probe(x[np.newaxis])[0]
        return Point(x, values, functions.memory.shape[1]).as_sample()

    def jacobian_of(self, sample: Sample) -> Matrix:
        if sample.jacobian is None:
            functions, constraints = self._functions, self.outer.constraints
            if constraints is None or constraints.has_jacobians:
                sample.jacobian = functions.given_slopes(sample.x, None)[1:]
            else:
                sample.jacobian = functions.slopes_at(Point.of_sample(sample))[1:]
        return sample.jacobian


def has_new_noise(functions: Functions, point: Point, start: Vector) -> bool:
    """Measure each function's noise, and suit the differences to it. Tell whether it is news."""
    memory, slopes = functions.memory, functions.slopes_at(point)
    noises = _noises(functions, point, sizes_at(point.x, start))
    levels = np.zeros(point.values.size)
    for row, noise in enumerate(noises):
        if (
            noise.kind not in ("flat", "unknown")
            and noise.level > _ROUNDINGS * DOUBLE * noise.magnitude
        ):
            levels[row] = noise.level
    memory.cost_noise = noises[0]
    known = np.zeros(levels.size) if memory.noise is None else memory.noise
    if not ((levels > 10 * known) | (3 * levels < known)).any():
        return False
    memory.noise = levels if levels.any() else None
    rows = memory.differenced
    if levels[rows].any():
        magnitudes = np.array([noise.magnitude for noise in noises])
        share = (levels[: len(noises)] / np.maximum(magnitudes, 1e-300)).max()
        memory.differences.take_noise(
            point.x, point.values[rows], slopes[rows], levels[rows], min(share, 1.0)
        )
        point.slopes = None
    elif memory.differences.memory.noise:
        memory.differences = type(memory.differences)(start, True)
        point.slopes = None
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
