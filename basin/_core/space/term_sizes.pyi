from basin._typing import Matrix, Vector

def learn_terms(
    points: Matrix,
    values: Matrix,
    sizes: Vector,
    anchor: Vector,
    terms: Vector,
    too_near: float,
    near: float,
) -> None: ...
def tolerances_at(
    points: Matrix, sizes: Vector, anchor: Vector, errors: Vector, near: float, least: float
) -> Matrix: ...
