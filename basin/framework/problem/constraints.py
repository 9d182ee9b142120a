"""SciPy-style constraints in one form: inequalities ``g(x) <= 0`` and equalities ``h(x) = 0``."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._typing import Indices, Matrix, Vector
from basin.evaluation.values import (
    ReturnValueError,
    as_matrix,
    as_vector,
    is_sparse,
    refuse_truth_values,
)
from basin.framework.space.by_name import by_name
from basin.framework.space.space import UNNAMED, Space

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


class _Layout(NamedTuple):
    """Makes ``g`` and then ``h`` out of a function's values: ``signs * raw[rows] - offsets``."""

    rows: Indices
    signs: Vector
    offsets: Vector
    inequalities: int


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

    @property
    def lacks_jacobian(self) -> bool:
        return self.matrix is None and self.jacobian is None

    @property
    def is_told(self) -> bool:
        return self.matrix is None and self.function is None

    def values(self, x: Vector, told: Any = None) -> ConstraintValues:
        if self.function is None:
            raw = told if self.matrix is None else self.matrix @ x
        else:
            returned = self.function(x.copy(), *self.args)
            refuse_truth_values(f"{self.name} returned", returned)
            raw = as_vector(returned, self.name)
        rows, signs, offsets, split = self._layout(raw.size, "values")
        values = signs * raw[rows] - offsets
        return ConstraintValues(values[:split], values[split:])

    def jacobians(self, x: Vector) -> tuple[Any, Any]:
        raw = self.matrix
        if self.jacobian is not None:
            returned = self.jacobian(x.copy(), *self.args)
            raw = as_matrix(returned, f"the Jacobian of {self.name}", x.size)
        rows, signs, _, split = self._layout(raw.shape[0], "rows of derivatives")
        signed = raw[rows] * signs[:, np.newaxis]
        signed = signed.tocsr() if is_sparse(signed) else signed
        return signed[:split], signed[split:]

    def _layout(self, size: int, what: str) -> _Layout:
        if self.lower.size not in (1, size):
            raise ReturnValueError(
                f"{self.name} has {self.lower.size} limits, but it returned {size} {what}"
            )
        return _layout(self.lower.tobytes(), self.upper.tobytes(), size)


@functools.lru_cache(maxsize=256)
def _layout(lower_limits: bytes, upper_limits: bytes, size: int) -> _Layout:
    lower, upper = (np.resize(np.frombuffer(side), size) for side in (lower_limits, upper_limits))
    equal = lower == upper
    above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
    rows = np.concatenate([np.flatnonzero(kind) for kind in (above, below, equal)])
    signs = np.where(np.arange(rows.size) < above.sum(), -1.0, 1.0)
    offsets = np.concatenate([-lower[above], upper[below], lower[equal]])
    return _Layout(rows, signs, offsets, rows.size - int(equal.sum()))


