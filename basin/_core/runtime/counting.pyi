from typing import Any

from basin._core.runtime.calls import Batch
from basin._typing import Matrix, Vector

class Budget:
    counts: Any
    max_nfev: float
    max_njev: float
    def __init__(self, counts: Any) -> None: ...
    def allow(self, task: Any, calls: int, all_or_none: bool) -> int: ...
    def count(self, task: Any, calls: int) -> int: ...
    def spend(self, task: Any) -> int: ...

class Counter:
    budget: Any
    log: Any
    log_scale: Any
    evaluator: Any
    constrained: bool
    checks_outputs: bool
    def call(self, task: Any, x: Vector) -> Any: ...
    def evaluate(
        self, task: Any, points: Matrix, probe: bool, penalties: Vector | None = None
    ) -> Batch: ...
    def consider_one(self, x: Vector, cost: float, before: int) -> None: ...
    def consider_rows(self, points: Matrix, costs: Vector, before: int) -> None: ...
