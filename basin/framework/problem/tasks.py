"""Finds the functions that a problem defines, and pairs each with the check of its answer."""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._core.runtime.calls import read_pair
from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.compiled import is_compiled, native_function
from basin.evaluation.outputs import Outputs, joined, read_cost, read_costs
from basin.evaluation.values import (
    ReturnValueError,
    as_matrix,
    as_parts,
    as_vector,
    describe,
    real_array,
)
from basin.framework.problem.constraints import Constraints, ConstraintValues


def _cost(returned: Any, x: Vector) -> Any:
    return returned if type(returned) is float else read_cost(returned)


def _costs(returned: Any, points: Matrix) -> Any:
    return read_costs(returned, len(points))


def _gradient(returned: Any, x: Vector) -> Vector:
    return as_vector(returned, "the gradient", x.size)


def _hessian(returned: Any, x: Vector) -> Any:
    hessian = as_matrix(returned, "the Hessian", x.size)
    if hessian.shape[0] != x.size:
        raise ReturnValueError(f"the Hessian must be square, but its shape is {hessian.shape}")
    return hessian


def _residual(returned: Any, x: Vector) -> Vector:
    return as_vector(returned, "the residual function")


def _residuals(returned: Any, points: Matrix) -> Matrix:
    rows = real_array(returned)
    if rows is None or rows.shape[:1] != points.shape[:1]:
        raise ReturnValueError(
            f"a vectorised residual function must return a row for each of its {len(points)} "
            f"points, but it returned {describe(returned)}"
        )
    return rows.reshape(len(points), -1)


def _jacobian(returned: Any, x: Vector) -> Any:
    return as_matrix(returned, "the Jacobian", x.size)


def _cost_and_gradient(returned: Any, x: Vector) -> Any:
    cost, gradient = as_parts(returned, "value", "gradient")
    return joined(_cost(cost, x), _gradient(gradient, x))


def _cost_and_gradient_and_hessian(returned: Any, x: Vector) -> Any:
    cost, gradient, hessian = as_parts(returned, "value", "gradient", "Hessian")
    return joined(_cost(cost, x), _gradient(gradient, x), _hessian(hessian, x))


def _residual_and_jacobian(returned: Any, x: Vector) -> tuple[Vector, Any]:
    residual, jacobian = as_parts(returned, "residuals", "Jacobian")
    return _residual(residual, x), _jacobian(jacobian, x)


def _checked_already(returned: Any, x: Vector) -> Any:
    return returned


_READERS: dict[str, Callable[[Any, Any], Any]] = {
    "cost": _cost,
    "gradient": _gradient,
    "hessian": _hessian,
    "residual": _residual,
    "jacobian": _jacobian,
    "cost_and_gradient": functools.partial(read_pair, _cost_and_gradient),
    "cost_and_gradient_and_hessian": _cost_and_gradient_and_hessian,
    "residual_and_jacobian": _residual_and_jacobian,
}
_PLAIN_ARRAYS = {"residual": 1, "jacobian": 2}
_BATCH_READERS: dict[str, Callable[[Any, Any], Any]] = {
    "cost_batch": _costs,
    "residual_batch": _residuals,
}


@dataclass(frozen=True)
class _WithConstraints:
    """Evaluates a task and the constraints in one call, so that both run on the same worker."""

    task: Task
    constraints: Constraints

    def __call__(self, x: Matrix) -> Any:
        if self.task.vectorized:
            values = self.task.at_rows(x)
            return list(map(joined, values, map(self.constraints.values, x)))
        return joined(self.task.at(x), self.constraints.values(x))


def tasks_of(definition: Any, constraints: Constraints | None) -> dict[str, Task]:
    """The tasks of a problem, by the names of its methods."""
    tasks = {
        name: _task(name, function, read, False)
        for name, read in _READERS.items()
        if (function := getattr(definition, name, None)) is not None
    }
    if "cost" in tasks and is_compiled(compiled := tasks["cost"].function):
        tasks["cost"].function = native_function(compiled)
    for name, read in _BATCH_READERS.items():
        if (function := getattr(definition, name, None)) is not None:
            tasks[name] = _task(name, function, read, True)
    if constraints is not None:
        tasks["constraints"] = _task("constraints", constraints.values, _checked_already, False)
        tasks["slopes"] = _task("slopes", constraints.jacobians, _checked_already, False)
        tasks["constraints"].counters, tasks["slopes"].counters = ("constraint",), ()
        if task := sources_of(tasks, batched=True).get("cost"):
            both = _WithConstraints(task, constraints)
            tasks["constrained"] = _task("constrained", both, _checked_already, task.vectorized)
            tasks["constrained"].counters = (*task.counters, "constraint")
    return tasks


