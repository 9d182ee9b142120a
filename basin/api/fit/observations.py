"""Reads the data of a curve fit, and deals with those that are missing."""

import datetime
from decimal import Decimal
from numbers import Complex, Real
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._typing import Mask

_OFFER = "pass nan_policy='omit' to leave it out"


class Observations(NamedTuple):
    """The data that a model is fitted to.

    Attributes:
        xdata: As the model gets it.
        ydata: Real or complex. A missing value that could not be taken out is NaN.
        sigma: An array, or None.
        gaps: Where a NaN from the model may be due to missing data, or None if nowhere.
    """

    xdata: Any
    ydata: Any
    sigma: Any
    gaps: Mask | None


def observations(xdata: Any, ydata: Any, sigma: Any, omit: bool) -> Observations:
    """The arguments of ``curve_fit``. Missing data are refused, unless they are to be omitted."""
    y = _numbers("ydata", ydata, omit)
    if not y.size:
        raise ValueError("ydata is empty: there is nothing to fit")
    x = predictors(xdata, omit)
    errors = None if sigma is None else _numbers("sigma", sigma, omit)
    if not omit:
        return Observations(x, y, errors, None)

    missing, axis = np.isnan(y), _axis_of_data(x, y)
    one_each = errors is not None and errors.shape in (y.shape, (y.size,))
    is_matrix = errors is not None and not one_each and errors.shape == (y.size, y.size)
    if errors is not None and (one_each or is_matrix):
        missing |= np.isnan(errors.diagonal() if is_matrix else errors).reshape(y.shape)
    # Which columns of a frame the model uses shows only in its values.
    holes = _holes(x, y, axis)
    if not hasattr(x, "columns"):
        missing, holes = missing | holes, np.zeros(y.shape, bool)
    if missing.all():
        raise ValueError("every datum is missing: there is nothing to fit")
    if missing.any() and y.ndim == 1 and axis is not None:
        rows = np.flatnonzero(~missing)
        x = x.take(rows, axis=axis)
        if errors is not None and (one_each or is_matrix):
            errors = errors[np.ix_(rows, rows)] if is_matrix else errors[rows]
        y, missing, holes = y[rows], missing[rows], holes[rows]
    gaps = missing | holes
    if is_matrix and gaps.any():
        raise ValueError(
            "with a covariance matrix as sigma, nan_policy='omit' needs one-dimensional ydata and "
            "an array as xdata: leave out the missing data yourself"
        )
    if errors is not None:
        if one_each:
            errors = np.where(missing.reshape(errors.shape), 1.0, errors)
        _checks.every("sigma", errors, ~np.isnan(errors), "finite")
    y[missing] = complex(np.nan, np.nan) if y.dtype.kind == "c" else np.nan
    return Observations(x, y, errors, gaps if gaps.any() else None)


def holds_dates(xdata: Any) -> bool:
    """Whether ``xdata`` is an array, list or column of dates or durations."""
    if (kind := getattr(getattr(xdata, "dtype", None), "kind", "O")) != "O":
        return kind in "mM"
    items = xdata.flat if isinstance(xdata, np.ndarray) else xdata
    if not isinstance(xdata, list | tuple | np.ndarray) and not hasattr(xdata, "iloc"):
        return False
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    return isinstance(next(iter(items), None), kinds)


