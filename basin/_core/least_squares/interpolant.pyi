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
    def expected_error(self, step: Vector) -> float: ...
    def slope_errors(self) -> Matrix: ...
    def least_useful(self, number: int) -> list[int]: ...

def balanced_scale(norms: Vector, sizes: Vector, power: float, floor: float) -> Vector: ...
