from basin._core.interpolation.models import Models
from basin._typing import Vector

class Steps(Models):
    rejections: int
    length: float
    gain: float
    relief: float
    shift: float
    def reject(self, x: Vector) -> None: ...
    def downhill(self, radius: float) -> Vector | None: ...
    def spreading(self, place: int, radius: float) -> Vector | None: ...
