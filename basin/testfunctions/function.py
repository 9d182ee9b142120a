"""A test function, together with its box and its optimum."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix, Vector

#: Takes an (m, n) array and returns m values.
Formula: TypeAlias = Callable[[Matrix], Vector]


class Function:
    """A function to minimise. It takes one point, or an ``(m, n)`` array of points.

    Attributes:
        name: Its name in ``basin.testfunctions``, and its key in ``ALL``.
    """

    def __init__(
        self,
        formula: Formula,
        box: tuple[ArrayLike, ArrayLike],
        minimizer: ArrayLike | Callable[[int], Vector],
        minimum_per_variable: float,
        dimensions: range,
    ) -> None:
        self.name = self.__name__ = formula.__name__
        self.__doc__ = formula.__doc__
        self._formula = formula
        self._box = box
        self._minimizer = minimizer
        self._minimum_per_variable = minimum_per_variable
        self._dimensions = dimensions

    def __call__(self, x: ArrayLike) -> Any:
        """A float for one point, and a vector for the rows of a matrix."""
        points = _checks.numbers("x", x)
        if points.ndim > 2:
            raise ValueError(f"x must be one point or a matrix of points, not {points.shape}")
        rows = np.atleast_2d(points)
        self._require(rows.shape[1])
        # Far outside the box a value may overflow, which only rejects the point.
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._formula(rows)
        return values if points.ndim == 2 else values.item()

    def accepts(self, n: int) -> bool:
        """Whether it is defined for ``n`` variables."""
        return _checks.whole_number("n", n) in self._dimensions

    def bounds(self, n: int) -> list[tuple[float, float]]:
        """Its usual box, as the ``(min, max)`` pairs that ``minimize`` takes."""
        lower, upper = (np.full(self._require(n), side, dtype=float).tolist() for side in self._box)
        return list(zip(lower, upper, strict=True))

    def minimizer(self, n: int) -> Vector:
        """A point of the box at which it is least."""
        n = self._require(n)
        where = self._minimizer
        return where(n) if callable(where) else np.full(n, where, dtype=float)

    def minimum(self, n: int) -> float:
        """Its least value in the box."""
        return self._minimum_per_variable * self._require(n)

    def __repr__(self) -> str:
        return f"basin.testfunctions.{self.name}"

    def __reduce__(self) -> tuple[Callable[[str], "Function"], tuple[str]]:
        return _named, (self.name,)

    def _require(self, n: int) -> int:
        if self.accepts(n):
            return int(n)
        allowed = self._dimensions
        if len(allowed) == 1:
            wanted = f"exactly {allowed.start}"
        elif allowed.step > 1:
            wanted = f"a multiple of {allowed.step}"
        else:
            wanted = f"at least {allowed.start}"
        raise ValueError(f"the number of variables of {self.name} must be {wanted}, not {n}")


#: Every test function by its name.
ALL: dict[str, Function] = {}

ANY = range(1, 2**31)
TWO_OR_MORE = ANY[1:]
TWO = range(2, 3)
FOURS = ANY[3::4]


def define(
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    minimizer: ArrayLike | Callable[[int], Vector] = 0.0,
    minimum_per_variable: float = 0.0,
    dimensions: range = ANY,
) -> Callable[[Formula], Function]:
    """Make a formula into a :class:`Function`, and enter it in ``ALL``."""

    def enter(formula: Formula) -> Function:
        function = Function(formula, (lower, upper), minimizer, minimum_per_variable, dimensions)
        ALL[function.name] = function
        return function

    return enter


def indices(x: Matrix) -> Vector:
    """The numbers i = 1, ..., n of the variables."""
    return np.arange(1.0, x.shape[1] + 1)


def _named(name: str) -> Function:
    return ALL[name]
