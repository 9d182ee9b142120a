"""Curves whose data are complex, or have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Mask, Vector
from basin.api.fit.data import Curve, refuse_unit
from basin.api.fit.keywords import NamedCurve
from basin.evaluation.values import ReturnValueError, describe, is_sparse


@dataclass(frozen=True, eq=False)
class IrregularCurve(Curve):
    """Complex data give the real parts of their residuals, and then the imaginary parts.

    Attributes:
        gaps: The data whose residual may be NaN, and so be left out. None if there are none.
    """

    gaps: Mask | None

    def residual(self, parameters: Vector, *args: Any) -> Vector:
        return self._misfit(self.model(self._xdata(), *parameters, *args), self.ydata.shape)

    def _misfit(self, returned: Any, shape: tuple[int, ...]) -> Any:
        is_complex = self.ydata.dtype.kind == "c"
        misfit = self._parts(returned, shape) if is_complex else super()._misfit(returned, shape)
        if self.gaps is None:
            return misfit
        # Elsewhere a NaN is the model's own. It must reject the point, and not pass for a gap.
        gaps = np.tile(self.gaps.reshape(-1), 1 + is_complex)
        return np.where(np.isnan(misfit) & ~gaps, np.inf, misfit)

    def _parts(self, returned: Any, shape: tuple[int, ...]) -> Any:
        refuse_unit(returned)
        values = np.asarray(returned)
        shapes = shape, (), (*shape[:1], 1)[: len(shape)]
        if values.dtype.kind not in "fciu" or values.shape not in shapes:
            raise ReturnValueError(
                f"the model must return numbers in the shape {shape} of the data, "
                f"but it returned {describe(returned)}"
            )
        misfit = (values - self.ydata).reshape(-1, self.ydata.size)
        with np.errstate(all="ignore"):
            rows = np.array([self.errors.whiten(np.r_[row.real, row.imag]) for row in misfit])
        rows = rows.reshape(*shape[: len(shape) - self.ydata.ndim], -1)
        return rows.astype(np.float32) if values.dtype == np.complex64 else rows

    def _slopes(self, returned: Any, n: int) -> Any:
        if self.ydata.dtype.kind != "c":
            return super()._slopes(returned, n)
        slopes = np.asarray(returned.toarray() if is_sparse(returned) else returned)
        is_by_datum = slopes.shape[-1:] == (n,) or n == 1
        if slopes.dtype.kind not in "fciu" or slopes.size != self.ydata.size * n or not is_by_datum:
            raise ReturnValueError(
                f"the Jacobian must have a row for each datum and {n} columns, "
                f"but it is {describe(returned)}"
            )
        slopes = slopes.reshape(-1, n)
        return self.errors.whiten(np.vstack([slopes.real, slopes.imag]))


class NamedIrregularCurve(NamedCurve, IrregularCurve):
    """The same for a dict of parameters."""
