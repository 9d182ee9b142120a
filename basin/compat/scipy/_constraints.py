"""SciPy's forms of constraints, and what its results say about them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.api.objective import with_args
from basin.evaluation.values import as_vector
from basin.framework.problem.constraints import constraints_of


def as_objects(given: Any, n: int) -> list[Any]:
    """The constraints as a list of ``LinearConstraint`` and ``NonlinearConstraint``."""
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    is_one = isinstance(given, Mapping) or not np.iterable(given)
    items = [] if given is None else [given] if is_one else list(given)
    for i, item in enumerate(items):
        if isinstance(item, Bounds):
            items[i] = LinearConstraint(np.eye(n), item.lb, item.ub)
    constraints_of(items, n)  # which refuses a bad one, by its place
    for i, item in enumerate(items):
        if isinstance(item, Mapping):
            args, jac = tuple(item.get("args", ())), item.get("jac")
            function = with_args("fun", item["fun"], args)
            upper = 0.0 if item["type"].lower() == "eq" else np.inf
            jacobian = "2-point" if jac is None else with_args("jac", jac, args)
            items[i] = NonlinearConstraint(function, 0.0, upper, jacobian)
    return items


def values_at(constraint: Any, x: Vector) -> Vector:
    """The values that the constraint keeps between its limits."""
    values = constraint.fun(x.copy()) if hasattr(constraint, "fun") else constraint.A @ x
    return as_vector(values, "a constraint")


def violations_at(constraint: Any, x: Vector) -> Vector:
    """How far each value is outside its limits."""
    values = values_at(constraint, x)
    return np.maximum(np.maximum(constraint.lb - values, values - constraint.ub), 0.0)


@dataclass(frozen=True)
class OneColumn:
    """Calls a function of many points, which are its argument's columns, for one point."""

    function: Callable[[Any], Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x[:, np.newaxis])


def by_points(constraints: list[Any]) -> list[Any]:
    """Copies of vectorised constraints that take one point."""
    copies = [copy.copy(constraint) for constraint in constraints]
    for constraint in copies:
        if hasattr(constraint, "fun"):
            constraint.fun = OneColumn(constraint.fun)
    return copies
