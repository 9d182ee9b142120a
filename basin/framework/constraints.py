"""SciPy-style constraints in one form: inequalities ``g(x) <= 0`` and equalities ``h(x) = 0``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.evaluation.values import ReturnValueError, as_vector, is_sparse

#: The violation up to which a point counts as feasible.
FEASIBILITY_TOLERANCE = 1e-8


class ConstraintValues(NamedTuple):
    """The values of ``g`` and ``h`` at one point, or a row of each for many points."""

    inequalities: Matrix
    equalities: Matrix

    def violation(self) -> Any:
        """The largest amount by which each point breaks a constraint; ``inf`` for a NaN."""
        worst = np.maximum(
            self.inequalities.max(axis=-1, initial=0.0),
            np.abs(self.equalities).max(axis=-1, initial=0.0),
        )
        return np.where(np.isnan(worst), np.inf, worst)


@dataclass(frozen=True)
class _Range:
    """``lower <= function(x, *args) <= upper``, or ``matrix @ x`` in place of the function."""

    name: str
    lower: Vector
    upper: Vector
    function: Callable[..., Any] | None = None
    jacobian: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    matrix: Any = None

    def values(self, x: Vector) -> ConstraintValues:
        if self.function is None:
            raw = self.matrix @ x
        else:
            raw = as_vector(self.function(x.copy(), *self.args), self.name)
        if self.lower.size not in (1, raw.size):
            raise ReturnValueError(
                f"{self.name} has {self.lower.size} limits, but it returned {raw.size} values"
            )
        lower, upper = (np.broadcast_to(side, raw.shape) for side in (self.lower, self.upper))
        equal = lower == upper
        above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
        return ConstraintValues(
            np.concatenate([lower[above] - raw[above], raw[below] - upper[below]]),
            raw[equal] - lower[equal],
        )


class Constraints:
    """Any number of ``LinearConstraint``, ``NonlinearConstraint`` and SciPy's dicts."""

    def __init__(self, given: Any, n: int) -> None:
        items = given if isinstance(given, list | tuple) else [given]
        self._ranges = [_read(f"constraints[{i}]", item, n) for i, item in enumerate(items)]

    def values(self, x: Vector) -> ConstraintValues:
        """Call every constraint function at ``x``."""
        inequalities, equalities = zip(*(item.values(x) for item in self._ranges), strict=True)
        return ConstraintValues(np.concatenate(inequalities), np.concatenate(equalities))


def constraints_of(given: Any, n: int) -> Constraints | None:
    """The constraints that were ``given``, or None if there are none."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return None
    return given if isinstance(given, Constraints) else Constraints(given, n)


def _read(name: str, item: Any, n: int) -> _Range:
    if isinstance(item, Mapping):
        return _read_dict(name, item)
    if not (hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun"))):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not {item!r}"
        )
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(f"{name} sets keep_feasible, which basin guarantees only for bounds")
    lower, upper = _read_limits(name, item)
    if hasattr(item, "fun"):
        jacobian = item.jac if callable(item.jac) else None
        return _Range(name, lower, upper, _checks.function(f"{name}.fun", item.fun), jacobian)
    matrix = item.A.tocsr() if is_sparse(item.A) else _checks.numbers(f"{name}.A", item.A)
    if matrix.shape[1] != n:
        raise ValueError(f"{name}.A has {matrix.shape[1]} columns, but there are {n} variables")
    return _Range(name, lower, upper, matrix=matrix)


def _read_limits(name: str, item: Any) -> tuple[Vector, Vector]:
    lower = _checks.numbers(f"{name}.lb", item.lb).reshape(-1)
    upper = _checks.numbers(f"{name}.ub", item.ub).reshape(-1)
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"{name} has {lower.size} lower limits but {upper.size} upper limits")
    lower, upper = (side.copy() for side in np.broadcast_arrays(lower, upper))
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    _checks.every(
        f"{name}.lb", lower, valid, "at most its upper limit, with a finite value between"
    )
    return lower, upper


def _read_dict(name: str, item: Mapping[str, Any]) -> _Range:
    for key in item:
        _checks.choice(f"a key of {name}", key, ("type", "fun", "jac", "args"))
    kind = _checks.choice(f"{name}['type']", item.get("type"), ("eq", "ineq"))
    jacobian = item.get("jac")
    return _Range(
        name,
        lower=np.zeros(1),
        upper=np.array([0.0 if kind == "eq" else np.inf]),
        function=_checks.function(f"{name}['fun']", item.get("fun")),
        jacobian=None if jacobian is None else _checks.function(f"{name}['jac']", jacobian),
        args=tuple(item.get("args", ())),
    )