def _numbers(name: str, given: Any, omit: bool) -> Any:
    """A float64 or complex128 copy, with NaN for what is missing. A value at fault is named."""
    if type(given) is np.ndarray and given.dtype.kind == "f" and np.isfinite(given).all():
        return np.array(given, np.float64, order="C", ndmin=1)
    _checks.without_unit(name, given)
    plain, masked = given, np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else None
    if hasattr(given, "iloc"):
        plain = given.to_numpy()
        if plain.dtype.kind == "O":
            plain = np.where(given.isna().to_numpy(), np.nan, plain)
    try:
        array = np.atleast_1d(np.asarray(plain))
    except ValueError:
        array = _checks.numbers(name, plain)  # which names the fault
    if array.dtype.kind == "O":
        array = np.where(np.equal(array, np.array(None)), np.nan, array)
    is_complex = array.dtype.kind == "c" or (
        array.dtype.kind == "O"
        and any(isinstance(item, Complex) and not isinstance(item, Real) for item in array.flat)
    )
    values = np.array(array, np.complex128) if is_complex else _checks.numbers(name, array)
    if masked is not None:
        values[np.atleast_1d(masked)] = np.nan
    if (bad := ~np.isfinite(values) & ~(omit & np.isnan(values))).any():
        index = tuple(np.argwhere(bad)[0])
        place = f"{name}[{', '.join(map(str, index))}]"
        if hasattr(given, "iloc") and (label := given.index.tolist()[index[0]]) != index[0]:
            place += f", labelled {label!r},"
        if masked is not None and np.atleast_1d(masked)[index]:
            raise ValueError(f"{place} is masked: {_OFFER}")
        mend = _OFFER if np.isnan(values[index]) else "mend it, or leave it out"
        raise ValueError(f"{place} is {values[index]}, but it must be finite: {mend}")
    return values


def predictors(xdata: Any, omit: bool) -> Any:
    """``xdata`` as an array if it is a list, column or array of numbers; else as it is."""
    if type(xdata) is np.ndarray and xdata.dtype.kind == "f":
        return _numbers("xdata", xdata, omit)
    _checks.without_unit("xdata", xdata)
    if hasattr(xdata, "columns") and hasattr(xdata, "iloc"):
        # A data frame stays one, since the model may use its names.
        decimal = [
            name
            for name, column in xdata.items()
            if column.dtype == object and any(isinstance(item, Decimal) for item in column)
        ]
        return xdata.astype(dict.fromkeys(decimal, float)) if decimal else xdata
    if holds_dates(xdata):
        if not omit and (absent := _absent(xdata)) is not None and absent.any():
            raise ValueError(f"xdata[{absent.argmax()}] is NaT, which is no date: {_OFFER}")
        return xdata
    if not isinstance(xdata, list | tuple | np.ndarray) and not hasattr(xdata, "iloc"):
        return xdata
    if hasattr(xdata, "cat"):
        return xdata
    for part in xdata[:10] if isinstance(xdata, list | tuple) else ():
        _checks.without_unit("xdata", part)
    try:
        return _numbers("xdata", xdata, omit)
    except TypeError:
        return xdata


def _absent(x: Any) -> Mask | None:
    """Where ``x`` has no value, if that can be told."""
    if hasattr(x, "isna"):
        return np.asarray(x.isna())
    return np.isnan(x) if isinstance(x, np.ndarray) and x.dtype.kind in "fcmM" else None


def _axis_of_data(x: Any, y: Any) -> int | None:
    """The axis of ``x`` that has an entry for each along the last of ``y``."""
    if not (isinstance(x, np.ndarray) or hasattr(x, "isna")) or not x.ndim:
        return None
    axes = (0,) if hasattr(x, "columns") else (x.ndim - 1, 0)
    return next((axis for axis in axes if x.shape[axis] == y.shape[-1]), None)


def _holes(x: Any, y: Any, axis: int | None) -> Mask:
    """The data for which some predictor is missing."""
    if (absent := _absent(x)) is None or not absent.any():
        return np.zeros(y.shape, bool)
    if absent.shape[-y.ndim :] == y.shape and not hasattr(x, "columns"):
        return np.asarray(absent.reshape(-1, *y.shape).any(axis=0))
    if axis is None:
        raise ValueError(
            f"xdata has missing values, but its shape {x.shape} does not tell which of ydata "
            f"{y.shape} they belong to: leave them out yourself"
        )
    rows = np.moveaxis(absent, axis, -1).reshape(-1, y.shape[-1]).any(axis=0)
    return np.broadcast_to(rows, y.shape).copy()
