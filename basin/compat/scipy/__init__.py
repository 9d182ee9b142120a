"""Four functions of ``scipy.optimize``, with SciPy's signatures and results, on basin's methods.

Each also takes ``n_jobs`` and ``checkpoint``. SciPy's own classes for their arguments and results,
such as ``Bounds``, can be imported from here too.
"""

from importlib import import_module
from typing import Any

from basin.compat.scipy._curve_fit import curve_fit
from basin.compat.scipy._evolution import differential_evolution
from basin.compat.scipy._least_squares import least_squares
from basin.compat.scipy._minimize import minimize

__all__ = ["curve_fit", "differential_evolution", "least_squares", "minimize"]

# These are SciPy's own. Workers import this package, so scipy.optimize loads on first use.
_SCIPYS_OWN = (
    *("Bounds", "LinearConstraint", "NonlinearConstraint", "OptimizeResult", "OptimizeWarning"),
    *("BFGS", "SR1", "rosen", "rosen_der", "rosen_hess", "rosen_hess_prod"),
)
__all__ += _SCIPYS_OWN


def __getattr__(name: str) -> Any:
    if name in _SCIPYS_OWN:
        return getattr(import_module("scipy.optimize"), name)
    raise AttributeError(f"basin.compat.scipy has no {name!r}: take it from scipy.optimize")


def __dir__() -> list[str]:
    return sorted(__all__)
