from typing import Any

from basin._typing import Vector

class NativeFunction:
    owner: Any
    def __init__(self, capsule: Any, wide: bool, takes_data: bool, owner: Any) -> None: ...
    def __call__(self, x: Vector) -> float: ...
