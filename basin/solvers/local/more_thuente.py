"""A step that meets the strong Wolfe conditions.

Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease" (1994). As there,
``best`` is the lowest trial so far, and ``other`` is the far end of an interval that holds an
acceptable step. Unlike there, a trial that costs too much may come without a slope, which saves
n evaluations when the gradient is differenced.
"""

import math

from basin._core.local.line import Line, Trial
from basin.solvers.local.line_search import (
    MAX_TRIALS,
    LineSearch,
    fraction,
    parabola_minimum,
    shorter_step,
)

#: An interval must shrink to this share within two trials, or it is halved.
_SHRINKAGE = 0.66
#: Once a step is in hand, an interval this narrow, relative to it, is not searched further.
_NARROW = 1e-3


class MoreThuente(LineSearch):
    """Find a step at which the cost has fallen enough and the slope has flattened enough.

    Args:
        decrease: The share of the decrease promised by the slope that a step must deliver.
        curvature: The share of the slope's size that may remain. Smaller is more exact.
    """

    def __init__(self, decrease: float = 1e-4, curvature: float = 0.9) -> None:
        self.decrease = fraction("decrease", decrease)
        self.curvature = fraction("curvature", curvature)
        if self.decrease >= self.curvature:
            raise ValueError(f"decrease ({decrease}) must be less than curvature ({curvature})")

    def search(self, line: Line, step: float) -> Trial | None:
        best = origin = line.origin
        flat = -self.curvature * origin.slope
        other: Trial | None = None
        width = earlier_width = math.inf
        trials = 0 if flat > 0 else MAX_TRIALS
        while trials < MAX_TRIALS and (trial := line.at(step, self.decrease, best)):
            step, trials = trial.step, trials + 1
            if trial.too_high:  # case 1
                step, other = _back_from(best, trial), trial
            elif not abs(trial.slope) > flat:  # (1.2), or a cost of -inf
                return trial
            elif trial.slope * (step - best.step) > 0:  # case 2
                step, best, other = _between(best, trial), trial, best
            elif other is not None:  # cases 3 and 4
                step, best = _towards(best, trial, other), trial
            elif step < line.longest:
                step, best = _beyond(best, trial), trial
            else:
                return trial
            if other is not None:
                span = other.step - best.step
                if abs(span) >= _SHRINKAGE * earlier_width or not 0 < (step - best.step) / span < 1:
                    step = best.step + 0.5 * span
                width, earlier_width = abs(span), width
                if width <= _NARROW * best.step or line.is_too_short(step):
                    break
        return None if best is origin else best


def _back_from(best: Trial, trial: Trial) -> float:
    """The trial is too high: take the cubic's minimum, drawn back towards the parabola's."""
    cubic = _cubic_minimum(best, trial)
    if not 0 < cubic < 1:
        return shorter_step(best, trial)
    share = min(cubic, 0.5 * (cubic + parabola_minimum(best, trial)))
    return _part_way(best, trial, share)


def _between(best: Trial, trial: Trial) -> float:
    """The slope has changed its sign: of two estimates, take the farther from the trial."""
    return _part_way(best, trial, min(_secant_root(best, trial), _cubic_minimum(best, trial)))


def _beyond(best: Trial, trial: Trial) -> float:
    """Still downhill, with no end in sight: take the bolder estimate, within limits."""
    cubic = _cubic_minimum(best, trial)
    if abs(trial.slope) >= abs(best.slope) or not cubic > 1:
        return _part_way(best, trial, 5.0)
    return _part_way(best, trial, min(max(cubic, _secant_root(best, trial), 2.1), 5.0))


def _towards(best: Trial, trial: Trial, other: Trial) -> float:
    """Still downhill inside the interval: take the more cautious estimate."""
    if abs(trial.slope) >= abs(best.slope):
        cubic = _cubic_minimum(trial, other)
        return _part_way(trial, other, cubic) if 0 < cubic < 1 else shorter_step(trial, other)
    cubic, secant = _cubic_minimum(best, trial), _secant_root(best, trial)
    step = _part_way(best, trial, cubic if 1 < cubic < secant else secant)
    limit = _part_way(trial, other, _SHRINKAGE)
    return min(step, limit) if other.step > trial.step else max(step, limit)


def _part_way(start: Trial, end: Trial, share: float) -> float:
    return start.step + share * (end.step - start.step)


def _secant_root(start: Trial, end: Trial) -> float:
    """Where the slope, taken as linear, vanishes, as a share of the way."""
    return start.slope / (start.slope - end.slope) if start.slope != end.slope else 0.5


def _cubic_minimum(start: Trial, end: Trial) -> float:
    """Where the cubic of two costs and slopes is least, as a share of the way; or NaN."""
    width = end.step - start.step
    first, last = start.slope * width, end.slope * width
    theta = 3 * (start.cost - end.cost) + first + last
    size = max(abs(theta), abs(first), abs(last))
    if not 0 < size < math.inf:
        return math.nan
    first, last, theta = first / size, last / size, theta / size
    discriminant = theta * theta - first * last
    if discriminant < 0:
        return math.nan
    gamma = math.sqrt(discriminant)
    denominator = 2 * gamma - first + last
    return (gamma - first + theta) / denominator if denominator else math.nan
