"""One fit by basin under SciPy's options, which ``least_squares`` and ``curve_fit`` share."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

import basin
from basin._typing import Matrix, Vector
from basin.api.fit.arguments import fit_variables
from basin.api.fit.methods import FitRequest, method_name, setup_of
from basin.api.objective import residual_problem
from basin.api.run import RunOptions, run
from basin.api.scipy_habits import by_scipys_convention, intermediate_result, scipy_result
from basin.compat.scipy._conventions import MESSAGES, as_matrix, on_workers, read_limit, scheme_of
from basin.compat.scipy._fit_options import FitOptions
from basin.compat.scipy._loss import gradient_and_jacobian, read_loss
from basin.evaluation.values import is_sparse
from basin.framework.problem.budget import BudgetSpentError, out_of_evaluations
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.space.box import Box
from basin.framework.termination import TerminationReason
from basin.observers.callback import Progress

_STATUS = {
    TerminationReason.USER_STOP: -2,
    TerminationReason.MAX_ITER: 0,
    TerminationReason.MAX_COST_EVALS: 0,
    TerminationReason.COST_TOLERANCE: 2,
    TerminationReason.PARAM_TOLERANCE: 3,
}


def fit(
    residual: Callable[[Vector], Any], jac: Any, x0: Vector, options: FitOptions
) -> tuple[Any, Result]:
    """SciPy's result, and basin's, whose covariance takes the residuals to have variance 1."""
    box = options.check(x0.size)
    try:
        box.require_inside("the start", x0)
    except ValueError as error:
        raise ValueError(f"Initial guess is outside of provided bounds: {error}") from None
    loss = read_loss(options.loss, options.f_scale)
    if callable(jac):
        takes_sparse = not options.needs_dense_jacobian
        jac = _Jacobian(jac, takes_sparse, takes_sparse and not options.scales_by_jacobian)
        options.jac_sparsity = None
    else:
        jac = scheme_of("jac", jac)
    result = _run(residual, jac, x0, box, loss, options)
    if result.reason is TerminationReason.NO_FINITE_VALUE:
        raise ValueError(f"Residuals are not finite in the initial point: {result.message}")

    assert result.residuals is not None and result.reason is not None
    log, status = (
        result.state.evaluation_log,
        _STATUS.get(result.reason, 1 if result.success else -1),
    )
    answer = scipy_result(
        x=result.x,
        cost=result.fun,
        fun=result.residuals,
        active_mask=(result.x == box.upper).astype(int) - (result.x == box.lower),
        nfev=_without_probes(log),
        njev=result.njev + log.differences.derivatives,
        status=status,
        message=MESSAGES.get(result.reason, result.message),
        success=result.success,
    )
    jacobian = result.jac
    if jacobian is None and options.max_calls is None:  # the run has ended just before it
        jacobian = _jacobian_at(result.x, residual, jac, box, options.jac_sparsity)
        answer.njev += 1
    if jacobian is not None:
        answer.grad, answer.jac = gradient_and_jacobian(loss, result.residuals, jacobian)
        answer.optimality = _optimality(result.x, answer.grad, box, options.method)
    if options.method == "lm" and not callable(jac):
        answer.njev = None
    if options.verbose:
        print(f"{answer.message}\nFunction evaluations {answer.nfev}, cost {answer.cost:.4e}")
    return answer, result


def _run(residual: Any, jac: Any, x0: Vector, box: Box, loss: Any, options: FitOptions) -> Result:
    """What :func:`basin.least_squares` does, but on a problem with SciPy's kind of budget."""
    variables = fit_variables("x0", x0, (box.lower, box.upper), None, None)
    function, n_jobs, vectorized = on_workers(residual, options.workers, options.n_jobs)
    problem = residual_problem(function, jac, (), vectorized, variables)
    problem._omits_nan = False
    request = FitRequest(
        method=method_name(None, variables.box, {}, ()),
        is_default=True,
        problem=problem,
        jac=jac,
        jac_sparsity=options.jac_sparsity,
        precision=None,
        loss=loss,
        f_scale=1.0,
        absolute_sigma=True,
        tolerances=options.tolerances(),
        limits_iterations=False,
    )
    setup = setup_of(request, x0)
    limited = _LimitedProblem(setup.problem, read_limit("max_nfev", options.max_nfev, 1))
    run_options = RunOptions(
        max_evals=read_limit("maxfev", options.max_calls, 1),
        n_jobs=n_jobs,
        callback=_after_each_step(options),
        checkpoint=options.checkpoint,
    )
    identity = {"method": request.method, "residual": residual, "jac": jac, "x0": x0, "bounds": box}
    identity |= {
        "loss": loss.name,
        "f_scale": options.f_scale,
        "jac_sparsity": options.jac_sparsity,
    }
    return run(setup._replace(problem=limited), run_options, lambda: identity)


