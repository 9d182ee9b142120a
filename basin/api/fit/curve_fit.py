"""The front door for fitting a model to data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin.api.fit.arguments import box_from_sides
from basin.api.fit.data import Curve, Errors, finite_data, predictors
from basin.api.fit.keywords import NamedCurve, WithKeywords
from basin.api.fit.least_squares import least_squares
from basin.api.variables import named_variables, read_start
from basin.framework.result import Result


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, Any],
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    jac: Callable[..., Any] | bool | str | None = None,
    **options: Any,
) -> Result:
    """Fit ``model(xdata, *parameters)`` to ``ydata`` by least squares.

    Args:
        model: Returns an array in the shape of ``ydata``. Its arguments name the parameters.
        xdata: Numbers in a list, array or pandas column reach the model as a float64 array.
            Anything else, such as a data frame, reaches it as it is.
        ydata: The measurements.
        p0: The parameters to start from. Those of a dict, as in :func:`least_squares`, reach
            ``model`` and ``jac`` as keywords.
        sigma: The errors of ``ydata``: one standard deviation for all, one each, or their
            covariance matrix. Weights w correspond to ``sigma = w ** -0.5``.
        absolute_sigma: Whether ``sigma`` is the errors' true size. Otherwise only its proportions
            count, and the size is estimated from the scatter about the curve.
        jac: ``jac(xdata, *parameters)`` returns the model's derivatives, a column for each
            parameter. True if ``model`` returns values and derivatives together.
        **options: Any of :func:`least_squares`, such as ``bounds``, ``fixed``, ``loss``,
            ``n_jobs`` and ``checkpoint``. With ``vectorized``, each parameter is a column of
            values, and the model returns a row for each.

    Returns:
        The result of :func:`least_squares` for the residuals ``(model - ydata) / sigma``. The
        data and the fitted values are in its ``fit``.
    """
    _checks.function("model", model)
    if isinstance(p0, Mapping):
        space = named_variables("p0", p0, bounds=options.get("bounds")).space
    else:
        p0 = read_start("p0", p0)
        box_from_sides(options.get("bounds"), p0, "p0")
    measured = finite_data("ydata", ydata)
    if not measured.size:
        raise ValueError("ydata is empty: there is nothing to fit")
    args = options.get("args", ())
    extra = len(args) if isinstance(args, tuple) else 1
    data = predictors(xdata), measured, Errors.of(sigma, measured)
    if isinstance(p0, Mapping):
        call = space, extra, measured.shape
        named_jac = WithKeywords.of("jac", jac, *call) if callable(jac) else jac
        curve: Curve = NamedCurve(WithKeywords.of("model", model, *call), named_jac, *data)
    else:
        curve, names = Curve(model, jac, *data), _names_in_signature(model, p0.size, extra)
        if options.get("names") is None:
            options["names"] = names
    residual: Callable[..., Any] = curve.residual
    if jac is True:
        residual = curve.residual_and_jacobian
    elif _checks.flag("vectorized", options.get("vectorized", False)):
        residual = curve.residual_batch
    jac = curve.jacobian if callable(jac) else jac
    try:
        result = least_squares(residual, p0, jac=jac, absolute_sigma=absolute_sigma, **options)
    except BaseException as error:
        _describe(getattr(error, "basin_result", None), curve, model)
        raise
    _describe(result, curve, model)
    return result


def _names_in_signature(model: Callable[..., Any], n: int, extra: int) -> list[str] | None:
    """The names of the model's ``n`` parameters, which it must be able to take."""
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function need not have one
        return None
    try:
        signature.bind(*range(1 + n + extra))
    except TypeError:
        raise TypeError(
            f"p0 has {n} parameters, but the model takes {signature}: it is called as "
            "model(xdata, *parameters)"
        ) from None
    if hasattr(model, "__wrapped__"):
        signature = inspect.signature(model)
    given = signature.parameters.values()
    names = [each.name for each in given if each.kind <= each.POSITIONAL_OR_KEYWORD][1 : n + 1]
    return names if len(names) == n else None


def _describe(result: Result | None, curve: Curve, model: Callable[..., Any]) -> None:
    if result is None or (fit := result.fit) is None:
        return
    ydata, errors = curve.ydata, curve.errors
    fit.model, fit.xdata, fit.ydata = model, curve.xdata, ydata
    if errors.deviations is not None:
        fit.sigma = errors.deviations.reshape(ydata.shape)
    if result.residuals is not None and result.residuals.size == ydata.size:
        fit.fitted = ydata + errors.colour(result.residuals).reshape(ydata.shape)
