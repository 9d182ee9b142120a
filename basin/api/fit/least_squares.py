"""The front door for least squares."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin.api.fit.arguments import fit_variables, omits_nan
from basin.api.fit.methods import FitRequest, method_name
from basin.api.fit.origin import Origin
from basin.api.fit.starts import local_setup, multistart_setup
from basin.api.objective import residual_problem
from basin.api.run import RunOptions, run, seed_of_run
from basin.evaluation.choice import EvaluationSettings
from basin.framework.fit_report import Fit
from basin.framework.result import Result
from basin.observers.callback import Progress


def least_squares(
    residual: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    method: str | None = None,
    args: Any = (),
    bounds: Any = None,
    starts: int | None = None,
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
    batch_size: int | str | None = None,
    on_error: str = "raise",
    eval_timeout: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **tolerances: float,
) -> Result:
    """Find the parameters for which the sum of the squared residuals is least.

    The arguments from ``seed`` to ``checkpoint`` are those of :func:`minimize`. A vectorised
    ``residual`` returns a row for each point.

    Args:
        residual: ``residual(x, *args)`` returns the residuals, as many at every call. A NaN or
            an infinity among them rejects the point.
        x0: Where to start. A dict of :class:`Parameter`, starts and pairs of bounds names the
            parameters. ``residual`` and ``jac`` then get a dict in place of ``x``. It may be left
            out if there are ``bounds`` for each parameter.
        jac: The Jacobian as a function, dense or sparse; True if ``residual`` returns residuals
            and Jacobian together; or a scheme of :class:`FiniteDiff`, by default ``"auto"``.
        method: ``"lm"`` (the default), ``"trf"`` (the default with bounds), ``"gauss-newton"``, or
            ``"dfo"``, which interpolates the residuals and bears noise. Without ``jac``, the
            default turns to that when it meets noise.
        args: Further arguments of ``residual`` and ``jac``.
        bounds: ``(lower, upper)``, each a number or one per parameter, or a
            ``scipy.optimize.Bounds``. No function is ever called outside them. A step stops short
            of a bound, where models are often singular, until it is within 1e-8 of the parameter's
            size. Then it lands on the bound exactly.
        starts: How many local fits to run side by side, in search of the best of many minima.
            They start all over the bounds, or around ``x0`` where there are none, and one starts
            at ``x0``. They share the budgets, and ``result.minima`` lists their distinct ends.
        fixed: The parameters that keep their starting values, as indices, names or a mask.
        names: The parameters' names, for ``fixed`` and the report.
        loss: ``"linear"`` for plain squares, or one that gives outliers less weight:
            ``"soft_l1"``, ``"huber"``, ``"cauchy"`` or ``"arctan"``.
        f_scale: The size of residual at which a robust loss begins to take effect.
        absolute_sigma: Whether the residuals are known to have variance 1. Otherwise their
            variance is estimated from their scatter, and the covariance scaled by it.
        nan_policy: ``"omit"`` leaves out the residuals that are NaN or masked at ``x0``, as those
            of missing data are. With ``"raise"``, such a start ends the fit and is named. It is
            an error if an omitted residual has a value later, or if ``jac_sparsity`` is given.
        jac_sparsity: A matrix that is not zero where the Jacobian may not be. Differences then
            take few evaluations, and the Jacobian is sparse. ``"dfo"`` refuses this, and a function
            as ``jac``.
        precision: The relative error of the residuals, if it is more than rounding. Left out, it
            is measured once no step helps.
        **tolerances: ``tol_fun``, ``tol_x`` and ``tol_grad`` of :class:`LevenbergMarquardt`, which
            ``"trf"`` and ``"dfo"`` take too, or ``tol_grad`` of :class:`GaussNewton`. Without
            ``max_iter``, ``"dfo"`` stops after 20,000 iterations.

    Returns:
        The best point evaluated, with ``residuals``, ``jac``, ``covariance``, ``stderr``, ``rank``
        and a ``report()``. ``fun`` is half the sum of squares, or of the robust loss.

    .. rubric:: Losses

    The cost is ½ Σ s² ρ((r / s)²), where s is ``f_scale``. With a robust loss, the standard errors
    are Huber's asymptotic ones for M-estimators.

    ============= ============================ ===============================
    ``loss``      ρ(z)                         an outlier's pull
    ============= ============================ ===============================
    ``"linear"``  z                            grows without limit
    ``"soft_l1"`` 2 (√(1 + z) − 1)             levels off smoothly
    ``"huber"``   z up to 1, then 2 √z − 1     is constant beyond ``f_scale``
    ``"cauchy"``  ln(1 + z)                    fades; needs a fair start
    ``"arctan"``  arctan z                     fades fast; needs a good start
    ============= ============================ ===============================

    .. rubric:: Standard errors

    The covariance is s² (JᵀJ)⁻¹, where s² = ‖r‖² / (m − rank) for m residuals, or 1 with
    ``absolute_sigma``. A fixed parameter has a ``stderr`` and covariances of 0. One that the data
    cannot tell from a mix of others has a ``stderr`` of ``inf`` and covariances of NaN. So have all
    parameters if s² is to be estimated and m equals the rank.

    ``rank`` leaves out fixed parameters. It counts the singular values that stand above the
    Jacobian's own error or measured noise, with its columns scaled to norm 1. So an exact Jacobian
    resolves fainter directions than differences do.

    If a budget or an error ends the run before the Jacobian at ``x`` is known, then ``jac``,
    ``covariance``, ``stderr`` and ``rank`` are None. The last three are also None for a sparse fit
    of more than 1,000 parameters.

    .. rubric:: Where the starts lie

    With ``starts=k``, a parameter with both bounds starts once in each of k equal slices of its
    range, or of its logarithm on a log scale. One with an open side starts up to five times its
    guess's size from the guess, and mostly within one; on a log scale, within a factor of 10. A
    start at which the model is rejected is replaced.
    """
    variables = fit_variables("x0", x0, bounds, names, fixed)
    start, box = variables.x0, variables.box
    name = method_name(method, variables.search_box, tolerances, _ARGUMENTS)
    if seed is not None:
        _checks.whole_number("seed", seed)
    vectorized = _checks.flag("vectorized", vectorized)
    problem: Any = residual_problem(residual, jac, args, vectorized, variables)
    problem._omits_nan = omit = omits_nan(nan_policy)
    request = FitRequest(
        method=name,
        is_default=method is None,
        problem=problem,
        jac=jac,
        jac_sparsity=jac_sparsity,
        precision=precision,
        loss=loss,
        f_scale=f_scale,
        absolute_sigma=absolute_sigma,
        tolerances=tolerances,
        limits_iterations=max_iter is not None,
    )
    setup = local_setup(request, variables)
    solver: Any = setup.solver
    many: dict[str, Any] = {}
    if starts is not None:
        many = {"starts": _count_of_starts(starts, start.size), "guess": variables.is_guess}
        many["seed"] = seed_of_run(seed, checkpoint)
        setup = multistart_setup(request, variables, many["starts"], many["seed"])
    options = RunOptions(
        max_evals=max_evals,
        max_iter=max_iter,
        max_time=max_time,
        target=target,
        n_jobs=n_jobs,
        backend=backend,
        batch_size=batch_size,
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
        method = losses | probing | tolerances | many
        return variables.identity() | functions | {"bounds": box} | method

    fit = Fit(variables.space.names, box, solver.loss.name, solver.absolute_sigma)
    settings = EvaluationSettings(n_jobs, backend, on_error, eval_timeout)
    fit._origin = Origin(request, variables, settings, args if isinstance(args, tuple) else (args,))
    try:
        result = run(setup, options, identity)
    except BaseException as error:
        if (partial := getattr(error, "basin_result", None)) is not None:
            partial.fit = fit
        raise
    result.fit = fit
    return result


def _count_of_starts(starts: Any, n: int) -> int:
    count = _checks.whole_number("starts", starts, minimum=1)
    # Each has two states, of some kilobytes at the least.
    _checks.fits_in_memory(f"starts={count}", count * (2000 + 4 * n), "ask for fewer")
    return count


_ARGUMENTS = tuple(least_squares.__kwdefaults__ or ())
