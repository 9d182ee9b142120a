"""What is known of one point."""

import math

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.solvers.constrained.merit import Sample


class Point(Record):
    """A point with the values of all functions.

    Attributes:
        values: The cost, then the inequalities, then the ``equalities``.
        violations: By how much it breaks each constraint. ``violation`` is the most.
        gradient: The cost's, if it is given and has been asked for.
        slopes: A row of derivatives for each value, once they have been taken.
        probed: The values at difference probes that were evaluated in advance, by their bytes.
        neighbours: Points that were evaluated with it, to measure the bends there.
    """

    def __init__(
        self, x: Vector, values: Vector, equalities: int, gradient: Vector | None = None
    ) -> None:
        self.x, self.values, self.equalities, self.gradient = x, values, equalities, gradient
        self.cost = values.item(0)
        self.violations = violations_of(values, equalities)
        self.violation = float(self.violations.max()) if values.size > 1 else 0.0
        self.is_finite = bool(np.isfinite(values).all())
        self.slopes: Matrix | None = None
        self.probed: dict[bytes, Vector] = {}
        self.neighbours: list[Point] = []

    def merit(self, weights: Vector) -> float:
        """The cost plus the weighted violations (18.27), or ``inf`` if the point is rejected."""
        return self.cost + float(weights @ self.violations) if self.is_finite else math.inf

    def as_sample(self) -> Sample:
        """The point in the form that the other constrained methods use."""
        split = self.values.size - self.equalities
        sample = Sample(self.x, self.values[1:split], self.values[split:], self.cost)
        if self.slopes is not None:
            sample.gradient, sample.jacobian = self.slopes[0], self.slopes[1:]
        return sample

    @classmethod
    def of_sample(cls, sample: Sample) -> "Point":
        """The inverse of :meth:`as_sample`, without the derivatives."""
        assert sample.cost is not None
        return cls(sample.x, np.hstack([sample.cost, sample.g, sample.h]), sample.h.size)


def violations_of(values: Matrix, equalities: int) -> Matrix:
    """The violations among one point's values, or among each row's."""
    violations = np.maximum(values[..., 1:], 0.0)
    if equalities:
        violations[..., -equalities:] = np.abs(values[..., -equalities:])
    return violations
