"""Rules for how far to go along a direction. Each retreats from a rejected point."""

import math
from abc import ABC, abstractmethod

from basin import _checks
from basin._core.local.line import Line, Trial

#: The most points that one search evaluates.
MAX_TRIALS = 50
#: The share of a step that is tried next when its point was rejected.
RETREAT = 0.25


class LineSearch(ABC):
    """Chooses a step along a line."""

    def first_step(self, suggested: float) -> float:
        """The step to try first, given the one that the solver's model suggests."""
        return suggested

    @abstractmethod
    def search(self, line: Line, step: float) -> Trial | None:
        """An acceptable point, with its gradient, trying ``step`` first. None if there is none."""


class ConstantStep(LineSearch):
    """Always the same multiple of the direction, uphill too, unless the point is rejected.

    Args:
        size: The multiple: for gradient descent, the learning rate.
    """

    def __init__(self, size: float) -> None:
        self.size = _checks.positive("the step size", size)

    def first_step(self, suggested: float) -> float:
        return self.size

    def search(self, line: Line, step: float) -> Trial | None:
        for _ in range(MAX_TRIALS):
            trial = line.at(step)
            if trial is None or not trial.too_high:
                return trial
            step = RETREAT * trial.step
        return None


class Backtracking(LineSearch):
    """Shorten the step until the cost falls enough: Nocedal and Wright (2006), section 3.5.

    Args:
        decrease: The share of the decrease promised by the slope that a step must deliver.
    """

    def __init__(self, decrease: float = 1e-4) -> None:
        self.decrease = fraction("decrease", decrease)

    def search(self, line: Line, step: float) -> Trial | None:
        if not line.origin.slope < 0:
            return None
        for _ in range(MAX_TRIALS):
            trial = line.at(step, self.decrease)
            if trial is None or not trial.too_high:
                return trial
            step = shorter_step(line.origin, trial)
            if line.is_too_short(step):
                break
        return None


class Parabolic(LineSearch):
    """Moves to the minimum of a parabola through the values, for as long as that pays.

    It takes a single gradient, at the end. That suits a gradient that costs n evaluations.
    """

    def search(self, line: Line, step: float) -> Trial | None:
        origin, lowest = line.origin, None
        retreats, refinements = 8, 2
        while -math.inf < origin.slope < 0 and retreats and refinements >= 0:
            if (trial := line.value_at(step)) is None:
                break
            bend = trial.cost - origin.cost - origin.slope * trial.step
            factor = -0.5 * origin.slope * trial.step / bend if bend > 0 else math.inf
            if trial.cost < (lowest or origin).cost:
                lowest, refinements = trial, refinements - 1
                if abs(factor - 1) <= 0.2 or trial.cost == -math.inf:
                    break
                step = trial.step * min(factor, 4.0)
            elif lowest is None:
                retreats -= 1
                step = trial.step * (
                    min(max(factor, 0.05), 0.5) if trial.cost < math.inf else RETREAT
                )
            else:
                break
        return lowest and line.with_gradient(lowest)


def shorter_step(near: Trial, far: Trial) -> float:
    """The next step to try when ``far`` costs too much and its slope is unknown."""
    width = far.step - near.step
    if far.cost == math.inf:
        return near.step + RETREAT * width
    return near.step + min(max(parabola_minimum(near, far), 0.1), 0.5) * width


def parabola_minimum(near: Trial, far: Trial) -> float:
    """Where the parabola of two costs and ``near``'s slope is least, as a share of the way."""
    promised = near.slope * (near.step - far.step)
    bend = far.cost - near.cost + promised
    return 0.5 * promised / bend if 0 < bend < math.inf else 0.5


def fraction(name: str, value: float) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < _checks.real_number(name, value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value!r}")
    return float(value)
