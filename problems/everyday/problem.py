"""What a problem tells a method, and what it tells only the judge of the method's result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from problems.everyday.noise import Noise

Vector = NDArray[np.float64]

#: A difference of values matters from this share of the problem's own range of values,
RELATIVE_RESOLUTION = 1e-6
#: or from this difference of log-likelihoods, which is a seventh of a standard error.
LIKELIHOOD_RESOLUTION = 0.01


class Constraint(NamedTuple):
    """``margin(x)``, of order 1, is 0 or at least 0. A method sees it times ``unit``.

    A linear one has the ``row`` of its coefficients.
    """

    margin: Callable[[Vector], float]
    is_equality: bool = False
    unit: float = 1.0
    row: Vector | None = None

    def violation(self, x: Vector) -> float:
        margin = float(self.margin(x))
        return abs(margin) if self.is_equality else max(-margin, 0.0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``function(x)`` or, given ``data``, half the squares of ``function(x) - data``.

    Attributes:
        label: What was drawn, in words.
        function: The objective or the model's values, without noise. It takes complex points too.
        truth: The best point or, for data with scatter, the parameters that made the data.
        scale: A change of each variable that alters the function markedly, near ``truth``.
        resolution: The least difference of values that matters, if there is no noise.
        bounds: The lower and the upper bounds, as the rows of an array.
        has_one_minimum: Whether it is known that there is no other local minimum.
    """

    label: str
    function: Callable[[Vector], Any]
    x0: Vector
    truth: Vector
    scale: Vector
    resolution: float
    data: Vector | None = None
    noise: Noise = field(default_factory=Noise)
    bounds: Vector | None = None
    constraints: Sequence[Constraint] = ()
    integers: NDArray[np.bool_] | None = None
    has_one_minimum: bool = False

    @property
    def box(self) -> Vector:
        """The bounds, which are infinite if there are none."""
        if self.bounds is None:
            return np.outer([-np.inf, np.inf], np.ones(self.x0.size))
        return self.bounds

    def observed(self, x: Vector) -> Any:
        """``function(x)`` with its noise."""
        return self.noise.evaluate(self.function, x)

    def observed_value(self, x: Vector) -> float:
        """The value that a method sees."""
        return self._value_of(self.observed(x))

    def observed_slopes(self, x: Vector) -> Vector:
        """The derivatives of ``function``, with the noise that its values have."""
        slopes = self.noise.evaluate(lambda z: slopes_of(self.function, z, self.scale).ravel(), x)
        return slopes if self.data is None else slopes.reshape(-1, x.size)

    def observed_gradient(self, x: Vector) -> Vector:
        """The gradient that a method sees."""
        slopes = self.observed_slopes(x)
        return slopes if self.data is None else (self.observed(x) - self.data) @ slopes

    def value(self, x: Vector) -> float:
        """The value without noise."""
        return self._value_of(self.function(x))

    def violation(self, x: Vector) -> float:
        """The largest violation of a constraint, free of units."""
        return max((constraint.violation(x) for constraint in self.constraints), default=0.0)

    def _value_of(self, output: Any) -> float:
        if self.data is None:
            return float(output)
        residuals = output - self.data
        return 0.5 * float(residuals @ residuals)


def slopes_of(function: Callable[[Vector], Any], x: Vector, scale: Vector) -> Vector:
    """Exact derivatives by complex steps, a column for each variable. At a kink, one side's."""
    steps = 1e-30 * scale
    return np.array([function(x + 1j * step).imag for step in np.diag(steps)]).T / steps


def absolute(z: Any) -> Any:
    """Absolute values that complex steps can differentiate."""
    return np.where(z.real < 0, -z, z)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def draw_unit(random: np.random.Generator, decades: float) -> float:
    """1 for half of the problems, and otherwise up to so many powers of ten from it."""
    return 1.0 if random.random() < 0.5 else log_uniform(random, 10**-decades, 10**decades)


def draw_start(
    random: np.random.Generator, truth: Vector, scale: Vector, positive: NDArray[np.bool_]
) -> tuple[str, Vector]:
    """Ones, a rough guess or a close one, and which it is.

    A rough guess is off by a factor of up to 4 in a positive variable, and by up to 1.4 scales in
    another. A close one is off by a fifth of that.
    """
    kind = str(random.choice(["ones", "rough", "close"], p=[0.3, 0.5, 0.2]))
    if kind == "ones":
        return kind, np.ones(truth.size)
    error = random.uniform(-1.4, 1.4, truth.size) * (1.0 if kind == "rough" else 0.2)
    return kind, np.where(positive, truth * np.exp(error), truth + scale * error)


def draw_bounds(
    random: np.random.Generator, points: Vector, scale: Vector, positive: NDArray[np.bool_]
) -> tuple[str, Vector | None]:
    """No bounds, zero below the positive variables, or a box around the rows of ``points``."""
    kind = str(random.choice(["no bounds", "signs bounded", "a box"], p=[0.7, 0.15, 0.15]))
    if kind == "no bounds" or (kind == "signs bounded" and not positive.any()):
        return "no bounds", None
    room = np.inf if kind == "signs bounded" else random.uniform(2, 10, scale.size) * scale
    lower = np.where(positive, 0.0, points.min(axis=0) - room)
    return kind, np.array([lower, points.max(axis=0) + room])
