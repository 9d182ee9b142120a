"""The compiled search distribution, as a record that can be stored and copied."""

import copy
from typing import Any, Self

import numpy as np

from basin._core.cma.covariance import Covariance
from basin._core.cma.covariance_cholesky import CholeskyCovariance
from basin._core.cma.covariance_jacobi import JacobiCovariance
from basin._core.cma.gaussian import Gaussian
from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Vector
from basin.framework.record import Record, restore_kernel
from basin.solvers.cma.parameters import parameters


class Distribution(Gaussian, Record):
    """A :class:`Gaussian` with the default parameters.

    ``form`` is ``"diagonal"``, or the decomposition of a full covariance matrix.
    """

    def __init__(
        self,
        form: str,
        popsize: int,
        active: bool,
        mean: Vector,
        sigma: float = 1.0,
        scale: Vector | float = 1.0,
        least_std: Vector | float = 0.0,
        most_std: Vector | float = np.inf,
    ) -> None:
        self.form, self.active = form, active
        self.parameters = parameters(mean.size, popsize, active, form == "diagonal")
        covariance = _covariance_class(form)(mean.size)
        super().__init__(self.parameters, covariance, mean, sigma, scale, least_std, most_std)

    def selection(self, values: Vector) -> tuple[Indices, Vector]:
        """The rows that are recombined, best first and none rejected, and their weights."""
        rows = ranking(values)[: min(self.popsize // 2, np.count_nonzero(values < np.inf))]
        weights = np.array(self.parameters.weights[: rows.size])
        return rows, weights / weights.sum()

    def with_popsize(self, popsize: int) -> Self:
        """A copy that draws and learns from another number of points."""
        rows = {"z": 0.0, "y": 0.0, "foreign": 0}
        resized = type(self).__new__(type(self))
        resized.__setstate__(self.__getstate__() | rows | {"popsize": popsize})
        return resized

    def __getstate__(self) -> dict[str, Any]:
        kind = {"form": self.form, "popsize": self.popsize, "active": self.active}
        return kind | copy.deepcopy(self.save() | {"covariance": self.covariance.save()})

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Distribution.__init__(self, saved["form"], saved["popsize"], saved["active"], saved["mean"])
        restore_kernel(self, saved)
        restore_kernel(self.covariance, saved["covariance"])


class OneThreadDistribution(Distribution):
    """Keeps LAPACK on one thread: more would change the bits, and spin during evaluations."""

    def update(self, values: Vector) -> float:
        if (self.generation + 1) % self.parameters.refresh_every or self.n < 16:
            return super().update(values)
        from basin.evaluation.blas import BLAS_LIMIT

        BLAS_LIMIT.hold(self, 1)
        try:
            return super().update(values)
        finally:
            BLAS_LIMIT.release(self)


def _covariance_class(form: str) -> type[Covariance]:
    if form == "lapack":
        from basin._core.cma.covariance_lapack import LapackCovariance

        return LapackCovariance
    return {"cholesky": CholeskyCovariance, "jacobi": JacobiCovariance}.get(form, Covariance)
