"""What a fit's result keeps about the fit, and its report."""

import math
import pickle
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.framework.text import inert

if TYPE_CHECKING:
    from basin.framework.result import Result

_MOST_ROWS = 60
_MOST_MINIMA, _MOST_COLUMNS = 8, 8
_STRONG_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class Minimum(Record):
    """One of the distinct ends of a fit with ``starts``.

    Attributes:
        x: The best point that its starts reached.
        params: The same as a dict, if the parameters have names.
        fun: The cost there.
        count: How many starts led there.
        success: Whether a fit converged there. One that was dropped, as plainly worse than the
            best or at the end of a budget, may have stopped short of a minimum.
        message: How that fit ended.
        starts: Those starts, as rows.
        nfev: The evaluations that they took.
    """

    x: Vector
    params: dict[str, Any] | None
    fun: float
    count: int
    success: bool
    message: str
    starts: Matrix = field(repr=False)
    nfev: int = 0


@dataclass(eq=False)
class Fit:
    """What was fitted. ``model`` and the fields after it are set by :func:`basin.curve_fit` alone.

    Attributes:
        names: The parameters' names, if they have any.
        bounds: Their bounds, as ``lower`` and ``upper``, or None.
        loss: The name of the loss.
        absolute_sigma: Whether the errors take the residuals to have unit variance.
        model: The model. A pickle leaves it out if it cannot be pickled, as a lambda cannot.
        xdata, ydata: The data, without the omitted. Those that could not be taken out are NaN.
        sigma: The standard deviation of each of ``ydata``, or None.
        fitted: The model's values at ``xdata`` for the result's ``x``.
    """

    names: tuple[str, ...] | None = None
    bounds: Box | None = None
    loss: str = "linear"
    absolute_sigma: bool = False
    model: Callable[..., Any] | None = None
    xdata: Any = None
    ydata: Vector | None = None
    sigma: Vector | None = None
    fitted: Vector | None = None

    # The call, for confidence intervals. In a pickle it is a pickle of its own, which is opened
    # only when needed, so that a program without the user's functions can still read the result.
    _origin = cast(Any, None)

    def __getstate__(self) -> dict[str, Any]:
        if _is_pickling.get():  # the function leads back to its own result
            return self.__dict__ | dict.fromkeys(("model", "xdata", "_origin"))
        origin = self._origin if isinstance(self._origin, bytes | None) else _pickled(self._origin)
        portable = {name: _if_portable(vars(self)[name]) for name in ("model", "xdata")}
        return self.__dict__ | portable | {"_origin": origin}


_is_pickling = ContextVar("is_pickling", default=False)


def _pickled(value: Any) -> bytes | None:
    token = _is_pickling.set(True)
    try:
        return pickle.dumps(value)
    except Exception:  # pickling runs the object's own code, which may raise anything
        return None
    finally:
        _is_pickling.reset(token)


def _if_portable(value: Any) -> Any:
    """``value``, or None if another program could not read it from a pickle."""
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return value
    pickled = _pickled(value)
    return None if pickled is None or b"__main__" in pickled else value


def report(result: "Result") -> str:
    """The text of :meth:`Result.report`."""
    if result.residuals is None:
        raise TypeError("only the result of a fit has a report: print this one instead")
    fit, n = result.fit or Fit(tuple(result.params or ()) or None), result.x.size
    # Control characters in a name must not reach the terminal.
    names = [
        f"x[{j}]" if fit.names is None else repr(fit.names[j])[1:-1]
        for j in range(min(n, _MOST_ROWS))
    ]
    lines = [f"{'Converged' if result.success else 'Not converged'}: {inert(result.message)}", ""]
    lines += text_table(
        [("parameter", "value", "std. error", "", ""), *parameter_rows(result, fit, names)]
    )
    if n > len(names):
        lines.append(f"and {n - len(names):,} more")
    lines += ["", *text_table(list(figure_rows(result, fit)))]
    if result.covariance is not None and (pairs := _correlations(result.covariance, names)):
        lines += ["", "Strong correlations", *text_table(pairs)]
    if result.minima:
        lines += ["", *_minima(result.minima, names)]
    return "\n".join(lines)


