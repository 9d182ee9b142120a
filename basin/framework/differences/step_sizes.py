"""How long a difference step should be, and what a run has learnt about that.

A step is a power of the function's precision times a *size*: the variable's own magnitude, held
between a floor and a ceiling. That is right unless the variable is near zero or far from it for
no reason but its origin. Central differences show when it is wrong, since their first and
second differences measure the errors of rounding and of truncation (Gill, Murray and Wright,
*Practical Optimization*, 1981, §8.6).
"""

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.framework.record import Record

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)
_TINY = 1e-300
_MOST_GROWTH = 1e3
#: At this precision a central step is a tenth of its variable's size.
_COARSEST = 1e-3

#: Each variable's error, and the factor for a better step, which is 1 if there is little to gain.
Verdict = tuple[Vector, Vector]


class StepMemory(Record):
    """What differencing has learnt about one function.

    Attributes:
        precision: The relative error of the function's values.
        precision_known: Whether it has been given or seen, and is more than a guess.
        error: The relative error to expect in the derivatives that were last taken.
        first_size: The variables' magnitudes where the function was first differenced.
        first_value: The function's magnitude there.
        floor, ceiling: The limits of each variable's size.
        usual_floor: The floor to which one that was raised may sink again.
        raised: Whether some floor may be higher than it needs to be.
        noise: The standard deviation of the values, if it has been measured and is more than
            their rounding.
    """

    noise = 0.0

    def __init__(self, x: Vector, base: Vector, precision: float | None, floor: Vector) -> None:
        self.precision = precision or DOUBLE
        self.precision_known = precision is not None or not fits_single(base)
        self.error = self.precision**0.5
        self.first_size = np.abs(x)
        self.first_value = abs(base.item()) if base.size == 1 else 0.0
        self.usual_floor = floor
        self.ceiling = np.full(x.size, np.inf)
        self.raised = bool(np.count_nonzero(x) < x.size)
        self.floor = np.where(x, floor, 1.0) if self.raised else floor.copy()

    def take_noise(self, x: Vector, level: float, magnitude: float) -> bool:
        """Suit the steps to a measured noise. Tell whether they were meant for another."""
        expected = self.noise or self.precision * magnitude
        if not (level > 10 * expected or 10 * level < self.noise):
            return False
        self.suit(x, level, magnitude)
        return True

    def suit(self, x: Vector, level: float, magnitude: float) -> None:
        """Choose the steps afresh, for noise of this ``level`` in values of this ``magnitude``."""
        self.noise, self.precision_known = level, True
        self.precision = min(max(level / max(magnitude, _TINY), DOUBLE), _COARSEST)
        # What the steps so far have shown of the variables' sizes was noise.
        self.floor = np.where(x, self.usual_floor, 1.0)
        self.floor[self.floor == 0] = np.abs(x[self.floor == 0])
        self.ceiling = np.full(x.size, np.inf)

    @np.errstate(all="ignore")
    def remember(self, x: Vector, steps: Vector, chosen: Mask) -> None:
        """Start from the sizes of these central ``steps`` next time, for the ``chosen``."""
        sizes = steps / self.precision ** (1 / 3)
        self.floor = np.where(chosen, sizes, self.floor)
        self.ceiling = np.where(chosen, np.where(sizes < np.abs(x), sizes, np.inf), self.ceiling)
        self.raised = True

    @np.errstate(all="ignore")
    def lower_floors(self, magnitude: float, slopes: Vector) -> None:
        """Drop each floor to the distance over which its variable changes the values outright."""
        high = self.floor * slopes > magnitude
        if high.any():
            least = np.maximum(magnitude / slopes[high], self.usual_floor[high])
            self.floor[high] = np.minimum(self.floor[high], np.maximum(least, _TINY))

    def longest_steps(self, x: Vector, felt: Mask) -> Vector:
        """How far probes may go. They stay close along a variable that has not been ``felt``."""
        size = np.maximum(np.abs(x), self.first_size)
        bold = np.where(size > 0, 0.1 * np.maximum(size, 1.0), np.inf)
        return np.where(felt, bold, np.maximum(0.1 * size, self.precision ** (1 / 3)))

    def sees_single_precision(self, base: Vector, values: list[Vector]) -> bool:
        """Look for the precision in some probes' values, and tell if it turns out to be single.

        The values tell more than their type, which a subtraction or ``float()`` changes.
        """
        if not all(map(fits_single, values)):
            self.precision_known = True
        elif any(((value != base) & (base != 0) & np.isfinite(value)).any() for value in values):
            self.precision, self.precision_known = SINGLE, True
            return True
        return False


