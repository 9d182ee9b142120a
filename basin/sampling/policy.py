"""Evaluates only some points of a generation, or some of them several times."""

from typing import Any, Protocol

from basin._typing import Indices, Matrix, Vector
from basin.framework.solver import StoredPoints
from basin.sampling.candidates import Candidates, plus
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Wrapper


class EvaluationPolicy(Protocol):
    """Decides which points of a generation are evaluated, and how often. It is a record."""

    def begin(self, sampler: Any, points: Matrix) -> None:
        """Take up a new generation, in the sampler's coordinates."""

    def wanted(self) -> Indices:
        """The rows to evaluate next, as one batch: none once the generation can be ranked."""

    def record(self, rows: Indices, values: Vector) -> None:
        """Take note of their values."""

    def conclude(self, sampler: Any) -> Vector:
        """A value for every point, to rank them by."""


class PolicySampler(Wrapper):
    """Asks for the rows that a policy wants, until that can rank the whole generation."""

    inner: GenerationSampler

    def __init__(self, inner: GenerationSampler, policy: EvaluationPolicy) -> None:
        super().__init__(inner)
        self.policy = policy
        self.generation: Candidates | None = None

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if count is not None:
            return self.inner.ask(solver, count)
        if self.generation is None:
            self.generation = self.inner.ask(solver)
            self.policy.begin(self.inner, self.generation.internal)
        return self.generation.take(self.policy.wanted())

    def tell(self, solver: Any, told: Candidates) -> bool:
        inner, policy, generation = self.inner, self.policy, self.generation
        assert generation is not None
        rows = policy.wanted()
        policy.record(rows, inner.values(told))
        if inner.incumbent is not None:
            inner.incumbent.consider(inner, told)
        if told.constraints is not None:
            generation.constraints = generation.constraints or [None] * len(generation)
            for row, values in zip(rows.tolist(), told.constraints, strict=True):
                generation.constraints[row] = values
        if policy.wanted().size:
            return False
        generation.costs, self.generation = policy.conclude(inner), None
        generation.is_estimated = True
        if (offsets := inner.offsets(generation)) is not None:
            generation.costs = plus(generation.costs, -offsets)
        return inner.tell(solver, generation)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.generation = None
        super().catch_up(solver, stored, best)
