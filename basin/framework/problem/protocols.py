"""What a problem may offer. It needs no base class: having the methods is enough.

These fused and batched methods are optional, and are used when present:

- ``cost_and_gradient(x)``, ``cost_and_gradient_and_hessian(x)`` and
  ``residual_and_jacobian(x)`` return a tuple of the values in their names;
- ``cost_batch(X)`` and ``residual_batch(X)`` return one value for each row of ``X``.

An attribute ``constraints`` holds SciPy-style constraints.
"""

from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from basin._typing import Vector


@runtime_checkable
class CostFunction(Protocol):
    """A problem with a value to minimise."""

    def cost(self, x: Vector) -> float:
        """The value at ``x``. NaN or ``+inf`` rejects the point."""


@runtime_checkable
class Gradient(Protocol):
    """A problem that knows the first derivatives of its cost."""

    def gradient(self, x: Vector) -> ArrayLike:
        """The gradient at ``x``, of shape ``(n,)``."""


@runtime_checkable
class Hessian(Protocol):
    """A problem that knows the second derivatives of its cost."""

    def hessian(self, x: Vector) -> Any:
        """The Hessian at ``x``: an ``(n, n)`` array or SciPy sparse matrix."""


@runtime_checkable
class Residual(Protocol):
    """A least-squares problem, whose cost is half the sum of the squared residuals."""

    def residual(self, x: Vector) -> ArrayLike:
        """The residuals at ``x``, of shape ``(m,)``."""


@runtime_checkable
class Jacobian(Protocol):
    """A least-squares problem that knows the derivatives of its residuals."""

    def jacobian(self, x: Vector) -> Any:
        """The Jacobian at ``x``: an ``(m, n)`` array or SciPy sparse matrix."""


@runtime_checkable
class BoxConstraints(Protocol):
    """A problem that may only be evaluated for ``lower <= x <= upper``.

    Each is a number or one per variable, given as an attribute or by a method without
    arguments. An infinite bound is no bound, and equal bounds fix a variable.
    """

    lower: Any
    upper: Any
