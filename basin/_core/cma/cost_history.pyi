from typing import Any

class CostHistory:
    window: int
    patience: int
    generations: int
    flat_for: int
    level: float
    gap: float
    scale: float
    stagnant: bool
    def __init__(self, window: int, patience: int) -> None: ...
    def save(self) -> dict[str, Any]: ...
    def add(
        self, best: float, median: float, worst: float, spread: float, progress: float
    ) -> None: ...
    def recent_range(self) -> float: ...
    def has_levelled(self) -> bool: ...
