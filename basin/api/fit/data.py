"""A model and its data, as weighted residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.evaluation.values import ReturnValueError, as_matrix, as_parts, describe, real_array


def finite_data(name: str, given: Any) -> Vector:
    """A float64 copy of an array, list or pandas column. A missing value is named."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float64), np.nan)
    elif hasattr(given, "iloc"):
        try:
            values = _checks.numbers(name, given.to_numpy(np.float64, na_value=np.nan))
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold real numbers, not {given.dtypes}") from None
        if values.ndim == 1 and not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            if (label := given.index.tolist()[row]) != row:
                raise ValueError(
                    f"{name}[{row}], labelled {label!r}, is {values[row]}, but it must be finite"
                )
        given = values
    values = np.atleast_1d(_checks.numbers(name, given))
    _checks.every(name, values, np.isfinite(values), "finite: leave out or fill in missing data")
    return values


def predictors(xdata: Any) -> Any:
    """``xdata`` as a float64 array if it is a list, column or array of numbers; else as it is."""
    if not isinstance(xdata, list | tuple | np.ndarray) and not hasattr(xdata, "iloc"):
        return xdata
    if hasattr(xdata, "columns"):  # a data frame stays one, since the model may use its names
        finite_data("xdata", xdata.select_dtypes("number"))
        return xdata
    if hasattr(xdata, "iloc") and xdata.dtype.kind not in "fiub":
        return xdata
    try:
        return finite_data("xdata", xdata)
    except TypeError:
        return xdata


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of the data: their ``deviations``, and the covariance's Cholesky ``factor``."""

    deviations: Vector | None = None
    factor: Matrix | None = None

    @classmethod
    def of(cls, sigma: Any, ydata: Vector) -> "Errors":
        """Read the argument ``sigma``."""
        if sigma is None:
            return cls()
        values, m = finite_data("sigma", sigma), ydata.size
        if values.size == 1 or values.shape in (ydata.shape, (m,)):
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
