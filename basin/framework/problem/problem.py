"""The counting wrapper through which every evaluation goes."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Batch, Task
from basin.evaluation.choice import EvaluationSettings, choose_evaluator
from basin.evaluation.values import ReturnValueError
from basin.framework.problem.budget import BudgetSpentError
from basin.framework.problem.constraints import Constraints, ConstraintValues, constraints_of
from basin.framework.problem.in_flight import AsynchronousMeter
from basin.framework.problem.tasks import (
    imaginary_tasks,
    outcomes_of,
    parts_of,
    sources_of,
    stack_constraints,
    tasks_of,
)
from basin.framework.space.box import Box, box_of

__all__ = ["BudgetSpentError", "Differences", "Problem"]


class Differences(Protocol):
    """Supplies the derivatives that a problem lacks, by probing it."""

    method: str

    def refine(self, problem: "Problem") -> bool: ...
    def gradient_of(self, problem: "Problem", x: Vector, cost: float | None) -> Vector: ...
    def hessian_of(self, problem: "Problem", x: Vector) -> Any: ...
    def jacobian_of(self, problem: "Problem", x: Vector, residual: Vector | None) -> Any: ...


def _plain_cost(residual: Vector) -> float:
    # That kernel's module loads SciPy's linear algebra, which only a fit should pay for.
    from basin._core.least_squares.linear_model import half_squared_norm

    return half_squared_norm(residual)


class Problem(AsynchronousMeter):
    """Wraps the user's object; counts its evaluations, enforces the budget, keeps the best point.

    Solvers evaluate through this and nothing else. Points are C-contiguous float64 arrays, which
    are left as they are, and the solver owns what it gets back. A rejected point gives NaN, or
    None in place of a matrix. A ``probe`` is counted but is no candidate for the best point.

    Candidates may come with ``penalties``. The best point is then the one of least cost plus
    penalty, and a penalty of ``inf`` marks a point as infeasible. Costs never include them.

    Attributes:
        box: The bounds, with ``lower`` and ``upper`` vectors, or None.
    """

    def __init__(self, definition: Any) -> None:
        super().__init__()
        # A FiniteDiff is taken apart, so that its probes are counted and batched here.
        self._differences: Differences | None = None
        if hasattr(definition, "gradient_of"):
            self._differences, definition = definition, definition.problem
        self._definition = definition
        self.box: Box | None = None
        self.constraints: Constraints | None = None
        self.cost_of_residual: Callable[[Vector], float] = _plain_cost
        self.running = False
        self._tasks: dict[str, Task] = {}
        self._spare: tuple[Vector, dict[str, Any]] | None = None
        self._residual_size: int | None = None

    def prepare(self, n: int, settings: EvaluationSettings | None = None) -> None:
        """Read the definition for ``n`` variables, and choose where it is evaluated (here)."""
        self.box = box_of(self._definition, n)
        self.constraints = constraints_of(getattr(self._definition, "constraints", None), n)
        self._tasks = tasks = tasks_of(self._definition, self.constraints)
        if self._differences and self._differences.method == "complex":
            tasks |= imaginary_tasks(tasks)
        self._sources = sources_of(tasks)
        self._batched = sources_of(tasks, batched=True)
        self._cost_batch = self._batched.get("cost")
        self.evaluator = choose_evaluator(tasks, settings or EvaluationSettings(n_jobs=1))
        self.keep_account_in(self.ledger)

    @property
    def tasks(self) -> dict[str, Task]:
        """The functions of the problem, for those who must call them off the books."""
        return self._tasks

    def offers(self, kind: str) -> bool:
        """Whether this kind of value, such as ``"gradient"``, can be had."""
        if kind in self._sources:
            return True
        probed = {"gradient": "cost", "hessian": "cost", "jacobian": "residual"}.get(kind)
        return self._differences is not None and probed in self._sources

    def defines(self, kind: str) -> bool:
        """Whether the user's object has this fused method, or gives this kind of value itself."""
        return kind in self._sources or kind in self._tasks

    def refine_differences(self) -> bool:
        """Ask for the most accurate differences from now on, as a solver should before it stops.

        Returns True if that changes anything, so that a derivative is worth taking again.
        """
        if self._differences is None or self.defines("gradient") or self.defines("jacobian"):
            return False
        return self._differences.refine(self)

    def cost(self, x: Vector) -> float:
        """The cost at ``x``."""
        task = self._sources["cost"]
        if not task.scalar:
            return self._fused(task, x)["cost"]
        ledger = self.ledger
        counts = ledger.counts
        if counts.cost + counts.residual >= self.max_nfev:
            raise self._out_of_evaluations()
        counts.cost += 1
        cost = float(self.evaluator.evaluate_one(task, x))
        if self.constraints is None:
            ledger.best.consider(x, cost, counts.cost + counts.residual)
        return cost

    def cost_batch(
        self, points: Matrix, *, probe: bool = False, penalties: Vector | None = None
    ) -> Vector:
        """The cost at each row of ``points``, evaluated together."""
        task = self._cost_batch
        assert task is not None
        if not task.scalar or penalties is not None:
            return self._judge(task, parts_of(task), points, probe, penalties)[0]
        ledger = self.ledger
        counts = ledger.counts
        before = counts.cost + counts.residual
        fits = before + len(points) <= self.max_nfev
        candidates = not probe and self.constraints is None
        batch = Batch(task, points if fits else self._affordable(points, probe), candidates)
        try:
            self.evaluator.evaluate(batch)
        finally:
            counts.cost += batch.started
            costs = batch.values
            if candidates:
                ledger.best.consider_rows(points, costs, before)
        if not fits:
            raise self._out_of_evaluations()
        return costs

    def gradient(self, x: Vector, cost: float | None = None) -> Vector:
        """The gradient at ``x``. Giving the ``cost`` there saves a difference probe."""
        if task := self._tasks.get("gradient"):
            counts = self.ledger.counts
            if counts.gradient + counts.jacobian >= self.max_njev:
                raise self._out_of_derivatives()
            counts.gradient += 1
            gradient = self.evaluator.evaluate_one(task, x)
            return np.full(x.size, np.nan) if gradient is None else gradient
        if "gradient" not in self._sources and self._differences:
            return self._differences.gradient_of(self, x, cost)
        return self._derivative("gradient", x)

    def gradient_batch(self, points: Matrix) -> list[Vector]:
        """The user's own gradient at each row of ``points``, evaluated together as probes."""
        task = self._sources["gradient"]
        batch = Batch(task, points)
        self._evaluate(batch, parts_of(task))
        return [self._named(task, value, points[0])["gradient"] for value in batch.values]

    def imaginary_batch(self, kind: str, points: Matrix) -> list[Vector]:
        """The imaginary part of the cost or residuals at complex probes, given as real pairs."""
        batch = Batch(self._tasks[f"{kind}_imaginary"], points)
        self._evaluate(batch, [kind])
        size = (kind == "residual" and self._residual_size) or 1
        return [np.full(size, np.nan) if value is None else value for value in batch.values]

    def hessian(self, x: Vector) -> Any:
        """The Hessian at ``x``, dense or sparse."""
        if "hessian" not in self._sources and self._differences:
            return self._differences.hessian_of(self, x)
        return self._derivative("hessian", x)

    def cost_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        """The cost and the gradient, which is NaN if the point is rejected."""
        task = self._tasks.get("cost_and_gradient")
        if task is None:
            cost = self.cost(x)
            return cost, self.gradient(x, cost) if math.isfinite(cost) else np.full(x.size, np.nan)
        counts = self.ledger.counts
        if counts.cost + counts.residual >= self.max_nfev:
            raise self._out_of_evaluations()
        if counts.gradient + counts.jacobian >= self.max_njev:
            raise self._out_of_derivatives()
        counts.cost += 1
        counts.gradient += 1
        both = self.evaluator.evaluate_one(task, x)
        if both is None:
            return math.nan, np.full(x.size, np.nan)
        if self.constraints is None:
            self.ledger.best.consider(x, both[0], counts.cost + counts.residual)
        return both

    def cost_and_gradient_and_hessian(self, x: Vector) -> tuple[float, Vector, Any]:
        """The cost, the gradient and the Hessian, which is None if the point is rejected."""
        if task := self._tasks.get("cost_and_gradient_and_hessian"):
            values = self._fused(task, x)
            return values["cost"], values["gradient"], values["hessian"]
        cost, gradient = self.cost_and_gradient(x)
        return cost, gradient, self.hessian(x) if math.isfinite(cost) else None

    def residual(self, x: Vector) -> Vector:
        """The residuals at ``x``."""
        task = self._sources["residual"]
        if task.name == "residual_and_jacobian":
            return self._fused(task, x)["residual"]
        ledger = self.ledger
        counts = ledger.counts
        if counts.cost + counts.residual >= self.max_nfev:
            raise self._out_of_evaluations()
        counts.residual += 1
        residual = self.evaluator.evaluate_one(task, x)
        if residual is None or len(residual) != self._residual_size:
            residual = self._named(task, residual, x)["residual"]
        if self.constraints is None:
            ledger.best.consider(x, self.cost_of_residual(residual), counts.cost + counts.residual)
        return residual

    def probes_singly(self, count: int) -> bool:
        """Whether ``count`` residual probes would be made one by one in any case.

        Like the batch itself, it ends the iteration if the budget cannot pay for them all.
        """
        task = self._batched["residual"]
        self._require_budget(parts_of(task), count)
        return self.evaluator.workers == 1 and not task.vectorized

    def residual_batch(self, points: Matrix) -> list[Vector]:
        """The residuals at each row of ``points``, evaluated together as probes."""
        task = self._batched["residual"]
        batch = Batch(task, points)
        self._evaluate(batch, parts_of(task))
        size = self._residual_size
        return [
            value
            if type(value) is np.ndarray and len(value) == size
            else self._named(task, value, points[0])["residual"]
            for value in batch.values
        ]

    def jacobian(self, x: Vector, residual: Vector | None = None) -> Any:
        """The Jacobian at ``x``, dense or sparse. Giving the ``residual`` saves a probe."""
        if task := self._tasks.get("jacobian"):
            counts = self.ledger.counts
            if counts.gradient + counts.jacobian >= self.max_njev:
                raise self._out_of_derivatives()
            counts.jacobian += 1
            return self.evaluator.evaluate_one(task, x)
        if "jacobian" not in self._sources and self._differences:
            return self._differences.jacobian_of(self, x, residual)
        return self._derivative("jacobian", x)

    def residual_and_jacobian(self, x: Vector) -> tuple[Vector, Any]:
        """The residuals and the Jacobian, which is None if the point is rejected."""
        if task := self._tasks.get("residual_and_jacobian"):
            values = self._fused(task, x)
            return values["residual"], values["jacobian"]
        residual = self.residual(x)
        return residual, self.jacobian(x, residual) if np.isfinite(residual).all() else None

    def constrained_batch(
        self, points: Matrix, *, probe: bool = False, penalties: Vector | None = None
    ) -> tuple[Vector, ConstraintValues]:
        """The cost and the constraints at each row, both evaluated in the same call."""
        costs, values = self._judge(*self._candidate_task(), points, probe, penalties)
        assert values is not None
        return costs, values

    def constraint_batch(self, points: Matrix) -> ConstraintValues:
        """The constraints alone at each row, without a call of the objective."""
        batch = Batch(self._tasks["constraints"], points)
        self._evaluate(batch, ["constraint"])
        return stack_constraints(batch.values)

    def constraint_jacobians(self, x: Vector) -> tuple[Any, Any] | None:
        """The known rows of the Jacobians of ``g`` and ``h``, or None if ``x`` is rejected."""
        return self.evaluator.evaluate_one(self._tasks["slopes"], x)

    def _derivative(self, kind: str, x: Vector) -> Any:
        """A derivative, which the last fused call may have left over."""
        if self._spare and kind in self._spare[1] and np.array_equal(self._spare[0], x):
            return self._spare[1].pop(kind)
        return self._fused(self._sources[kind], x)[kind]

    def _fused(self, task: Task, x: Vector) -> dict[str, Any]:
        """One call of any task, with its values by kind."""
        kinds = parts_of(task)
        self._require_budget(kinds, 1)
        self._count(kinds, 1)
        values = self._named(task, self.evaluator.evaluate_one(task, x), x)
        if "residual" in values:
            cost = self.cost_of_residual(values["residual"])
        else:
            cost = values.get("cost", math.nan)
        if self.constraints is None:
            self.ledger.best.consider(x, cost, self.counts.nfev)
        if len(kinds) > 1:
            self._spare = x.copy(), dict(values)
        return values

    def _candidate_task(self) -> tuple[Task, tuple[str, ...]]:
        task = self._cost_batch
        assert task is not None
        if self.constraints is None:
            return task, parts_of(task)
        return self._tasks["constrained"], (*parts_of(task), "constraint")

    def _judge(
        self,
        task: Task,
        kinds: tuple[str, ...],
        points: Matrix,
        probe: bool,
        penalties: Vector | None,
    ) -> tuple[Vector, ConstraintValues | None]:
        """The costs from any task that gives them, with the constraints if it gives those too."""
        before = self.counts.nfev
        batch = Batch(task, self._affordable(points, probe))
        try:
            self._evaluate(batch, kinds)
        finally:
            costs, values = outcomes_of(batch)
            if not probe and (self.constraints is None or values is not None):
                self.ledger.best.consider_batch(
                    points, costs, before, values, self.slack, penalties
                )
        if len(costs) < len(points):
            raise self._out_of_evaluations()
        return costs, values

    def _named(self, task: Task, value: Any, x: Vector) -> dict[str, Any]:
        """The parts of a task's value by kind, with stand-ins if the point was rejected."""
        kinds = parts_of(task)
        if value is None:
            rejected = {
                "cost": math.nan,
                "gradient": np.full(x.size, np.nan),
                "residual": np.full(self._residual_size or 1, np.nan),
            }
            return {kind: rejected.get(kind) for kind in kinds}
        values = dict(zip(kinds, value if len(kinds) > 1 else (value,), strict=True))
        if "residual" in values:
            size = values["residual"].size
            if self._residual_size not in (None, size):
                raise ReturnValueError(
                    f"the residual function returned {size} values, "
                    f"after {self._residual_size} on its first call"
                )
            self._residual_size = size
        return values
