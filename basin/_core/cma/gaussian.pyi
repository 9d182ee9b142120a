from typing import Any

from basin._core.cma.covariance import Covariance
from basin._core.random.chacha import ChaCha8
from basin._typing import Matrix, Vector

class Gaussian:
    n: int
    popsize: int
    covariance: Covariance
    mean: Vector
    sigma: float
    mean_rate: float
    generation: int
    spread: float
    coordinate_stuck: bool
    axis_stuck: bool
    failed: bool
    def __init__(
        self,
        parameters: Any,
        covariance: Covariance,
        mean: Vector | float,
        sigma: float,
        scale: Vector | float,
        least_std: Vector | float = ...,
        most_std: Vector | float = ...,
    ) -> None: ...
    def save(self) -> dict[str, Any]: ...
    @property
    def scale(self) -> Vector: ...
    @property
    def stds(self) -> Vector: ...
    def sample(self, random: ChaCha8) -> Matrix: ...
    def unwhiten(self, z: Matrix) -> Matrix: ...
    def whiten(self, points: Matrix) -> Matrix: ...
    def substitute(self, row: int, point: Vector, foreign: bool = True) -> bool: ...
    def set_least_stds(self, least_std: Vector | float) -> None: ...
    def update(self, values: Vector) -> float: ...
    def degenerate(self) -> str | None: ...
