"""SciPy's ``least_squares``."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.compat.scipy._conventions import read_start, warn
from basin.compat.scipy._fit import fit
from basin.compat.scipy._fit_options import FitOptions


@dataclass(frozen=True)
class _WithArguments:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x, *self.args, **self.kwargs)


@dataclass(frozen=True)
class _Residual:
    function: Callable[[Vector], Any]
    fewest: int

    def __call__(self, x: Vector) -> Any:
        values = self.function(x)
        if np.ndim(values) > 1:
            raise ValueError(f"fun must return a vector, not the shape {np.shape(values)}")
        if np.size(values) < self.fewest:
            raise ValueError("method 'lm' needs as many residuals as variables: choose 'trf'")
        return values


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: ArrayLike | str | None = None,
    loss: Callable[..., Any] | str = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """``scipy.optimize.least_squares``, by :func:`basin.least_squares`.

    As in SciPy, the result's ``fun`` holds the residuals and its ``cost`` half their sum of
    squares, and neither ``nfev`` nor ``max_nfev`` counts the probes of a Jacobian. A ``status``
    of -1 is a fit that ended without evidence of a minimum, and its ``message`` says why.

    Args:
        x_scale, diff_step, tr_solver, tr_options: These only tune SciPy's algorithms.
        n_jobs, checkpoint: As in :func:`basin.minimize`.
    """
    start = read_start("x0", x0)
    switched_on = [tol is not None and tol >= np.finfo(float).eps for tol in (ftol, xtol, gtol)]
    if not (all if method == "lm" else any)(switched_on):
        which = "each" if method == "lm" else "one"
        raise ValueError(f"{which} of ftol, xtol and gtol must be above the machine epsilon")
    if method == "lm" and callback is not None:
        warn("Callback function specified, but not supported with `lm` method.", UserWarning)
        callback = None
    options = FitOptions(
        method=method,
        bounds=bounds,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        loss=loss,
        f_scale=f_scale,
        x_scale=x_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
        verbose=verbose,
        callback=callback,
        workers=workers,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
    )
    further = tuple(args), dict(kwargs or {})
    function = _WithArguments(_checks.function("fun", fun), *further)
    residual = _Residual(function, start.size if method == "lm" else 0)
    jacobian = _WithArguments(jac, *further) if callable(jac) else jac
    return fit(residual, jacobian, start, options)[0]
