from collections.abc import Callable
from typing import Any

from basin._typing import Matrix, Vector

class Batch:
    task: Any
    points: Matrix
    values: Any
    started: int
    candidates: bool
    def __init__(self, task: Any, points: Matrix, candidates: bool = False) -> None: ...
    def call_each(
        self, function: Callable[[Vector], Any], convert: Callable[[Any], float]
    ) -> None: ...

def lowest_below(costs: Vector, ceiling: float = ...) -> int: ...
def copy_of(array: Vector) -> Vector: ...
def plain_pair(returned: Any, x: Vector) -> tuple[float, Vector] | None: ...
