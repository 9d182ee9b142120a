from basin._core.interpolation.models import Models
from basin._typing import Vector

class Steps(Models):
    walls: int
    length: float
    gain: float
    relief: float
    shift: float
    def downhill(self, radius: float) -> Vector | None: ...
    def spreading(self, place: int, radius: float) -> Vector | None: ...
