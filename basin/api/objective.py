"""Makes a problem out of the functions that were passed to a front door."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.api.variables import Variables
from basin.evaluation.compiled import is_compiled
from basin.framework.problem.constraints import Constraints
from basin.framework.space.by_name import by_name
from basin.framework.space.space import UNNAMED, Space


@dataclass(frozen=True)
class _WithArgs:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Vector) -> Any:
        return self.function(x, *self.args)


def with_args(
    name: str, function: Any, args: Any, space: Space = UNNAMED, has_derivative: bool = False
) -> Callable[[Vector], Any]:
    """``function`` of ``x`` alone. As in SciPy, ``args`` that is no tuple is one argument."""
    if is_compiled(function):
        raise TypeError(f"{name} cannot be compiled code: only the objective of minimize can")
    function = by_name(space, name, _checks.function(name, function), has_derivative)
    args = args if isinstance(args, tuple) else (args,)
    return _WithArgs(function, args) if args else function


def objective_problem(
    fun: Any,
    jac: Any,
    hess: Any,
    args: Any,
    vectorized: bool,
    variables: Variables,
    constraints: Constraints | None,
) -> SimpleNamespace:
    """An object with the problem methods that these arguments of ``minimize`` provide.

    A ``jac`` or ``hess`` that names a difference scheme is left to the method.
    """
    if not is_compiled(fun):
        fun = with_args("fun", fun, args, variables.space, jac is True)
    elif jac is True or vectorized or not (isinstance(args, tuple) and not args):
        raise ValueError(
            "a compiled objective takes one point and returns one number, so it cannot have args, "
            "vectorized=True or jac=True: pass data as the user_data of a scipy.LowLevelCallable"
        )
    problem = _problem_of("cost", "gradient", fun, jac, args, vectorized, variables)
    problem.constraints = constraints
    if not isinstance(hess, str | None):
        problem.hessian = with_args("hess", hess, args, variables.space)
    return problem


def residual_problem(
    residual: Any, jac: Any, args: Any, vectorized: bool, variables: Variables
) -> SimpleNamespace:
    """The same for the arguments of ``least_squares``."""
    residual = with_args("residual", residual, args, variables.space, jac is True)
    return _problem_of("residual", "Jacobian", residual, jac, args, vectorized, variables)


def _problem_of(
    value: str,
    slope: str,
    function: Any,
    jac: Any,
    args: Any,
    vectorized: bool,
    variables: Variables,
) -> SimpleNamespace:
    """A problem whose ``function`` gives this kind of ``value``, and ``jac`` this ``slope``."""
    if jac is True and vectorized:
        raise ValueError(f"jac=True cannot be vectorized: pass the {slope} as its own function")
    slope = slope.lower()
    method = f"{value}_and_{slope}" if jac is True else f"{value}_batch" if vectorized else value
    parts = {method: function}
    if not (jac is None or isinstance(jac, (bool, str))):
        parts[slope] = with_args("jac", jac, args, variables.space, True)
    if (box := variables.box) is not None:
        parts["lower"], parts["upper"] = box.lower, box.upper
    return SimpleNamespace(**parts)
