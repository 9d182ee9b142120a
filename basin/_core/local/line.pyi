from typing import Any

from basin._typing import Vector

ROUNDING: float

class Trial:
    step: float
    cost: float
    slope: float
    too_high: bool
    x: Vector
    gradient: Vector | None

class Line:
    origin: Trial
    longest: float
    rejections: int
    def __init__(self, problem: Any, state: Any, direction: Vector) -> None: ...
    def at(
        self, step: float, decrease: float = ..., lowest: Trial | None = ...
    ) -> Trial | None: ...
    def value_at(self, step: float) -> Trial | None: ...
    def with_gradient(self, trial: Trial) -> Trial | None: ...
    def is_too_short(self, step: float) -> bool: ...
    def secant(self, trial: Trial) -> tuple[Vector, Vector, float]: ...
