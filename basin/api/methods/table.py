"""The methods of ``minimize`` by name."""

import functools
from importlib import import_module, util
from typing import Any

from basin import _checks
from basin.api.methods.method import Method

# Each module has a dict METHODS, and is imported when one of its methods is first used.
_MODULES = {
    "cma-es": "cma",
    "pagmo-cma-es": "pagmo",
    "cma-inject": "inject",
    "portfolio": "portfolio",
    "lbfgs": "local",
    "bfgs": "local",
    "gradient-descent": "local",
    "trust-region": "local",
    "nelder-mead": "local",
    "random-search": "local",
    "augmented-lagrangian": "constrained",
    "barrier": "constrained",
}
_ALIASES = {"l-bfgs-b": "lbfgs"}


def method_name(method: Any, has_gradient: bool, has_constraints: bool) -> str:
    """The usual spelling of ``method``, or the default if it is None."""
    if method is None:
        if not has_gradient:
            return "cma-es"
        return "augmented-lagrangian" if has_constraints else "lbfgs"
    if isinstance(method, str):
        method = _ALIASES.get(method.lower(), method)
    return _checks.choice("method", method, _MODULES)


@functools.cache
def find_method(name: str) -> Method:
    """The method with this usual spelling."""
    return import_module(f"basin.api.methods.{_MODULES[name]}").METHODS[name]


def methods_that_honour(argument: str) -> list[str]:
    """The names of the methods that take an argument such as ``"bounds"``."""
    present = [name for name, at in _MODULES.items() if util.find_spec(f"basin.api.methods.{at}")]
    return [name for name in present if argument in find_method(name).honours]
