"""SciPy's conventions for callbacks, Hessian products and random numbers, for both adapters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Vector
from basin.observers.callback import Progress


def scipy_result(**fields: Any) -> Any:
    """An ``OptimizeResult``."""
    from scipy.optimize import OptimizeResult

    return OptimizeResult(fields)


def wants_result(callback: Any) -> bool:
    """Whether ``callback`` takes an ``OptimizeResult``. SciPy tells by its argument's name."""
    try:
        names = inspect.signature(_checks.function("callback", callback)).parameters
    except ValueError:  # some built-in functions have no signature
        return False
    return set(names) == {"intermediate_result"}


def intermediate_result(now: Progress, **further: Any) -> Any:
    """Where a run stands, as an ``OptimizeResult``."""
    return scipy_result(**{"x": now.x, "fun": now.fun, "nit": now.nit, "nfev": now.nfev} | further)


def by_scipys_convention(
    callback: Any, describe: Callable[[Progress], Any] = intermediate_result
) -> Callable[[Progress], None]:
    """A callback of basin's for one that takes ``xk`` or ``intermediate_result``."""
    takes_result = wants_result(callback)

    def report(now: Progress) -> None:
        if takes_result:
            callback(intermediate_result=describe(now))
        else:
            callback(now.x)

    return report


@dataclass(frozen=True)
class HessianFromProducts:
    """``hess`` for SciPy's ``hessp``."""

    product: Callable[..., Any]

    def __call__(self, x: Vector, *args: Any) -> Any:
        return np.array([self.product(x.copy(), axis, *args) for axis in np.eye(x.size)])


def as_seed(rng: Any) -> Any:
    """A number drawn from one of NumPy's sources of random numbers. Anything else stays."""
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        rng = np.random.default_rng(rng)
    elif not (rng is np.random or isinstance(rng, np.random.RandomState)):
        return rng
    return int.from_bytes(rng.bytes(6))
