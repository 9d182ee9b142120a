"""The methods of ``minimize`` by name."""

import functools
from importlib import import_module
from typing import Any

from basin import _checks
from basin.api.methods.method import Method

#: A row names a module with a dict METHODS or, after a colon, a solver of samplers. The module is
#: imported when one of its methods is first used.
TABLE = {
    "cma-es": "basin.api.methods.cma",
    "pagmo-cma-es": "basin.api.methods.pagmo",
    "cma-inject": "basin.api.methods.inject",
    "portfolio": "basin.api.methods.portfolio",
    "differential-evolution": "basin.solvers.evolution.differential:DifferentialEvolution",
    "lbfgs": "basin.api.methods.local",
    "bfgs": "basin.api.methods.local",
    "gradient-descent": "basin.api.methods.local",
    "trust-region": "basin.api.methods.local",
    "nelder-mead": "basin.api.methods.local",
    "dfo": "basin.api.methods.dfo",
    "random-search": "basin.api.methods.local",
    "sqp": "basin.api.methods.constrained",
    "augmented-lagrangian": "basin.api.methods.constrained",
    "barrier": "basin.api.methods.constrained",
}
_ALIASES = {"l-bfgs-b": "lbfgs", "slsqp": "sqp"}


def method_name(method: Any, has_gradient: bool, has_constraints: bool) -> str:
    """The usual spelling of ``method``, or the default if it is None."""
    if method is None:
        if not has_gradient:
            return "cma-es"
        return "sqp" if has_constraints else "lbfgs"
    if isinstance(method, str):
        method = _ALIASES.get(method.lower(), method)
    return _checks.choice("method", method, TABLE)


@functools.cache
def find_method(name: str) -> Method:
    """The method with this usual spelling."""
    module, _, solver = TABLE[name].partition(":")
    if not solver:
        return import_module(module).METHODS[name]
    from basin.api.methods.sampling import method_of

    return method_of(getattr(import_module(module), solver))


def methods_that_honour(argument: str) -> list[str]:
    """The names of the methods that take an argument such as ``"bounds"``."""
    return [name for name in TABLE if argument in find_method(name).honours]
