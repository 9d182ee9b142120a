from collections.abc import Callable
from typing import Any

from basin._typing import Vector

def unknown_costs(count: int) -> Vector: ...
def call_each(
    function: Callable[[Vector], Any], convert: Callable[[Any], float], batch: Any
) -> None: ...
def lowest_below(costs: Vector, ceiling: float = ...) -> int: ...
