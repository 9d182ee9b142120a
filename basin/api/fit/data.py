"""A model and its data, as weighted residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.evaluation.values import ReturnValueError, as_matrix, as_parts, describe, real_array


def refuse_unit(returned: Any) -> None:
    """Refuse a model's values if they have a unit, which need not be that of the data."""
    if unit := _checks.unit_of(returned):
        raise ReturnValueError(
            f"the model returned values with the unit {unit}, which would be dropped: return "
            "plain numbers in the unit of ydata, as with to_value(unit)"
        )


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of the data: their ``deviations``, and the covariance's Cholesky ``factor``."""

    deviations: Vector | None = None
    factor: Matrix | None = None

    @classmethod
    def of(cls, values: Any, ydata: Vector) -> "Errors":
        """Those of an array ``sigma``. Complex data have their real parts first, then the rest."""
        if values is None:
            return cls()
        if ydata.dtype.kind == "c":
            parts = (values.real, values.imag) if values.dtype.kind == "c" else (values, values)
            real, imaginary = (cls.of(part, ydata.real) for part in parts)
            if real.factor is not None and values.dtype.kind == "c":
                raise ValueError("sigma is a covariance matrix, so it must be real")
            factor: Any = None if real.factor is None else np.kron(np.eye(2), real.factor)
            return cls(np.r_[real.deviations, imaginary.deviations], factor)
        if values.dtype.kind == "c":
            raise TypeError("sigma is complex, but ydata is real")
        m = ydata.size
        is_one = values.size == 1 and (m > 1 or values.ndim != 2)  # 1 by 1 is a covariance matrix
        if is_one or values.shape in (ydata.shape, (m,)):
            _checks.every("sigma", values, values > 0, "positive")
            return cls(np.broadcast_to(values.reshape(-1), m).copy())
        if values.shape != (m, m):
            raise ValueError(
                f"sigma must be one number, one for each of ydata {ydata.shape}, or a covariance "
                f"matrix {(m, m)}, but its shape is {values.shape}"
            )
        deviations = np.sqrt(np.abs(np.diagonal(values)))
        if (np.abs(values - values.T) > 1e-6 * np.outer(deviations, deviations)).any():
            raise ValueError("sigma is a covariance matrix, so it must be symmetric")
        try:
            return cls(deviations, np.asarray(np.linalg.cholesky(values), np.float64))
        except np.linalg.LinAlgError:
            raise ValueError(
                "sigma is a covariance matrix, and must be positive definite"
            ) from None

    def whiten(self, rows: Any) -> Any:
        """A vector or matrix with a row for each datum, made to have independent unit errors."""
        if self.factor is not None:
            from scipy.linalg import solve_triangular

            if not isinstance(rows, np.ndarray):
                rows = rows.toarray()  # as dense as the covariance that mixes its rows
            return solve_triangular(self.factor, rows, lower=True, check_finite=False)
        if self.deviations is None:
            return rows
        return rows / (self.deviations if rows.ndim == 1 else self.deviations[:, np.newaxis])

    def colour(self, residuals: Vector) -> Vector:
        """The inverse of :meth:`whiten`."""
        if self.factor is not None:
            return self.factor @ residuals
        return residuals if self.deviations is None else residuals * self.deviations


@dataclass(frozen=True, eq=False)
class Curve:
    """The functions of the parameters that ``least_squares`` needs. It is sent to workers whole."""

    model: Callable[..., Any]
    jac: Any
    xdata: Any
    ydata: Vector
    errors: Errors

    def residual(self, parameters: Vector, *args: Any) -> Vector:
        values, ydata = self.model(self._xdata(), *parameters, *args), self.ydata
        plain = type(values) is np.ndarray and values.dtype is ydata.dtype
        if plain and values.shape == ydata.shape and self.errors.deviations is None:
            return values - ydata
        return self._misfit(values, ydata.shape)

    def residual_batch(self, points: Matrix, *args: Any) -> Matrix:
        """Each parameter is a column of values that broadcasts against the data."""
        columns = points.T.reshape(*points.T.shape, *[1] * self.ydata.ndim)
        values = self.model(self._xdata(), *columns, *args)
        return self._misfit(values, (len(points), *self.ydata.shape))

    def jacobian(self, parameters: Vector, *args: Any) -> Any:
        return self._slopes(self.jac(self._xdata(), *parameters, *args), parameters.size)

    def residual_and_jacobian(self, parameters: Vector, *args: Any) -> tuple[Vector, Any]:
        both = self.model(self._xdata(), *parameters, *args)
        values, jacobian = as_parts(both, "values", "Jacobian")
        return self._misfit(values, self.ydata.shape), self._slopes(jacobian, parameters.size)

    def _xdata(self) -> Any:
        """A model may overwrite its argument."""
        return self.xdata.copy() if type(self.xdata) is np.ndarray else self.xdata

    def _misfit(self, returned: Any, shape: tuple[int, ...]) -> Any:
        values = returned
        if type(values) is not np.ndarray or values.dtype.kind not in "fc":
            refuse_unit(returned)
            values = returned if np.iscomplexobj(returned) else real_array(returned)
        if values is None or np.shape(values) not in (shape, (), (*shape[:1], 1)[: len(shape)]):
            raise ReturnValueError(
                f"the model must return real numbers in the shape {shape} of the data, "
                f"but it returned {describe(returned)}"
            )
        values = np.asarray(values)
        misfit = (values - self.ydata).reshape(*shape[: len(shape) - self.ydata.ndim], -1)
        if self.errors.deviations is not None:
            with np.errstate(all="ignore"):
                if self.errors.factor is None or misfit.ndim == 1:
                    misfit = self.errors.whiten(misfit.T).T
                else:  # one by one, so that the rounding is the same as without vectorising
                    misfit = np.array([self.errors.whiten(row) for row in misfit])
        # Differences must be able to see that the model is in single precision.
        return misfit.astype(np.float32) if values.dtype == np.float32 else misfit

    def _slopes(self, returned: Any, n: int) -> Any:
        if type(returned) is np.ndarray and returned.shape == (*self.ydata.shape, n):
            returned = returned.reshape(-1, n)
        if self.errors.deviations is None:
            return returned
        jacobian = as_matrix(returned, "the Jacobian", n)
        return self.errors.whiten(jacobian) if jacobian.shape[0] == self.ydata.size else jacobian
