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
    def call_each_for_array(
        self, function: Callable[[Vector], Any], read: Callable[[Any, Any], Any], ndim: int
    ) -> None: ...

def call_for_array(
    function: Callable[[Vector], Any], read: Callable[[Any, Any], Any], x: Vector, ndim: int
) -> Any: ...
def all_finite(x: Vector) -> bool: ...
def lowest_below(costs: Vector, ceiling: float = ...) -> int: ...
def copy_of(array: Vector) -> Vector: ...
def read_pair(
    convert: Callable[[Any, Vector], tuple[float, Vector]], returned: Any, x: Vector
) -> tuple[float, Vector]: ...