def _without_probes(log: EvaluationLog) -> int:
    return log.counts.nfev - log.differences.jacobian_probes


class _LimitedProblem(Problem):
    """Keeps to SciPy's ``max_nfev``, for which the probes of a Jacobian do not count."""

    def __init__(self, definition: Any, limit: float) -> None:
        super().__init__(definition)
        self._limit, self._is_differencing = limit, False

    def residual(self, x: Vector) -> Vector:
        self._allow(1)
        return super().residual(x)

    def residual_batch(self, points: Matrix) -> list[Vector]:
        self._allow(len(points))
        return super().residual_batch(points)

    def jacobian(self, x: Vector, residual: Vector | None = None) -> Any:
        self._is_differencing = True
        try:
            return super().jacobian(x, residual)
        finally:
            self._is_differencing = False

    def _allow(self, count: int) -> None:
        if not self._is_differencing and _without_probes(self.log) + count > self._limit:
            raise BudgetSpentError(out_of_evaluations(self._limit))


@dataclass(frozen=True)
class _Jacobian:
    """The caller's ``jac``, refused where SciPy refuses the kind of matrix that it returns."""

    function: Callable[[Vector], Any]
    takes_sparse: bool
    takes_operators: bool

    def __call__(self, x: Vector) -> Any:
        returned = self.function(x)
        if not self.takes_sparse and is_sparse(returned):
            raise ValueError("a sparse Jacobian needs method 'trf' or 'dogbox', with 'lsmr'")
        if not self.takes_operators and hasattr(returned, "matvec"):
            raise ValueError(
                "a LinearOperator as the Jacobian needs method 'trf' or 'dogbox', with 'lsmr' "
                "and without x_scale='jac'"
            )
        return as_matrix(returned)


def _after_each_step(options: FitOptions) -> Callable[[Progress], None] | None:
    report = options.callback and by_scipys_convention(options.callback, _intermediate_result)

    def print_and_report(now: Progress) -> None:
        print(f"iteration {now.nit}: cost {now.fun:.4e}")
        if report is not None:
            report(now)

    return print_and_report if options.verbose == 2 else report


def _intermediate_result(now: Progress) -> Any:
    residual = (now.state.left_behind or (now.state.residual,))[0]  # that of the best point
    nfev = _without_probes(now.state.evaluation_log)
    return intermediate_result(now, cost=now.fun, fun=residual.copy(), nfev=nfev)


def _jacobian_at(x: Vector, residual: Any, jac: Any, box: Box, sparsity: Any) -> Any:
    problem = SimpleNamespace(residual=residual, lower=box.lower, upper=box.upper)
    if callable(jac):
        problem.jacobian, jac = jac, "auto"
    return basin.FiniteDiff(problem, jac, sparsity=sparsity).jacobian(x)


def _optimality(x: Vector, gradient: Vector, box: Box, method: str) -> float:
    """The gradient's largest component, as each of SciPy's methods allows for the bounds."""
    room = np.where(gradient < 0, box.upper - x, x - box.lower)
    scales = np.where(np.isfinite(room), room, 1.0) if method == "trf" else room > 0
    return float(np.abs(gradient * scales).max())