def parameter_rows(result: "Result", fit: Fit, names: list[str]) -> Iterator[tuple[str, ...]]:
    box, fixed = fit.bounds, getattr(result.state, "fixed", None)
    free = result.x.size - (0 if fixed is None else fixed.sum())
    for j, name in enumerate(names):
        value = result.x.item(j)
        error = math.nan if result.stderr is None else result.stderr.item(j)
        notes = []
        if fixed is not None and fixed[j]:
            notes, error = ["fixed"], math.nan
        elif box is not None and value in (box.lower[j], box.upper[j]):
            notes = [f"at its {'lower' if value == box.lower[j] else 'upper'} bound"]
        if error == math.inf:
            notes.append("no scatter to judge by" if result.rank == free else "not identifiable")
        digits = 8
        if value and 0 < error < math.inf:  # enough to show the error's first two digits
            digits = min(16, max(digits, 3 + int(math.log10(abs(value)) - math.log10(error))))
        share = f"({error / abs(value):.2%})" if error < 100 * abs(value) else ""
        shown = "" if math.isnan(error) else f"{error:.4g}"
        yield name, f"{value:.{digits}g}", shown, share, ", ".join(notes)


def figure_rows(result: "Result", fit: Fit) -> Iterator[tuple[str, str]]:
    residuals = result.residuals
    assert residuals is not None
    squares = float(np.vdot(residuals, residuals))
    yield "residuals", f"{residuals.size:,}"
    if (kept := getattr(getattr(result.state, "evaluation_log", None), "kept", None)) is not None:
        yield "left out as NaN", f"{kept.size - residuals.size:,}"
    yield "sum of squares", f"{squares:.8g}"
    if fit.loss != "linear":
        yield f"cost ({fit.loss})", f"{result.fun:.8g}"
    if result.rank is not None:
        freedom = residuals.size - result.rank
        yield "rank", str(result.rank)
        yield "degrees of freedom", f"{freedom:,}"
        if freedom and (fit.absolute_sigma or fit.sigma is not None):
            yield "reduced chi-square", f"{squares / freedom:.6g}"
        elif freedom:
            yield "residual std. dev.", f"{math.sqrt(squares / freedom):.6g}"
        yield "errors from", "sigma as given" if fit.absolute_sigma else "the scatter"
    yield "iterations", f"{result.nit:,}"
    yield "evaluations", f"{result.nfev:,}"
    if result.njev:
        yield "Jacobians", f"{result.njev:,}"


def _correlations(covariance: Matrix, names: list[str]) -> list[tuple[str, ...]]:
    shown = covariance[: len(names), : len(names)]
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(shown))
        correlation = shown / errors / errors[:, np.newaxis]
    pairs = np.argwhere(np.triu(np.abs(correlation) >= _STRONG_CORRELATION, 1)).tolist()
    pairs.sort(key=lambda pair: -abs(correlation[tuple(pair)]))
    return [(f"{names[i]}, {names[j]}", f"{correlation[i, j]:+.4f}") for i, j in pairs[:10]]


def minima_rows(minima: list[Minimum], names: list[str]) -> list[tuple[str, ...]]:
    """A head, and a row for each of the best minima."""
    names = names[:_MOST_COLUMNS]
    rows = [("cost", "starts", *names, "")]
    for each in minima[:_MOST_MINIMA]:
        values = [f"{value:.5g}" for value in each.x[: len(names)].tolist()]
        note = "" if each.success else "not converged"
        rows.append((f"{each.fun:.8g}", str(each.count), *values, note))
    return rows


def _minima(minima: list[Minimum], names: list[str]) -> list[str]:
    rows = minima_rows(minima, names)
    lines = [
        f"Ends of {sum(each.count for each in minima)} starts",
        *text_table(rows, len(rows[0]) - 1),
    ]
    if len(minima) > _MOST_MINIMA:
        lines.append(f"and {len(minima) - _MOST_MINIMA:,} more")
    return lines


def text_table(rows: list[Any], notes: int = 4) -> list[str]:
    """Lines with the first column and the ``notes`` flush left, and the numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if k in (0, notes) else str.rjust for k in range(len(widths))]
    return [
        "  ".join(pads[k](cell, widths[k]) for k, cell in enumerate(row)).rstrip() for row in rows
    ]