class Constraints:
    """Any number of ``LinearConstraint``, ``NonlinearConstraint`` and SciPy's dicts.

    In ``g`` and in ``h``, those whose Jacobian is known come first.

    Attributes:
        has_jacobians: Whether every Jacobian is known.
        is_linear: Whether every constraint is a ``LinearConstraint``.
    """

    def __init__(
        self, given: Any, n: int, space: Space = UNNAMED, may_be_told: bool = False
    ) -> None:
        items = given if isinstance(given, list | tuple) else [given]

        def function(name: str, given: Any, is_derivative: bool = False) -> Any:
            if given is None and (may_be_told or is_derivative):
                return None
            return by_name(space, name, _checks.function(name, given), is_derivative)

        ranges = [_read(f"constraints[{i}]", item, n, function) for i, item in enumerate(items)]
        self._ranges = sorted(ranges, key=lambda item: item.lacks_jacobian)
        self.has_jacobians = not any(item.lacks_jacobian for item in ranges)
        self.is_linear = all(item.matrix is not None for item in ranges)

    @property
    def told(self) -> bool:
        """Whether some have no function, so that their values have to be told."""
        return any(item.is_told for item in self._ranges)

    @property
    def least_count(self) -> int:
        """How many values there are, as far as the limits tell before any call."""
        return sum(item.lower.size for item in self._ranges)

    @property
    def limits_of_told(self) -> list[tuple[Vector, Vector]]:
        """The lower and the upper limits of each of those."""
        return [(item.lower, item.upper) for item in self._ranges if item.is_told]

    def values(self, x: Vector, told: Vector | None = None) -> ConstraintValues:
        """Call every constraint function at ``x``. ``told`` has the values of those without."""
        parts = {} if told is None else self._split(told)
        values = [item.values(x, parts.get(item.name)) for item in self._ranges]
        if len(values) == 1:
            return values[0]
        inequalities, equalities = zip(*values, strict=True)
        return ConstraintValues(np.concatenate(inequalities), np.concatenate(equalities))

    def _split(self, told: Vector) -> dict[str, Vector]:
        """Of several constraints without a function, each has one value for each of its limits."""
        items = [item for item in self._ranges if item.is_told]
        items.sort(key=lambda item: (len(item.name), item.name))  # as they were given
        ends = np.cumsum([item.lower.size for item in items])
        if len(items) > 1 and told.size != ends[-1]:
            raise ReturnValueError(
                f"the constraints without a function have {ends[-1]} limits, but {told.size} "
                "values were told for a point"
            )
        return dict(zip([item.name for item in items], np.split(told, ends[:-1]), strict=True))

    def linear_equalities(self, n: int) -> tuple[Matrix, Vector]:
        """``A`` and ``b`` of all the equalities ``A x = b`` that were given as matrices."""
        origin, rows, targets = np.zeros(n), [np.empty((0, n))], [np.empty(0)]
        for item in self._ranges:
            if item.matrix is not None:
                matrix = item.jacobians(origin)[1]
                rows.append(matrix.toarray() if is_sparse(matrix) else matrix)
                targets.append(-item.values(origin).equalities)
        return np.concatenate(rows), np.concatenate(targets)

    def jacobians(self, x: Vector) -> tuple[Any, Any]:
        """The rows of the Jacobians of ``g`` and ``h`` that are known, dense or sparse."""
        known = [item.jacobians(x) for item in self._ranges if not item.lacks_jacobian]
        nothing = np.zeros((0, x.size))
        inequalities, equalities = zip((nothing, nothing), *known, strict=True)
        return stack_rows(inequalities), stack_rows(equalities)


def stack_rows(matrices: Sequence[Any]) -> Any:
    """The rows of all the matrices: a CSR array if any of them is sparse."""
    if not any(map(is_sparse, matrices)):
        return np.concatenate(matrices)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


def constraints_of(
    given: Any, n: int, space: Space = UNNAMED, may_be_told: bool = False
) -> Constraints | None:
    """The constraints that were ``given``, or None if there are none."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return None
    return given if isinstance(given, Constraints) else Constraints(given, n, space, may_be_told)


def _read(name: str, item: Any, n: int, function: Callable[..., Any]) -> _Range:
    if isinstance(item, Mapping):
        return _read_dict(name, item, function)
    if not (hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun"))):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not {item!r}"
        )
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(f"{name} sets keep_feasible, which basin guarantees only for bounds")
    lower, upper = _read_limits(name, item)
    if hasattr(item, "fun"):
        jacobian = function(f"{name}.jac", item.jac if callable(item.jac) else None, True)
        return _Range(name, lower, upper, function(f"{name}.fun", item.fun), jacobian)
    matrix = stack_rows([item.A if is_sparse(item.A) else _checks.numbers(f"{name}.A", item.A)])
    if matrix.shape[1] != n:
        raise ValueError(f"{name}.A has {matrix.shape[1]} columns, but there are {n} variables")
    if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
        raise ValueError(f"{name}.A must be finite, but it holds NaN or inf")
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


def _read_dict(name: str, item: Mapping[str, Any], function: Callable[..., Any]) -> _Range:
    for key in item:
        _checks.choice(f"a key of {name}", key, ("type", "fun", "jac", "args"))
    kind = _checks.choice(f"{name}['type']", item.get("type"), ("eq", "ineq"))
    return _Range(
        name,
        lower=np.zeros(1),
        upper=np.array([0.0 if kind == "eq" else np.inf]),
        function=function(f"{name}['fun']", item.get("fun")),
        jacobian=function(f"{name}['jac']", item.get("jac"), True),
        args=tuple(item.get("args", ())),
    )