def fits_single(values: Vector) -> bool:
    """Whether the last 29 bits of every significand are zero."""
    bits = values.view(np.uint64)
    return not (bits.size and bits.item(-1) % 2**29) and not (bits & np.uint64(2**29 - 1)).any()


def judge_columns(measures: Matrix, magnitude: float, precision: float) -> Verdict | None:
    """How good the steps of a Jacobian's central differences were; None if all will do.

    With the step times t, the relative error of a column is rounding / t + truncation * t².
    """
    # That kernel's module loads SciPy's linear algebra, which only differences should pay for.
    from basin._core.local.differences import column_errors

    rounding, truncation, worst = column_errors(measures, max(precision * magnitude, _TINY))
    ideal = precision ** (2 / 3)
    if worst <= (tolerable := min(100 * ideal, 1e-3)):
        return None
    errors = rounding + truncation
    balanced = np.cbrt(np.maximum(rounding, _TINY) / np.maximum(2 * truncation, _TINY))
    factors = np.minimum(balanced, np.minimum(np.maximum(rounding / ideal, 1.0), _MOST_GROWTH))
    gaining = (errors > tolerable) & ((factors > 4) | (factors < 0.25))
    if worst < 1e-3 and not gaining.any():
        return None
    return errors, np.where(gaining, factors, 1.0)


@np.errstate(all="ignore")
def judge_gradient(
    measures: Matrix, magnitude: float, memory: StepMemory, x: Vector, steps: Vector
) -> Verdict | None:
    """The same for a gradient, whose relative error says nothing, as it vanishes at a minimum.

    A step will do if the value changes well above its rounding, and bends by far less than its
    size. The "error" is only how far the step is from that. A step that is longer than
    usual, since the function was flat before, stays so only as far as it must.
    """
    change, bend, _ = measures
    precision = memory.precision
    magnitude = max(magnitude, 1e-250)
    aim = precision ** (2 / 3) * magnitude
    growth = np.minimum(
        aim / np.maximum(change, aim / _MOST_GROWTH),
        np.sqrt(aim / np.maximum(bend, aim / _MOST_GROWTH**2)),
    )
    factors = np.where(np.maximum(change, bend) <= precision**0.8 * magnitude, growth, 1.0)
    inflation = steps / precision ** (1 / 3) / np.maximum(np.abs(x), memory.usual_floor)
    excess = np.minimum(np.maximum(change / aim, np.sqrt(bend / aim)), inflation)
    factors[excess > 10] = 1 / excess[excess > 10]
    # A value near 0 is often what is left of larger terms, whose rounding it still has.
    size = max(magnitude, 1e-4 * memory.first_value)
    long = bend > precision**0.2 * size
    factors[long] = np.sqrt(np.maximum(precision**0.5 * size / bend[long], 1e-8))
    if (factors == 1).all() and not np.isnan(change).any():
        return None
    return np.where(np.isnan(change), np.nan, np.abs(np.log(factors))), factors


@np.errstate(all="ignore")
def judge_noisy_gradient(measures: Matrix, noise: float) -> Verdict | None:
    """The same for a cost whose ``noise`` has been measured (Moré and Wild 2012).

    A step will do if the value bends by about 100 times the noise, or changes by 1000 times it.
    The gain that the gradient's error hides is then well below the noise.
    """
    change, bend, _ = measures
    signal = np.maximum(change / (1000 * noise), np.sqrt(bend / (100 * noise)))
    factors = np.where((signal < 0.4) | (signal > 4), 1 / np.maximum(signal, 0.05), 1.0)
    if (factors == 1).all() and not np.isnan(change).any():
        return None
    return np.abs(np.log(np.maximum(signal, 0.05))), factors


@np.errstate(all="ignore")
def noise_seen(before: Matrix, after: Matrix, steps: Vector, earlier: Vector) -> float:
    """The noise in the values, if a shorter step made a gentle bend no gentler; else 0."""
    (change, bend, _), (new_change, new_bend, _) = before, after
    factors = steps / earlier
    gentle = (factors < 1) & (bend < 0.3 * change)
    if not gentle.any():
        return 0.0
    noisy = gentle & (new_bend >= bend / np.maximum(change, _TINY) * new_change)
    # Where nothing moved at all, the values are rounded to more than they should have moved.
    levels = np.where(new_bend > 0, new_bend, np.sqrt(change * factors) * np.sqrt(bend))
    return float(levels[noisy].max(initial=0.0))
