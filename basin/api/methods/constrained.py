"""The constrained methods of ``minimize``."""

from collections.abc import Callable
from typing import Any

from basin import _checks
from basin.api.methods.local import inner_method, own_criteria, with_derivatives
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.framework.differences.finite_diff import difference_method
from basin.solvers.constrained.augmented_lagrangian import AugmentedLagrangianMethod
from basin.solvers.constrained.barrier import BarrierMethod
from basin.solvers.constrained.sequential import SequentialMethod
from basin.solvers.constrained.state import ConstrainedState
from basin.solvers.sqp.solver import Sqp
from basin.solvers.sqp.state import SqpState

_INNER = ("lbfgs", "bfgs", "gradient-descent", "trust-region", "nelder-mead", "cma-es")
#: Up to this many variables a dense Hessian costs little, and saves a third of the evaluations.
_MOST_DENSE = 200
_HONOURS = {"jac", "hess", "sigma", "bounds", "constraints"}


def _around_an_inner_method(kind: Callable[..., SequentialMethod]) -> Callable[..., Setup]:
    def build(request: Request, inner: Any = None, **options: Any) -> Setup:
        if isinstance(request.hess, str):
            raise ValueError("hess must be a function here: without one, the Hessian is estimated")
        if inner is None:
            small = request.constraints is not None and request.x0.size <= _MOST_DENSE
            inner = "trust-region" if small or request.hess is not None else "lbfgs"
        solver = kind(*inner_method(request, inner, _INNER, ("jac", "hess", "sigma")), **options)
        state = ConstrainedState(request.x0)
        return Setup(with_derivatives(request), solver, state, own_criteria(request, solver))

    return build


def _sqp(request: Request, tol_fun: float | None = None) -> Setup:
    n = request.x0.size
    m = 0 if request.constraints is None else request.constraints.least_count
    _checks.fits_in_memory(
        f"SQP with {n} variables and {m} constraints",
        8 * n * (n + m),
        "use method='augmented-lagrangian', which keeps sparse matrices sparse",
    )
    scheme = difference_method("jac", request.jac) if isinstance(request.jac, str) else "auto"
    solver, state = Sqp(tol_fun), SqpState(request.x0, scheme)
    return Setup(with_derivatives(request), solver, state, own_criteria(request, solver))


METHODS = {
    "sqp": Method(_sqp, {"jac", "bounds", "constraints"}, {"tol_fun"}),
    "augmented-lagrangian": Method(
        _around_an_inner_method(AugmentedLagrangianMethod),
        _HONOURS,
        {"inner", "penalty", "tol_grad"},
    ),
    "barrier": Method(
        _around_an_inner_method(BarrierMethod),
        _HONOURS,
        {"inner", "penalty", "tol_grad", "tol_fun"},
    ),
}
