"""The change of variables for parameters that are searched on a log scale.

A solver moves in t = 1 + ln(x / x0). The start x0 is then t = 1 exactly, whatever its units, and a
relative tolerance or difference step in t is about the same share of x.
"""

import sys
from typing import Any

import numpy as np

from basin._core.space.logarithms import exp_of, log_of
from basin._typing import Mask, Matrix, Vector
from basin.evaluation.values import is_sparse
from basin.framework.record import Record
from basin.framework.space.parameter import LARGEST_INTEGER

_LARGEST_EXPONENT = 708.0


class LogScale(Record):
    """Maps the ``logarithmic`` columns of a point, or of each row, and leaves the others alone."""

    def __init__(
        self, logarithmic: Mask, start: Vector, lower: Vector, upper: Vector, integer: Mask
    ) -> None:
        self.n, self.columns = start.size, np.flatnonzero(logarithmic)
        self.start, self.integer = start[logarithmic], integer[logarithmic]
        self.lower = np.maximum(lower[logarithmic], sys.float_info.min)
        self.upper = np.minimum(upper[logarithmic], _largest(self.integer))

    def to_search(self, points: Matrix) -> Matrix:
        """The solver's coordinates of the user's points. 0 and below become ``-inf``."""
        mapped = np.array(points)
        mapped[..., self.columns] = self._logarithms(np.maximum(points[..., self.columns], 0))
        return mapped

    def to_user(self, points: Matrix) -> Matrix:
        """The user's points for the solver's. Complex probes come as pairs of real numbers."""
        mapped = np.array(points)
        real = mapped if mapped.shape[-1] == self.n else mapped[..., ::2]
        values = self._exponentials(real[..., self.columns])
        real[..., self.columns] = np.where(self.integer, np.rint(values), values)
        if real is not mapped:
            mapped[..., 2 * self.columns + 1] *= values
        return mapped

    def slopes(self, points: Matrix) -> Matrix:
        """dx / dt of each variable at the solver's points."""
        slopes = np.ones(points.shape)
        slopes[..., self.columns] = self._exponentials(points[..., self.columns])
        return slopes

    @np.errstate(all="ignore")
    def chain_rule(self, kinds: tuple[str, ...], x: Vector, value: Any) -> Any:
        """The value of a call at ``x``, with its derivatives taken by the solver's coordinates.

        A Hessian that comes without its gradient still needs :meth:`with_curvature`.
        """
        slopes = self.slopes(x)
        if kinds == ("slopes",):
            return tuple(scaled_columns(jacobian, slopes) for jacobian in value)
        parts = dict(zip(kinds, value if len(kinds) > 1 else (value,), strict=True))
        for kind in parts.keys() & {"gradient", "jacobian", "hessian"}:
            parts[kind] = scaled_columns(parts[kind], slopes)
        if "hessian" in parts:
            parts["hessian"] = scaled_columns(parts["hessian"].T, slopes).T
            if "gradient" in parts:
                parts["hessian"] = self.with_curvature(parts["hessian"], parts["gradient"])
        return tuple(parts.values()) if len(kinds) > 1 else parts[kinds[0]]

    def with_curvature(self, hessian: Any, gradient: Vector) -> Any:
        """Add the chain rule's second term, ∂f/∂x · d²x/dt², which here equals ∂f/∂t."""
        diagonal = np.zeros(self.n)
        diagonal[self.columns] = gradient[self.columns]
        if is_sparse(hessian):
            return (hessian + sys.modules["scipy.sparse"].diags_array(diagonal)).tocsr()
        return np.ascontiguousarray(hessian + np.diag(diagonal))

    @np.errstate(all="ignore")
    def users_hessian(self, x: Vector, hessian: Any, gradient: Vector) -> Any:
        """The Hessian by the user's variables, from the solver's derivatives at ``x``."""
        factors = 1 / self.slopes(x)
        rows = scaled_columns(self.with_curvature(hessian, -gradient), factors)
        return scaled_columns(rows.T, factors).T

    def at_an_end(self, x: Vector) -> int | None:
        """The first variable of the user's point that has run out of floating-point numbers."""
        values = x[self.columns]
        ended = (values <= sys.float_info.min) | (values >= _largest(self.integer))
        return int(self.columns[ended.argmax()]) if ended.any() else None

    def _logarithms(self, values: Matrix) -> Matrix:
        return 1 + (log_of(values) - log_of(self.start))

    @np.errstate(over="ignore", under="ignore")
    def _exponentials(self, t: Matrix) -> Matrix:
        """A bound in t gives exactly the bound in x, and rounding never passes it."""
        # x / x0 may overflow or underflow where x does not, so a large exponent is split.
        first = np.clip(t - 1, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        values = np.clip(self.start * exp_of(first) * exp_of(t - 1 - first), self.lower, self.upper)
        values = np.where(t <= self._logarithms(self.lower), self.lower, values)
        return np.where(t >= self._logarithms(self.upper), self.upper, values)


def _largest(integer: Mask) -> Vector:
    return np.where(integer, LARGEST_INTEGER, sys.float_info.max)


def scaled_columns(matrix: Any, factors: Vector) -> Any:
    """A vector or a dense or sparse matrix, with each column multiplied by its factor."""
    scaled = matrix * factors
    return scaled.tocsr() if is_sparse(scaled) else scaled
