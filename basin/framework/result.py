"""What every method returns."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Failure
from basin.framework.fit_report import Fit, Minimum, report
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.result_tables import as_html, brief
from basin.framework.space.view import for_the_user
from basin.framework.state import State
from basin.framework.termination import BUDGETS, Stop, TerminationReason
from basin.framework.text import inert


@dataclass(frozen=True, eq=False)
class Iteration:
    """One entry of a run's history.

    Attributes:
        nit: Iterations completed.
        nfev: Evaluations made.
        x: The best point so far.
        fun: Its value.
        elapsed: Seconds spent.
        details: The solver's own figures, such as CMA-ES's ``"sigma"`` and ``"mean"``.
    """

    nit: int
    nfev: int
    x: Vector
    fun: float
    elapsed: float
    details: dict[str, Any]


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a run.

    Attributes:
        x: The best feasible point evaluated.
        params: The same as a dict, if the parameters have names.
        fun: Its value, without any penalty. For a fit, half the sum of squared residuals.
        info: What the objective returned at ``x`` as the ``info`` of its :class:`Outputs`.
        success: Whether the run converged or reached its target, at a finite, feasible point. For
            :func:`search`, to have spent the budget is enough.
        reason: Why it ended; None if it has not.
        message: The reason in words, with the value and its threshold.
        nit: Iterations completed.
        nfev: Calls of the objective or residuals, difference probes included.
        njev: Calls of the gradient or Jacobian.
        nhev: Calls of the Hessian.
        constraint_violation: The most by which ``x`` breaks a constraint.
        seed: The seed that repeats the run, if the method draws random numbers.
        batch_size: How many points the run meant to be evaluated at a time.
        state: The solver's state, from which an :class:`Executor` can go on.
        history: With ``history=True``, one :class:`Iteration` for each iteration.
        failures: The points that ``on_error="reject"`` rejected, and far probes of the end point
            that met an arithmetic error, each with its cause.
        residuals: Of a fit, at ``x``.
        jac: The Jacobian of a fit, or the gradient where a method has it, at ``x``.
        covariance: Of a fit's parameters.
        stderr: Their standard errors: 0 for a fixed one, ``inf`` for one that is not identifiable.
        rank: The numerical rank of a fit's Jacobian.
        fit: The names and bounds of a fit's parameters; from :func:`curve_fit` also ``model``,
            ``xdata``, ``ydata``, ``sigma`` and the ``fitted`` values.
        minima: Of a fit with ``starts``, the distinct ends, best first. Each has ``x``,
            ``params``, ``fun``, the ``count`` of starts that led there, ``success`` and more.
    """

    x: Vector
    fun: float
    success: bool
    reason: TerminationReason | None
    message: str
    nit: int
    nfev: int
    njev: int = 0
    nhev: int = 0
    constraint_violation: float = 0.0
    seed: int | None = None
    state: Any = None
    history: list[Iteration] | None = None
    failures: list[Failure] = field(default_factory=list)
    residuals: Vector | None = None
    jac: Any = None
    covariance: Matrix | None = None
    stderr: Vector | None = None
    rank: int | None = None
    fit: Fit | None = None
    params: dict[str, Any] | None = None
    batch_size: int = 1
    info: Any = None
    minima: list[Minimum] | None = None

    def report(self) -> str:
        """A fit as text: parameters with their errors, goodness of fit, strong correlations."""
        return report(self)

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "a Result cannot be unpacked: use its fields, as in "
            "popt, pcov = result.x, result.covariance, or import curve_fit from basin.compat.scipy"
        )

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        rows: dict[str, Any] = {
            "message": inert(self.message),
            "success": self.success,
            "reason": self.reason and self.reason.name,
            "fun": self.fun,
            "x": self.x,
            "params": self.params,
            "info": None if self.info is None else brief(self.info),
            "stderr": self.stderr,
            "rank": self.rank,
            "minima": self.minima and len(self.minima),
            "nit": self.nit,
            "nfev": self.nfev,
            "njev": self.njev or None,
            "nhev": self.nhev or None,
            "constraint_violation": self.constraint_violation or None,
            "failures": len(self.failures) or None,
            "seed": self.seed,
            "batch_size": self.batch_size if self.batch_size > 1 else None,
        }
        rows = {name: value for name, value in rows.items() if value is not None}
        width = max(map(len, rows))
        return "\n".join(
            f"{name:>{width}}: {_format(value, indent=width + 2)}" for name, value in rows.items()
        )


def _format(value: Any, indent: int) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, max_line_width=88, threshold=50, prefix=" " * indent)
    return str(value)


_STALLS = (TerminationReason.FLAT_VALUES, TerminationReason.NO_IMPROVEMENT)


def result_of(
    state: State, stop: Stop | None, fields: dict[str, Any], batch_size: int = 1
) -> Result:
    """The result of a run that stands at ``state``, with the solver's own ``fields``."""
    log = state.evaluation_log
    stop = log.space.stop_at(state.best_param, stop)
    result = Result(
        **{
            "x": log.best_point(state.param),
            "fun": math.nan if log.best.x is None else log.best.cost,
            "success": False,
            "reason": stop and stop.reason,
            "message": stop.message if stop else "the run has not ended",
            "nit": state.nit,
            "nfev": log.counts.nfev + log.prepaid,
            "njev": log.counts.njev,
            "nhev": log.counts.hessian,
            "constraint_violation": log.best.violation,
            "seed": state.seed,
            "batch_size": batch_size,
            "state": for_the_user(state),
            "failures": list(log.failures),
            **log.space.in_users_units(fields, state.best_param),
        }
    )
    result.params = log.space.params(result.x)
    if log.infos:
        result.info = copy.deepcopy(log.info_at(result.x, result.fun))
    feasible = log.best.feasible or result.constraint_violation <= FEASIBILITY_TOLERANCE
    converged = stop is not None and stop.reason.is_success
    is_spent = state._succeeds_at_budget and stop is not None and stop.reason in BUDGETS
    result.success = (converged or is_spent) and feasible and math.isfinite(result.fun)
    if stop is not None and not feasible:
        result.message += (
            f"; no feasible point was found, and the least violation is "
            f"{result.constraint_violation:.3g}"
        )
        if converged or stop.reason in _STALLS:
            result.reason = TerminationReason.INFEASIBLE
    return result
