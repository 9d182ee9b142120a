"""``method="cma-inject"``."""

from typing import Any

from basin.api.methods import cma
from basin.api.methods.local import inner_method, with_derivatives
from basin.api.methods.method import Method, Request
from basin.api.run import Setup
from basin.solvers.cma.inject import UNSUPPORTED, CmaInject, CmaInjectState

_INNER = ("lbfgs", "bfgs", "gradient-descent", "trust-region", "nelder-mead")
_OWN = ("candidates", "inner_iterations")
_OF_CMA = [
    name for name in cma.METHODS["cma-es"].options if name not in (*UNSUPPORTED, "max_resamples")
]


def _build(request: Request, inner: Any = None, **options: Any) -> Setup:
    own = {name: options.pop(name) for name in _OWN if name in options}
    plain: Any = cma.METHODS["cma-es"].build(request, **options)
    if inner is None:
        inner = "lbfgs" if request.hess is None else "trust-region"
    solver = CmaInject(plain.solver, *inner_method(request, inner, _INNER, ("jac", "hess")), **own)
    state = CmaInjectState(request.x0, plain.state.first_sigma, plain.state.first_scale)
    return Setup(with_derivatives(request), solver, state)


METHODS = {
    "cma-inject": Method(_build, ("jac", "hess", "sigma", "bounds"), ("inner", *_OWN, *_OF_CMA))
}
