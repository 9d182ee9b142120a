"""The wrapper through which a solver evaluates the user's functions."""

import contextlib
import math
from typing import Any, Protocol, cast

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import Task
from basin.evaluation.choice import EvaluationSettings, batch_size_for, choose_evaluator
from basin.evaluation.evaluator import Evaluator
from basin.framework.problem.constraints import Constraints, ConstraintValues, constraints_of
from basin.framework.problem.counting import CountingEvaluator
from basin.framework.problem.evaluation_log import EvalCounts, EvaluationLog
from basin.framework.problem.omitting import OmittingEvaluator
from basin.framework.problem.returned import ConstraintsFoundError, WithReturned
from basin.framework.problem.simulating import SimulatingEvaluator
from basin.framework.problem.tasks import (
    costs_in,
    imaginary_tasks,
    parts_of,
    sources_of,
    stack_constraints,
    tasks_of,
)
from basin.framework.space.box import Box, box_of


class Differences(Protocol):
    """Supplies the derivatives that a problem lacks, by probing it."""

    method: str

    def refine(self, problem: "Problem") -> bool: ...
    def gradient_of(self, problem: "Problem", x: Vector, cost: float | None) -> Vector: ...
    def hessian_of(self, problem: "Problem", x: Vector) -> Any: ...
    def jacobian_of(self, problem: "Problem", x: Vector, residual: Vector | None) -> Any: ...


