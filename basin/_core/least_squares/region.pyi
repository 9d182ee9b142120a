from basin._core.least_squares.linear_model import LinearModel, Step
from basin._typing import Matrix, Vector

class Region:
    radius: float
    damping: float
    last_size: float
    earlier_size: float
    mismatch: float
    norms: Vector
    extent: Vector
    curvature: Matrix | None
    wary: bool
    restarted: bool
    curved: bool
    last_step: tuple[Vector, Vector, Vector] | None
    scale: Vector
    full_model: LinearModel
    reduced_model: LinearModel
    model: LinearModel
    full_step: Step
    full_size: float
    def __init__(self, n: int) -> None: ...
    def restart(self) -> None: ...
    def set_models(
        self,
        x: Vector,
        cost: float,
        full_model: LinearModel,
        reduced_model: LinearModel,
        full_rank: bool,
    ) -> None: ...
    def floored(self, change: float) -> Vector: ...
    def note_failure(self) -> None: ...
    def size_of(self, step: Vector) -> float: ...
    def propose(self) -> Step: ...
    def corrected(
        self, step: Step, tried: Vector, residual: Vector, actual_reduction: float
    ) -> Vector | None: ...
    def compare_models(self, step: Step, actual_reduction: float) -> None: ...
    def record(self, step: Vector, residual: Vector) -> None: ...

def moved(x: Vector, step: Vector) -> Vector | None: ...
