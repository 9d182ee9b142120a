"""The objective and the derivatives of SciPy's ``minimize``, in the forms that basin's takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.api.objective import with_args
from basin.api.scipy_habits import HessianFromProducts
from basin.compat.scipy._conventions import as_matrix, scheme_of, warn
from basin.compat.scipy._methods import METHODS
from basin.evaluation.values import is_sparse

#: Up to this many variables, a Hessian is dense, and may be made from products or differences.
_MOST_FOR_A_HESSIAN = 100
#: Beyond this, a problem for trust-constr goes to a method that keeps sparse matrices sparse.
_MOST_FOR_DENSE_STEPS = 500
_DERIVATIVES = {"jac": "gradient", "hess": "Hessian", "hessp": "Hessian-vector product"}


def usable_derivatives(method: str, derivatives: dict[str, Any]) -> dict[str, Any]:
    """The derivatives that the method uses. As SciPy does, warn of others, and ask for missing."""
    chosen, usable = METHODS[method.lower()], {}
    for argument, value in derivatives.items():
        if value is not None and argument in chosen.takes:
            usable[argument] = value
        elif value is not None:
            what = f"{_DERIVATIVES[argument]} information ({argument})"
            warn(f"Method {method} does not use {what}.", RuntimeWarning)
    if derivatives["jac"] is True:
        usable["jac"] = True  # used or not, fun returns it
    jac, hess = usable.get("jac"), usable.get("hess")
    has_gradient = jac is True or callable(jac)
    if "jac" in chosen.needs and not has_gradient:
        raise ValueError(f"Jacobian is required for method {method}: give jac")
    if "hess" in chosen.needs and hess is None and "hessp" not in usable:
        raise ValueError(f"Hessian is required for method {method}: give hess")
    if isinstance(hess, str) and not has_gradient:
        raise ValueError(
            "Whenever the gradient is estimated via finite-differences, the Hessian cannot be: "
            "leave out hess, or give jac"
        )
    return usable


@dataclass(frozen=True)
class _Value:
    """The value alone, of a function that returns its gradient too."""

    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x)[0]


@dataclass(frozen=True)
class _Hessian:
    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        hessian = as_matrix(self.function(x))
        # A small dense one gets exact steps, where a sparse one gets iterative ones.
        return (
            hessian.toarray() if is_sparse(hessian) and x.size <= _MOST_FOR_A_HESSIAN else hessian
        )


def functions_for(
    name: str, fun: Any, args: Any, derivatives: dict[str, Any], n: int
) -> dict[str, Any]:
    """``fun``, ``jac`` and ``hess`` as functions of ``x`` alone, and the method that uses them."""
    method, jac = METHODS[name], derivatives.get("jac", "2-point")
    found: dict[str, Any] = {"method": method.ours, "fun": with_args("fun", fun, args)}
    if "jac" not in method.takes:
        return found | {"fun": _Value(found["fun"])} if jac is True else found
    if callable(jac) or jac is True:
        found["jac"] = True if jac is True else with_args("jac", jac, args)
    else:
        found["jac"] = scheme_of("jac", jac)

    hess, hessp = derivatives.get("hess"), derivatives.get("hessp")
    if isinstance(hess, str):
        scheme_of("hess", hess)
    elif not (hess is None or callable(hess) or hasattr(hess, "update")):
        raise ValueError(f"hess must be a function, a difference scheme, BFGS() or SR1(): {hess!r}")
    is_small = n <= _MOST_FOR_A_HESSIAN
    if method.ours == "sqp":  # which learns the curvature from the gradients
        if name == "trust-constr" and n > _MOST_FOR_DENSE_STEPS:
            found["method"] = "augmented-lagrangian"
    elif callable(hess):
        found["hess"] = _Hessian(with_args("hess", hess, args))
    elif hess is None and hessp is not None and is_small:
        products = HessianFromProducts(_checks.function("hessp", hessp))
        found["hess"] = with_args("hessp", products, args)
    elif method.ours == "trust-region" and not (isinstance(hess, str) and is_small):
        found["method"] = "lbfgs"  # it learns the curvature from the gradients
    return found