def _task(name: str, function: Any, read: Callable[[Any, Any], Any], vectorized: bool) -> Task:
    kinds, ndim = _kinds_in(name), _PLAIN_ARRAYS.get(name, 0)
    return Task(name, function, read, vectorized, kinds == ("cost",), ndim, kinds, kinds)


@dataclass(frozen=True)
class _ImaginaryPart:
    """Calls a function on complex points, which travel to the workers as pairs of reals."""

    function: Callable[[Any], Any]

    def __call__(self, pairs: Matrix) -> Any:
        returned = self.function(np.ascontiguousarray(pairs).view(np.complex128))
        if isinstance(returned, list):
            returned = list(map(_value_of_outputs, returned))
        values = np.asarray(_value_of_outputs(returned))
        if values.dtype.kind != "c":
            raise ReturnValueError(
                "complex-step differences need complex values for complex points, but the "
                f"function returned {describe(values)}: use central differences"
            )
        return values.imag


def _value_of_outputs(returned: Any) -> Any:
    return returned.value if isinstance(returned, Outputs) else returned


def imaginary_tasks(tasks: dict[str, Task]) -> dict[str, Task]:
    """The tasks of complex-step differences, which give a vector for each point."""
    found = {}
    for kind in ("cost", "residual"):
        if task := tasks.get(f"{kind}_batch") or tasks.get(kind):
            name, read = f"{kind}_imaginary", _residuals if task.vectorized else _residual
            found[name] = _task(name, _ImaginaryPart(task.function), read, task.vectorized)
            found[name].counters = (kind,)
    return found


@functools.cache
def _kinds_in(name: str) -> tuple[str, ...]:
    return tuple(map(sys.intern, name.removesuffix("_batch").split("_and_")))


def sources_of(tasks: dict[str, Task], batched: bool = False) -> dict[str, Task]:
    """For each kind of value, the task that gives it with the least else."""
    sources: dict[str, Task] = {}
    for task in tasks.values():
        kinds = task.kinds
        for kind in kinds:
            if kind not in sources or (
                len(kinds) == 1 and _is_better(task, sources[kind], batched)
            ):
                sources[kind] = task
    return sources


def _is_better(direct: Task, other: Task, batched: bool) -> bool:
    return direct.vectorized == batched or len(other.kinds) > 1


def calls_objective(task: Task) -> bool:
    """Whether a task gives the cost at a real point."""
    return task.kinds[0] in ("cost", "constrained")


def kinds_of(task: Task) -> tuple[str, ...]:
    """The kinds of value that a task gives. The declared constraints' is ``"constraints"``."""
    both = task.function
    return (*both.task.kinds, "constraints") if isinstance(both, _WithConstraints) else task.kinds


def parts_of(task: Task, value: Any) -> dict[str, Any]:
    """The parts of a task's value by kind."""
    if isinstance(both := task.function, _WithConstraints):
        return parts_of(both.task, value[0]) | {"constraints": value[1]}
    return dict(zip(task.kinds, value if len(task.kinds) > 1 else (value,), strict=True))


def value_of(task: Task, parts: dict[str, Any]) -> Any:
    """The inverse of :func:`parts_of`."""
    if isinstance(both := task.function, _WithConstraints):
        return value_of(both.task, parts), parts["constraints"]
    values = tuple(parts[kind] for kind in task.kinds)
    return values if len(values) > 1 else values[0]


def costs_in(batch: Batch) -> Vector:
    """The costs in a batch of a plain, fused or constrained task."""
    return batch.values if batch.task.scalar else np.array(list(map(_cost_in, batch.values)), float)


def declared_in(batch: Batch) -> ConstraintValues | None:
    """The values of the declared constraints in such a batch, if it has them."""
    if batch.task.name != "constrained":
        return None
    return stack_constraints([value and value[1] for value in batch.values])


def _cost_in(value: Any) -> float:
    while isinstance(value, tuple):
        value = value[0]
    return math.nan if value is None else value


def stack_constraints(rows: list[ConstraintValues | None]) -> ConstraintValues:
    """One row of constraint values a point, with NaN for a rejected point."""
    if not rows:
        return ConstraintValues(np.zeros((0, 1)), np.zeros((0, 0)))
    if not all(rows):
        model = next(filter(None, rows), (np.zeros(1), np.zeros(0)))
        rejected = ConstraintValues(*(np.full(part.size, np.nan) for part in model))
        rows = [row or rejected for row in rows]
    try:
        return ConstraintValues(*(np.array(part, float) for part in zip(*rows, strict=True)))
    except ValueError:
        raise ReturnValueError("the number of constraint values changed between points") from None
