"""The front door for scalar objectives."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin.api.methods.choice import choose_method
from basin.api.objective import objective_problem
from basin.api.returned_constraints import stored_sizes, with_returned_constraints
from basin.api.run import RunOptions, Setup, run, seed_of_run
from basin.api.variables import Variables, read_variables
from basin.framework.problem.constraints import constraints_of
from basin.framework.result import Result
from basin.observers.callback import Progress


def minimize(
    fun: Any,
    x0: ArrayLike | Mapping[str, Any],
    *,
    method: str | None = None,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | str | None = None,
    sigma: ArrayLike | Mapping[str, float] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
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
    **method_options: Any,
) -> Result:
    """Find the point at which ``fun`` is least.

    Args:
        fun: ``fun(x, *args)`` returns one number for a float64 vector ``x``, which it may keep
            or overwrite. NaN or ``+inf`` rejects the point. To give constraints and other results
            of the same simulation, it returns :class:`Outputs`.
        x0: Where to start. A dict of :class:`Parameter`, starts and pairs of bounds names the
            variables. Every function then gets a dict in place of ``x``.
        method: ``"cma-es"`` without ``jac``; with it ``"lbfgs"``, or ``"sqp"`` if there are
            constraints. Also ``"dfo"``, ``"portfolio"``, ``"differential-evolution"``,
            ``"cma-inject"``, ``"pagmo-cma-es"``, ``"bfgs"``, ``"gradient-descent"``,
            ``"trust-region"``, ``"nelder-mead"``, ``"random-search"``,
            ``"augmented-lagrangian"`` and ``"barrier"``.
        args: Further arguments of ``fun``, ``jac`` and ``hess``.
        jac: The gradient as a function, True if ``fun`` returns value and gradient together,
            or the name of a difference scheme.
        hess: The Hessian as a function, dense or sparse.
        sigma: How far from ``x0`` to look at first: a number, or one per variable. The default
            is a quarter of the width between the bounds, or else half the size of ``x0``.
        bounds: A ``(min, max)`` pair for each variable, with None for an open side, or a
            ``scipy.optimize.Bounds``. No function is ever called outside them.
        constraints: SciPy's ``LinearConstraint``, ``NonlinearConstraint`` or dicts.
        integrality: True for each variable that takes whole numbers only.
        seed: Fixes the run, bit for bit. Left out, one is drawn and put in the result.
        max_evals: The most calls of ``fun``. It is never passed.
        max_iter: The most iterations.
        max_time: Seconds after which no new iteration starts.
        target: Stop at a feasible point whose value is at or below this.
        vectorized: Whether ``fun`` takes an ``(m, n)`` array and returns ``m`` values.
        n_jobs: How many workers evaluate points, as in joblib: -1 is all cores.
        backend: ``"processes"``, ``"threads"`` or the name of any joblib backend.
        batch_size: How many points can be evaluated at a time, or ``"workers"`` for as many as
            there are. The method then spends more evaluations to need fewer rounds. Left out, the
            run is the same for any ``n_jobs``.
        on_error: ``"raise"`` ends the run when ``fun`` fails. ``"reject"`` records the point in
            the result's ``failures`` and goes on.
        eval_timeout: Seconds after which one evaluation has failed.
        callback: Called with a :class:`Progress` after each iteration. It ends the run by
            returning True or raising ``StopIteration``.
        progress: Whether to show how the run is going, on standard error.
        history: Whether to keep an entry for each iteration in the result.
        checkpoint: A file that records the run. The same call resumes from it.
        **method_options: The method's own options, such as ``popsize``.

    Returns:
        The best feasible point evaluated, and why the run ended. If an exception or Ctrl-C ends
        the run, the result so far is on the exception as ``basin_result``.
    """
    variables = read_variables(x0, bounds, integrality, sigma)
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
    return solve(
        fun,
        variables,
        constraints,
        method,
        method_options,
        options,
        seed,
        args,
        vectorized,
        jac,
        hess,
    )


def solve(
    fun: Any,
    variables: Variables,
    constraints: Any,
    method: str | None,
    method_options: dict[str, Any],
    options: RunOptions,
    seed: int | None,
    args: Any,
    vectorized: bool,
    jac: Any = None,
    hess: Any = None,
) -> Result:
    """Choose and run the method, for :func:`minimize` and :func:`search`."""
    checkpoint = options.checkpoint
    limits = constraints_of(constraints, variables.x0.size, variables.space)
    choice = choose_method(
        method, variables, limits, jac, hess, method_options, _ARGUMENTS, checkpoint
    )
    vectorized = _checks.flag("vectorized", vectorized)
    problem = objective_problem(fun, choice.jac, hess, args, vectorized, variables, limits)
    run_seed = seed_of_run(seed, checkpoint)
    if stored_sizes(choice, method, checkpoint):
        choice = with_returned_constraints(choice, method)

    def identity() -> dict[str, Any]:
        return choice.identity(run_seed) | {"fun": fun, "args": args, "constraints": limits}

    def with_constraints() -> Setup:
        nonlocal choice
        choice = with_returned_constraints(choice, method)
        return choice.build(problem, run_seed, options)

    return run(choice.build(problem, run_seed, options), options, identity, with_constraints)


_ARGUMENTS = tuple(minimize.__kwdefaults__ or ())