class Problem:
    """Wraps the user's object; counts its evaluations, enforces the budget, keeps the best point.

    Solvers evaluate through this and nothing else. Points are C-contiguous float64 arrays, which
    are left as they are, and the solver owns what it gets back. A rejected point gives NaN, or
    None in place of a matrix. A ``probe`` is counted but is no candidate for the best point.

    Candidates may come with ``penalties``. The best point is then the one of least cost plus
    penalty, and a penalty of ``inf`` marks a point as infeasible. Costs never include them.

    Where a parameter has a log scale, the points, the box and the derivatives here are those of
    its logarithm, and the user's functions get the parameter itself.

    Attributes:
        box: The bounds, with ``lower`` and ``upper`` vectors, or None.
        constraints: All the constraints, or None. If the objective returns some, the run begins
            again with them here, and asking for their values then counts in ``nfev``.
        batch_size: How many points take no longer to evaluate than one, by the caller's account.
            A solver should fill rounds of this size. Unlike the number of workers, it may change
            the course of a run.
    """

    def __init__(self, definition: Any) -> None:
        definition = self._definition = self._take_apart(definition)
        omits = getattr(definition, "_omits_nan", False) is True
        self.counter: CountingEvaluator = (OmittingEvaluator if omits else CountingEvaluator)(
            EvaluationLog()
        )
        self.box: Box | None = None
        self.constraints: Constraints | None = None
        self._declared: Constraints | None = None
        self.batch_size = 1
        self.running = False
        self._tasks: dict[str, Task] = {}
        self._spare: tuple[Vector, dict[str, Any]] | None = None
        self._last_gradient: tuple[Vector, Vector] | None = None

    def _take_apart(self, definition: Any) -> Any:
        """What a FiniteDiff wraps. Its probes are counted and batched here."""
        is_wrapped = hasattr(definition, "gradient_of")
        self._differences: Differences | None = definition if is_wrapped else None
        return definition.problem if is_wrapped else definition

    def prepare(self, n: int, settings: EvaluationSettings | None = None) -> None:
        """Read the definition for ``n`` variables, and choose where it is evaluated (here)."""
        space = self.log.space
        self.box = space.search_box(box_of(self._definition, n))
        declared = constraints_of(getattr(self._definition, "constraints", None), n)
        self.constraints = self._declared = declared
        self.counter.constrained = self.counter.declares_constraints = declared is not None
        self._tasks = tasks = tasks_of(self._definition, declared)
        if self._differences and self._differences.method == "complex":
            tasks |= imaginary_tasks(tasks)
        for task in tasks.values():
            task.names = space.names if space.by_name else None
        self._sources = sources_of(tasks)
        self._batched = sources_of(tasks, batched=True)
        settings = settings or EvaluationSettings(n_jobs=1)
        self.evaluator = choose_evaluator(tasks, settings)
        if settings.batch_size is not None:
            self.batch_size = batch_size_for(settings.batch_size, self.evaluator.workers)
        self._include_returned()

    def resume_from(self, log: EvaluationLog) -> None:
        """Count on from ``log``."""
        self.counter.resume_from(log)
        self._include_returned()

    def begin_again(self, definition: Any) -> None:
        """Include the objective's constraints, and take any differences from ``definition``."""
        if definition is not self:
            self._take_apart(definition)
        self._include_returned()

    def _include_returned(self) -> None:
        """Add the constraints that the objective returns, if the log knows of any."""
        if self.log.returns_constraints and self._tasks:
            objective = self._tasks.get("cost_and_gradient") or self._batched["cost"]
            self.counter = SimulatingEvaluator(self.counter, self._tasks, objective)
            self.constraints = WithReturned(self._declared)

    def keep_account_in(self, ledger: EvaluationLog) -> None:
        """Another name for :meth:`resume_from`."""
        self.resume_from(ledger)

    @property
    def log(self) -> EvaluationLog:
        """The counts, the best point and the failures of the run."""
        return self.counter.log

    ledger = log

    @property
    def counts(self) -> EvalCounts:
        """The evaluations begun so far."""
        return self.counter.log.counts

    @property
    def max_nfev(self) -> float:
        """The limit on evaluations, or ``inf``."""
        return self.counter.budget.max_nfev

    @max_nfev.setter
    def max_nfev(self, limit: float) -> None:
        self.counter.budget.max_nfev = limit

    @property
    def max_njev(self) -> float:
        """The limit on evaluations of the gradient or the Jacobian, or ``inf``."""
        return self.counter.budget.max_njev

    @max_njev.setter
    def max_njev(self, limit: float) -> None:
        self.counter.budget.max_njev = limit

    @property
    def evaluator(self) -> Evaluator:
        """What runs the functions. Its ``workers`` says how many at a time."""
        return self.counter.evaluator

    @evaluator.setter
    def evaluator(self, evaluator: Evaluator) -> None:
        self.counter.evaluator = evaluator
        evaluator.failures = self.log.failures

    @property
    def tasks(self) -> dict[str, Task]:
        """The functions of the problem by name, for calls that are not to be counted."""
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
        return float(self.counter.call(task, x)) if task.scalar else self._fused(task, x)["cost"]

    def cost_batch(
        self, points: Matrix, *, probe: bool = False, penalties: Vector | None = None
    ) -> Vector:
        """The cost at each row of ``points``, evaluated together."""
        task = self._batched["cost"]
        batch = self.counter.evaluate(task, points, probe, penalties)
        return batch.values if task.scalar else costs_in(batch)

    def gradient(self, x: Vector, cost: float | None = None) -> Vector:
        """The gradient at ``x``. Giving the ``cost`` there saves a difference probe."""
        if task := self._tasks.get("gradient"):
            gradient = self.counter.call(task, x)
            gradient = np.full(x.size, np.nan) if gradient is None else gradient
        elif "gradient" not in self._sources and self._differences:
            gradient = self._differences.gradient_of(self, x, cost)
        else:
            gradient = self._derivative("gradient", x)
        if self.counter.log_scale is not None:
            self._last_gradient = x.copy(), gradient.copy()
        return gradient

    def gradient_batch(self, points: Matrix) -> list[Vector]:
        """The user's own gradient at each row of ``points``, evaluated together as probes."""
        task, scale = self._sources["gradient"], self.counter.log_scale
        values = self.counter.evaluate(task, points, True).values
        gradients = [self._by_kind(task, value, points[0])["gradient"] for value in values]
        return gradients if scale is None else list(gradients * scale.slopes(points))

    def imaginary_batch(self, kind: str, points: Matrix) -> list[Vector]:
        """The imaginary part of the cost or residuals at complex probes, given as real pairs."""
        batch = self.counter.evaluate(self._tasks[f"{kind}_imaginary"], points, True)
        size = (kind == "residual" and self.counter.residual_size) or 1
        return [np.full(size, np.nan) if value is None else value for value in batch.values]

    def hessian(self, x: Vector) -> Any:
        """The Hessian at ``x``, dense or sparse."""
        if "hessian" not in self._sources and self._differences:
            return self._differences.hessian_of(self, x)
        hessian, scale = self._derivative("hessian", x), self.counter.log_scale
        if hessian is None or scale is None or len(self._sources["hessian"].kinds) > 1:
            return hessian
        last = self._last_gradient
        known = last is not None and np.array_equal(last[0], x)
        return scale.with_curvature(hessian, last[1] if last and known else self.gradient(x))

    def cost_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        """The cost and the gradient, which is NaN if the point is rejected."""
        task = self._tasks.get("cost_and_gradient")
        if task is None:
            cost = self.cost(x)
            return cost, self.gradient(x, cost) if math.isfinite(cost) else np.full(x.size, np.nan)
        both = self.counter.call(task, x) or (math.nan, np.full(x.size, np.nan))
        if self.counter.log_scale is not None:
            self._last_gradient = x.copy(), both[1].copy()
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
        if len(task.kinds) > 1:
            return self._fused(task, x)["residual"]
        residual = self.counter.call(task, x)
        return self._by_kind(task, None, x)["residual"] if residual is None else residual

    def probes_singly(self, count: int) -> bool:
        """Whether ``count`` residual probes would be made one by one in any case.

        Like the batch itself, it ends the iteration if the budget cannot pay for them all.
        """
        if self.batch_size > 1:
            return False
        task = self._batched["residual"]
        self.counter.budget.allow(task, count, True)
        return self.evaluator.workers == 1 and not task.vectorized

    def residual_batch(self, points: Matrix) -> list[Vector]:
        """The residuals at each row of ``points``, evaluated together as probes."""
        task, size = self._batched["residual"], self.counter.residual_size
        return [
            value
            if type(value) is np.ndarray and len(value) == size
            else self._by_kind(task, value, points[0])["residual"]
            for value in self.counter.evaluate(task, points, True).values
        ]

    def jacobian(self, x: Vector, residual: Vector | None = None) -> Any:
        """The Jacobian at ``x``, dense or sparse. Giving the ``residual`` saves a probe."""
        if task := self._tasks.get("jacobian"):
            return self.counter.call(task, x)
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
        batch = self.counter.evaluate(self._candidate_task, points, probe, penalties)
        costs, values = self.counter.outcomes_of(batch)
        assert values is not None
        return costs, values

    def constraint_batch(self, points: Matrix) -> ConstraintValues:
        """The constraints alone at each row. The objective is called only if it returns some."""
        if isinstance(self.constraints, WithReturned):
            return cast(SimulatingEvaluator, self.counter).constraints_at(points)
        batch = self.counter.evaluate(self._tasks["constraints"], points, True)
        return stack_constraints(batch.values)

    def constraint_jacobians(self, x: Vector) -> tuple[Any, Any] | None:
        """The known rows of the Jacobians of ``g`` and ``h``, or None if ``x`` is rejected."""
        if self._declared is None:
            return np.zeros((0, x.size)), np.zeros((0, x.size))
        return self.counter.call(self._tasks["slopes"], x)

    @property
    def in_flight(self) -> int:
        """How many points have been submitted and not yet collected."""
        return len(self.counter.log.in_flight)

    def submit(self, x: Vector, penalty: float = 0.0) -> int:
        """Begin to evaluate ``x``, and return its ticket, which is its place in ``nfev``.

        A state that is saved with points in flight submits them again when it is resumed. When
        a run ends there are none, and its tickets are void.
        """
        return self.counter.submit(self._candidate_task, x, penalty)

    def collect(self) -> tuple[int, float, ConstraintValues | None]:
        """Wait for any point in flight. Return its ticket, its cost and its constraint values."""
        return self.counter.collect(self._candidate_task)

    def recall(self, wait: bool) -> None:
        """Leave no point in flight: ``wait`` for them, or else end their evaluation.

        Values that have arrived count for the best point. A call never begun is not counted.
        """
        while wait and self.in_flight:
            with contextlib.suppress(ConstraintsFoundError):
                self.collect()
        self.counter.abandon()

    @property
    def _candidate_task(self) -> Task:
        return self._tasks.get("constrained") or self._batched["cost"]

    def _derivative(self, kind: str, x: Vector) -> Any:
        """A derivative, which the last fused call may have left over."""
        if self._spare and kind in self._spare[1] and np.array_equal(self._spare[0], x):
            return self._spare[1].pop(kind)
        return self._fused(self._sources[kind], x)[kind]

    def _fused(self, task: Task, x: Vector) -> dict[str, Any]:
        """One call of any task, with its values by kind."""
        values = self._by_kind(task, self.counter.call(task, x), x)
        if len(values) > 1:
            self._spare = x.copy(), dict(values)
        return values

    def _by_kind(self, task: Task, value: Any, x: Vector) -> dict[str, Any]:
        """The parts of a task's value by kind, with NaN or None if the point was rejected."""
        if value is None:
            rejected = {
                "cost": math.nan,
                "gradient": np.full(x.size, np.nan),
                "residual": np.full(self.counter.residual_size or 1, np.nan),
            }
            return {kind: rejected.get(kind) for kind in task.kinds}
        values = parts_of(task, value)
        if "residual" in values:
            self.counter.check_size(values["residual"])
        return values
