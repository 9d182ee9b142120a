from typing import Any

class Lagrange:
    n: int
    capacity: int
    count: int
    centre: int
    def __init__(self, n: int, capacity: int) -> None: ...
    def save(self) -> dict[str, Any]: ...
