from enum import Enum
from typing import NamedTuple

from basin._typing import Matrix, Vector

class Status(Enum):
    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVEX = 2
    FAILED = 3

class Solution(NamedTuple):
    status: Status
    x: Vector
    multipliers: Vector
    bound_multipliers: Vector

def solve_qp(
    hessian: Matrix,
    gradient: Vector,
    rows: Matrix | None = None,
    limits: Vector | None = None,
    equalities: int = 0,
    lower: Vector | None = None,
    upper: Vector | None = None,
    penalties: Vector | None = None,
) -> Solution: ...
