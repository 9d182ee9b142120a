"""Differences of several functions, such as a cost and its constraints, from one set of probes."""

from collections.abc import Callable

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.differences.pattern import Pattern
from basin.framework.differences.probes import Probes, first_probes
from basin.framework.differences.step_sizes import StepMemory
from basin.framework.record import Record
from basin.framework.space.box import Box

_DENSE = Pattern()
#: Beside a noisy function, an exact one is judged as if it had at least this share of noise. That
#: allows steps of a hundredth of a variable, at which its central differences are still good.
_ASSUMED_NOISE = 1e-5


class JointDifferences(Record):
    """The steps must suit all the functions, so each is judged in a unit of its own.

    Attributes:
        units: Powers of two, which keep the last bits of the values, from which their precision
            is told. They are the size of each function's terms or, with noise, of the noise.
    """

    def __init__(self, start: Vector, central: bool) -> None:
        size = np.abs(start)
        floor = np.where((size > 0) & (size < 1), size, 1.0)
        self.memory = StepMemory(start, np.zeros(1), None, floor)
        self.central = central
        self.units: Vector | None = None

    def first_probes(self, x: Vector, box: Box | None) -> Matrix:
        """The points that :meth:`jacobian` will ask for first, and usually the only ones."""
        return first_probes(x, box, self.memory, self.central)

    def jacobian(
        self, evaluate: Callable[[Matrix], Matrix], x: Vector, base: Vector, box: Box | None
    ) -> Matrix:
        """The derivatives at ``x`` of functions that give ``base`` there, as rows."""
        memory, units = (
            self.memory,
            _power_of_two(np.abs(base)) if self.units is None else self.units,
        )
        if self.units is None:
            memory.first_value = float(np.abs(base / units).max())

        def scaled(points: Matrix) -> list[Vector]:
            return list(np.ascontiguousarray(evaluate(points) / units))

        probes = Probes(scaled, x, base / units, box, _DENSE, memory, scalar=True)
        jacobian = _DENSE.matrix(probes.differentiate(self.central), x.size) * units[:, np.newaxis]
        if base.size > 1 and not memory.noise:
            units = _power_of_two(self._terms(x, base, jacobian))
        self.units = units
        return jacobian

    def take_noise(
        self, x: Vector, base: Vector, jacobian: Matrix, levels: Vector, share: float
    ) -> None:
        """Suit the steps to these ``levels`` of noise, which are 0 for an exact function.

        The noise is this ``share`` of the changes that matter.
        """
        assumed = max(share, _ASSUMED_NOISE) * self._terms(x, base, jacobian)
        self.units, self.central = _power_of_two(np.where(levels > 0, levels, assumed)), True
        self.memory.noise = 0.0  # the last one was in other units
        self.memory.precision = 0.0
        self.memory.take_noise(x, 1.0, 1 / share)

    def _terms(self, x: Vector, base: Vector, jacobian: Matrix) -> Vector:
        sizes = np.maximum(np.abs(x), self.memory.usual_floor)
        return np.abs(base) + np.abs(jacobian) @ sizes


def _power_of_two(sizes: Vector) -> Vector:
    """Just above each size, and 1 for one that is 0 or not finite."""
    return np.ldexp(1.0, np.frexp(sizes)[1].clip(-500, 500))
