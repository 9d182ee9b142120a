"""The front door for fitting a model to data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin.api.fit.arguments import box_from_sides, count_in_bounds, default_start, omits_nan
from basin.api.fit.data import Curve, Errors
from basin.api.fit.irregular import IrregularCurve, NamedIrregularCurve
from basin.api.fit.keywords import NamedCurve, WithKeywords
from basin.api.fit.least_squares import least_squares
from basin.api.fit.observations import holds_dates, observations
from basin.api.variables import named_variables, read_start
from basin.framework.result import Result

_NAMES: WeakKeyDictionary[Any, dict[Any, list[str] | None]] = WeakKeyDictionary()


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    jac: Callable[..., Any] | bool | str | None = None,
    **options: Any,
) -> Result:
    """Fit ``model(xdata, *parameters)`` to ``ydata`` by least squares.

    Args:
        model: Returns an array in the shape of ``ydata``. Its arguments name the parameters.
        xdata: Numbers in a list, array or pandas column reach the model as a float64 array.
            Anything else, such as a data frame or dates, reaches it as it is.
        ydata: The measurements. Complex ones are fitted by their real and imaginary parts.
        p0: The parameters to start from. Those of a dict, as in :func:`least_squares`, reach
            ``model`` and ``jac`` as keywords. Left out, they are ones, as many as the model names
            or there are bounds for, moved inside the bounds if need be. With ``starts``, the bounds
            alone will do.
        sigma: The errors of ``ydata``: one standard deviation for all, one each, or their
            covariance matrix. Weights w correspond to ``sigma = w ** -0.5``.
        absolute_sigma: Whether ``sigma`` is the errors' true size. Otherwise only its proportions
            count, and the size is estimated from the scatter about the curve.
        nan_policy: ``"omit"`` leaves out each datum whose ``xdata``, ``ydata`` or ``sigma`` is NaN,
            None or masked. ``"raise"`` refuses it, with its index. An infinity is always refused.
        jac: ``jac(xdata, *parameters)`` returns the model's derivatives, a column for each
            parameter. True if ``model`` returns values and derivatives together.
        **options: Any of :func:`least_squares`, such as ``bounds``, ``starts``, ``fixed``,
            ``loss``, ``n_jobs`` and ``checkpoint``. With ``vectorized``, each parameter is a
            column of values, and the model returns a row for each.

    Returns:
        The result of :func:`least_squares` for the residuals ``(model - ydata) / sigma``. The
        data and the fitted values are in its ``fit``.

    .. rubric:: Kinds of data

    ``xdata`` and ``ydata`` may hold any numbers, ``Decimal`` included, and ``ydata`` may have any
    shape. A quantity with a unit, such as astropy's, is refused, both as data and from the model.
    Convert it to plain numbers, in units that agree.

    With complex ``ydata`` the parameters are still real, and ``residuals`` holds the real parts
    and then the imaginary parts. A real ``sigma`` applies to both, and a complex one gives each
    part its own.

    .. rubric:: Missing data

    With ``nan_policy="omit"``, one-dimensional ``ydata``, and an array or column as ``xdata``, the
    model and the result's ``fit`` get the remaining rows. With any other shape, the model gets all
    of ``xdata``, and the ``ydata`` and ``fitted`` of ``fit`` are NaN at the gaps.

    If ``xdata`` is a data frame, a NaN counts only in a column that the model uses, under either
    policy.
    """
    _checks.function("model", model)
    args = options.get("args", ())
    extra = len(args) if isinstance(args, tuple) else 1
    bounds, is_guess, only_bounds = options.get("bounds"), p0 is not None, False
    if p0 is None:
        p0 = default_start(_count_of_parameters(model, extra, bounds), bounds)
    if isinstance(p0, Mapping):
        space = named_variables("p0", p0, bounds=bounds).space
    else:
        p0 = read_start("p0", p0)
        box = box_from_sides(bounds, p0, "p0")
        # Ones are no guess of the user's, and do not become one of many starts in a box.
        if not is_guess and box is not None and options.get("starts") is not None:
            options["bounds"], only_bounds = (box.lower, box.upper), True
    x, y, deviations, gaps = observations(xdata, ydata, sigma, omits_nan(nan_policy))
    data: tuple[Any, ...] = x, y, Errors.of(deviations, y)
    plain: type[Curve] = Curve
    named: type[Curve] = NamedCurve
    if y.dtype.kind == "c" or gaps is not None:
        data, plain, named = (*data, gaps), IrregularCurve, NamedIrregularCurve
        options["nan_policy"] = "raise" if gaps is None else "omit"
    if isinstance(jac, str) and jac.lower() in ("cs", "complex") and y.dtype.kind == "c":
        raise ValueError(f"jac={jac!r} needs real data: leave it out, or choose 'central'")
    if isinstance(p0, Mapping):
        call = space, extra, y.shape
        named_jac = WithKeywords.of("jac", jac, *call) if callable(jac) else jac
        curve: Curve = named(WithKeywords.of("model", model, *call), named_jac, *data)
    else:
        curve, names = plain(model, jac, *data), _names_of(model, p0.size, extra)
        if options.get("names") is None:
            options["names"] = names
    residual: Callable[..., Any] = curve.residual
    if jac is True:
        residual = curve.residual_and_jacobian
    elif _checks.flag("vectorized", options.get("vectorized", False)):
        residual = curve.residual_batch
    jac = curve.jacobian if callable(jac) else jac
    x0 = None if only_bounds else p0
    try:
        result = least_squares(residual, x0, jac=jac, absolute_sigma=absolute_sigma, **options)
    except BaseException as error:
        _describe(partial := getattr(error, "basin_result", None), curve, model)
        at_once = partial is not None and partial.nfev <= 1
        if at_once and isinstance(error, TypeError | AttributeError) and holds_dates(x):
            raise TypeError(
                f"xdata holds dates or durations, and the model failed on them ({error}): convert "
                'them to numbers, as in (xdata - xdata[0]) / np.timedelta64(1, "D")'
            ) from error
        raise
    _describe(result, curve, model)
    return result


def _count_of_parameters(model: Callable[..., Any], extra: int, bounds: Any) -> int:
    """How many the model names beside ``xdata`` and ``extra`` arguments, or else have bounds."""
    try:
        kinds = [each.kind for each in inspect.signature(model).parameters.values()]
    except (TypeError, ValueError):  # a compiled function need not have a signature
        kinds = []
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1 - extra
    if count >= 1 and inspect.Parameter.VAR_POSITIONAL not in kinds:
        return count
    if (bounded := count_in_bounds(bounds)) is None:
        raise TypeError(
            "p0 is needed, as the model's signature does not tell how many parameters it has"
        )
    return bounded


def _names_of(model: Callable[..., Any], n: int, extra: int) -> list[str] | None:
    """Those in the signature, which takes a tenth of a small fit to read, and so is kept."""
    if not inspect.isfunction(model):
        return _names_in_signature(model, n, extra)
    known, key = _NAMES.setdefault(model, {}), (n, extra, model.__code__)
    if key not in known:
        known[key] = _names_in_signature(model, n, extra)
    return known[key]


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
    fit._origin.curve = curve
    if errors.deviations is not None:
        fit.sigma = _as_data(errors.deviations, ydata)
    if result.residuals is None:
        return
    count, kept = ydata.size * (1 + (ydata.dtype.kind == "c")), result.state.evaluation_log.kept
    if result.residuals.size == (count if kept is None else kept.sum()):
        residuals = np.full(count, np.nan)
        residuals[... if kept is None else kept] = result.residuals
        fit.fitted = ydata + _as_data(errors.colour(residuals), ydata)


def _as_data(values: Any, ydata: Any) -> Any:
    """A value for each residual, in the shape of ``ydata``, and complex if that is."""
    if ydata.dtype.kind == "c":
        values = values[: ydata.size] + 1j * values[ydata.size :]
    return values.reshape(ydata.shape)
