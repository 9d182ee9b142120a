from collections.abc import Callable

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
    whole: LinearModel
    usable: LinearModel
    model: LinearModel
    full_step: Step
    full_size: float
    def __init__(self, n: int) -> None: ...
    def restart(self) -> None: ...
    def survey(
        self, x: Vector, cost: float, whole: LinearModel, usable: LinearModel, full_rank: bool
    ) -> None: ...
    def floored(self, change: float) -> Vector: ...
    def grow_wary(self) -> None: ...
    def size_of(self, step: Vector) -> float: ...
    def propose(self) -> Step: ...
    def attempt(
        self,
        step: Step,
        point: Vector | None,
        residual_at: Callable[[Vector], Vector],
        cost_of: Callable[[Vector], float],
        allows: Callable[[Vector, Vector], bool] | None,
        accept: Callable[[Vector, float, Vector], None],
    ) -> float: ...

def moved(x: Vector, step: Vector) -> Vector | None: ...
