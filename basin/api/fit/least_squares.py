"""The front door for least squares."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin.api.arguments import refuse_unknown_options
from basin.api.fit.arguments import fit_variables, omits_nan
from basin.api.objective import residual_problem
from basin.api.run import RunOptions, Setup, run
from basin.framework.criteria import Criterion
from basin.framework.differences.finite_diff import FiniteDiff, difference_method
from basin.framework.differences.pattern import SparsePattern
from basin.framework.fit_report import Fit
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.observers.callback import Progress
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.gauss_newton import GaussNewton
from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from basin.solvers.least_squares.trf import Trf

_METHODS: dict[str, Any] = {"lm": LevenbergMarquardt, "trf": Trf, "gauss-newton": GaussNewton}


def least_squares(
    residual: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any],
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    method: str | None = None,
    args: Any = (),
    bounds: Any = None,
    fixed: Any = None,
    names: Sequence[str] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    jac_sparsity: Any = None,
    precision: float | None = None,
    seed: int | None = None,
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    vectorized: bool = False,
    n_jobs: int | None = None,
    backend: str | None = None,
    on_error: str = "raise",
    eval_timeout: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **tolerances: float,
) -> Result:
    """Find the parameters for which the sum of the squared residuals is least.

    The arguments from ``seed`` to ``checkpoint`` are those of :func:`minimize`. No method here
    draws random numbers, and a vectorised ``residual`` returns a row for each point.

    Args:
        residual: ``residual(x, *args)`` returns the residuals, as many at every call. A NaN or
            an infinity among them rejects the point.
        x0: Where to start. A dict of :class:`Parameter`, starts and pairs of bounds names the
            parameters. ``residual`` and ``jac`` then get a dict in place of ``x``.
        jac: The Jacobian as a function, dense or sparse; True if ``residual`` returns residuals
            and Jacobian together; or a scheme of :class:`FiniteDiff`, by default ``"auto"``.
        method: ``"lm"`` (the default), ``"trf"`` (the default with bounds) or ``"gauss-newton"``.
        args: Further arguments of ``residual`` and ``jac``.
        bounds: ``(lower, upper)``, each a number or one per parameter, or a
            ``scipy.optimize.Bounds``. No function is ever called outside them.
        fixed: The parameters that keep their starting values, as indices, names or a mask.
        names: The parameters' names, for ``fixed`` and the report.
        loss: ``"linear"`` for plain squares, or one that gives outliers less weight:
            ``"soft_l1"``, ``"huber"``, ``"cauchy"`` or ``"arctan"``.
        f_scale: The size of residual at which a robust loss begins to take effect.
        absolute_sigma: Whether the residuals are known to have variance 1. Otherwise their
            variance is estimated from their scatter, and the covariance scaled by it.
        nan_policy: ``"omit"`` leaves out the residuals that are NaN or masked at ``x0``, as those
            of missing data are. With ``"raise"``, such a start ends the fit and is named.
        jac_sparsity: A matrix that is not zero where the Jacobian may not be. Differences then
            take few evaluations, and the Jacobian is sparse.
        precision: The relative error of the residuals, if it is more than rounding.
        **tolerances: ``tol_fun``, ``tol_x`` and ``tol_grad`` of :class:`LevenbergMarquardt`, or
            ``tol_grad`` of :class:`GaussNewton`.

    Returns:
        The best point evaluated, with ``residuals``, ``jac``, ``covariance``, ``stderr``, ``rank``
        and a ``report()``. ``fun`` is half the sum of squares, or of the robust loss.
    """
    variables = fit_variables("x0", x0, bounds, names, fixed)
    start, box = variables.x0, variables.box
    name = _method_name(method, variables.search_box)
    known = ("tol_grad",) if name == "gauss-newton" else ("tol_fun", "tol_x", "tol_grad")
    refuse_unknown_options(f"method {name!r}", tolerances, known, _ARGUMENTS)
    solver = _METHODS[name](loss=loss, f_scale=f_scale, absolute_sigma=absolute_sigma, **tolerances)
    if seed is not None:
        _checks.whole_number("seed", seed)
    vectorized = _checks.flag("vectorized", vectorized)
    problem: Any = residual_problem(residual, jac, args, vectorized, variables)
    problem._omits_nan = omit = omits_nan(nan_policy)
    if omit and jac_sparsity is not None:
        raise ValueError(
            "nan_policy='omit' cannot be used with jac_sparsity: leave the missing rows out of "
            "the residuals and the pattern"
        )
    criteria: list[Criterion] = solver.default_criteria() if max_iter is None else []
    scheme = "auto" if jac is None or jac is False else jac
    if isinstance(scheme, str):
        problem = _differenced(problem, scheme, jac_sparsity, precision, start.size)
    elif jac_sparsity is not None or precision is not None:
        unused = "precision" if jac_sparsity is None else "jac_sparsity"
        raise ValueError(f"{unused} is for differences, which jac replaces: leave one of them out")
    options = RunOptions(
        max_evals=max_evals,
        max_iter=max_iter,
        max_time=max_time,
        target=target,
        n_jobs=n_jobs,
        backend=backend,
        on_error=on_error,
        eval_timeout=eval_timeout,
        callback=callback,
        progress=progress,
        history=history,
        checkpoint=checkpoint,
    )

    def identity() -> dict[str, Any]:
        functions = {"method": name, "residual": residual, "jac": jac, "x0": start, "args": args}
        losses = {"loss": solver.loss.name, "f_scale": f_scale, "nan_policy": omit or None}
        probing = {"jac_sparsity": jac_sparsity, "precision": precision}
        return variables.identity() | functions | {"bounds": box} | losses | probing | tolerances

    fit = Fit(variables.space.names, box, solver.loss.name, solver.absolute_sigma)
    state = LeastSquaresState(variables.search_x0)
    state.evaluation_log.space = variables.space
    try:
        result = run(Setup(problem, solver, state, criteria), options, identity)
    except BaseException as error:
        if (partial := getattr(error, "basin_result", None)) is not None:
            partial.fit = fit
        raise
    result.fit = fit
    return result


_ARGUMENTS = tuple(least_squares.__kwdefaults__ or ())


def _method_name(method: Any, box: Box | None) -> str:
    bounded = box is not None and box.has_limits
    if method is None:
        return "trf" if bounded else "lm"
    name = _checks.choice("method", method, _METHODS)
    if bounded and name != "trf":
        raise ValueError(f"method {name!r} cannot use bounds: leave them out, or choose 'trf'")
    return name


def _differenced(problem: Any, scheme: str, sparsity: Any, precision: Any, n: int) -> FiniteDiff:
    pattern = None if sparsity is None else SparsePattern("jac_sparsity", sparsity)
    if pattern is None:
        _checks.fits_in_memory(f"a dense fit of {n} parameters", 8 * n * n, "pass jac_sparsity")
    elif pattern.shape[1] != n:
        raise ValueError(f"jac_sparsity has {pattern.shape[1]} columns, but x0 has {n} parameters")
    method = difference_method("jac", scheme)
    return FiniteDiff(problem, method, precision=precision, sparsity=pattern)
