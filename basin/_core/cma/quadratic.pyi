from basin._typing import Indices, Matrix, Vector

def fit(
    points: Matrix,
    values: Vector,
    rows: Indices,
    size: int,
    bends: Vector,
    margin: float,
    top_weight: float,
    reach: float,
    same_on_every_cpu: bool = False,
) -> Vector | None: ...
def evaluate(coefficients: Vector, points: Matrix) -> Vector: ...
def kendall_tau(first: Vector, second: Vector) -> float: ...
