"""What finite differences have learnt during a run."""

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from basin._typing import Vector
from basin.framework.record import Record

if TYPE_CHECKING:
    from basin.framework.differences.step_sizes import StepMemory


class DifferenceMemory(Record):
    """The run's log carries it. Only the code in this folder changes its attributes.

    Attributes:
        steps: What is known about the steps for each kind of value that has been differenced.
        refined: Whether the solver has asked for all the accuracy that differences can give.
        derivatives: How many gradients or Jacobians have been begun.
        jacobian_probes: How many evaluations the Jacobians have taken.
    """

    derivatives = jacobian_probes = 0

    def __init__(self) -> None:
        self.steps: dict[str, StepMemory] = {}
        self.refined = False

    def steps_for(self, kind: str, first: Callable[[], "StepMemory"]) -> "StepMemory":
        """What is known about the steps for this kind of value, or else the ``first`` guess."""
        if kind not in self.steps:
            self.steps[kind] = first()
        return self.steps[kind]

    def precision(self, kind: str) -> float:
        """The relative error of this kind of value, as far as it is known."""
        return self.steps[kind].precision if kind in self.steps else sys.float_info.epsilon

    def error(self, kind: str) -> float | None:
        """The relative error of its last derivatives, or None if it has not been differenced."""
        return self.steps[kind].error if kind in self.steps else None

    def noise(self, kind: str) -> float:
        """The measured noise that the steps for this kind of value suit, or 0."""
        return self.steps[kind].noise if kind in self.steps else 0.0

    def take_noise(self, kind: str, x: Vector, level: float, magnitude: float) -> bool:
        """Suit the steps to the noise of values of this ``magnitude``. Tell if they change."""
        changed = kind in self.steps and self.steps[kind].take_noise(x, level, magnitude)
        self.refined |= changed
        return changed

    def take_magnitude(self, kind: str, x: Vector, magnitude: float) -> bool:
        """Shorten the steps if the noisy values' terms are far larger than thought, and tell so."""
        level, room = self.noise(kind), self.precision(kind) - 10 * sys.float_info.epsilon
        if changed := 0 < 10 * level < room * magnitude < math.inf:
            self.steps[kind].suit(x, level, magnitude)
        return changed

    def central_steps(self, kind: str, x: Vector) -> Vector:
        """The lengths that central differences at ``x`` have, or would begin with."""
        memory = self.steps[kind]
        sizes = np.minimum(np.maximum(np.abs(x), memory.floor), memory.ceiling)
        return memory.precision ** (1 / 3) * sizes

    def sizes(self, kind: str, x: Vector) -> Vector:
        """The variables' typical sizes, which do not vanish where a variable passes zero."""
        sizes = np.abs(x)
        if kind in self.steps:
            sizes = np.maximum(sizes, self.steps[kind].usual_floor)
        return np.where(sizes > 0, sizes, 1.0)

    def forget_sizes(self, kind: str) -> None:
        """Choose the steps afresh at a distant point, unless they were chosen for noise."""
        if not self.noise(kind):
            self.steps.pop(kind, None)
            self.refined = False

    def coarsen(self) -> None:
        """Go back to the cheaper differences, for a descent from a new point."""
        self.refined = False
