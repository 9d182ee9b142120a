from basin._typing import Indices, Matrix, Vector

def clipped_steps(x: Vector, relative: float, floor: Vector, ceiling: Vector) -> Vector: ...
def place_probes(
    x: Vector, steps: Vector, lower: Vector | None, upper: Vector | None, sides: int
) -> Matrix: ...
def probe_points(
    x: Vector, places: Matrix, columns: Indices, groups: Indices, count: int
) -> Matrix: ...
def quotients(
    x: Vector,
    base: Vector,
    values: list[Vector],
    places: Matrix,
    columns: Indices,
    groups: Indices,
    starts: Indices | None,
    rows: Indices | None,
    entries: Vector,
    measures: Matrix,
) -> None: ...
def column_errors(measures: Matrix, noise: float) -> tuple[Vector, Vector, float]: ...
def magnitude(x: Vector, base: Vector, measures: Matrix) -> float: ...
def not_above(values: Vector, columns: Indices, threshold: float) -> list[int]: ...
def group_columns(
    starts: Indices, rows: Indices, row_starts: Indices, row_columns: Indices, groups: Indices
) -> None: ...
