"""A quadratic model of a function, in coordinates that no unit affects."""

from typing import NamedTuple

import numpy as np

from basin._typing import Matrix, Vector


class Model(NamedTuple):
    """A quadratic along its principal ``axes``, which are moves, from the flattest up."""

    axes: Matrix
    slopes: Vector
    bends: Vector

    @classmethod
    def of(cls, moves: Matrix, slopes: Vector, hessian: Matrix, bend: float) -> "Model":
        """From derivatives along ``moves``. Those that bend by more than ``bend`` are cut to it."""
        scales = np.sqrt(bend / np.maximum(np.abs(hessian.diagonal()), bend))
        bends, turn = np.linalg.eigh(scales[:, np.newaxis] * hessian * scales)
        return cls(turn.T * scales @ moves, turn.T * scales @ slopes, bends)

    def by_length(self, sizes: Vector, bend: float) -> "Model":
        """The same convex model along axes that all have this ``bend``, from the longest down."""
        scales = np.sqrt(bend / self.bends)
        turn = np.linalg.svd(scales[:, np.newaxis] * self.axes / sizes, full_matrices=False)[0].T
        return Model(turn * scales @ self.axes, turn * scales @ self.slopes, 0 * scales + bend)

    def newton(self, least_bend: float) -> tuple[Vector, float]:
        """Newton's step and its gain. Taking the bends' sizes makes it go downhill."""
        lengths = -self.slopes / np.maximum(np.abs(self.bends), least_bend)
        return lengths @ self.axes, -0.5 * float(lengths @ self.slopes)
