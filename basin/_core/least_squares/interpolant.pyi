from collections.abc import Callable

from basin._core.least_squares.linear_model import LinearModel, Step
from basin._typing import Matrix, Vector

class Interpolant:
    jacobian: Matrix
    residual: Vector
    def __init__(
        self,
        x: Vector,
        residual: Vector,
        points: list[Vector],
        values: list[Vector],
        scale: Vector,
        nugget: float,
    ) -> None: ...
    def at(self, step: Vector) -> Vector: ...
    def bent(
        self, linear: LinearModel, step: Step, cost_of: Callable[[Vector], float]
    ) -> Vector: ...
    def expected_error(self, step: Vector) -> float: ...
    def least_certain(self, number: int) -> tuple[Matrix, Vector]: ...
    def least_useful(self, number: int) -> list[int]: ...

def rescale_region(
    scale: Vector, sizes: Vector, largest: Vector, x: Vector, norms: Vector, misfit: float
) -> tuple[Vector, Vector]: ...
