from basin._typing import Matrix, Vector

class Subproblem:
    def __init__(self, n: int, most_rows: int) -> None: ...
    def solve(
        self,
        gradient: Vector,
        hessian: Matrix,
        radius: float,
        normals: Matrix,
        limits: Vector,
        equalities: int = 0,
    ) -> Vector: ...
