"""Where a search by CMA-ES stands."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.sampling.state import SamplerState

#: Above this many variables, the axis lengths would cost the history more than the search.
_MOST_AXES = 100


class CmaEsState(SamplerState):
    """The state of :class:`CmaEs`, which starts at N(mean, sigma² diag(stds²)).

    ``param`` and ``cost`` are the mean and its cost, which is NaN unless the mean is evaluated;
    ``best_param`` and ``best_cost`` are the best point evaluated. All points are in the user's
    coordinates. With several runs, the properties describe the one with the lowest median value.
    An injected point counts with at most the step of a long sample, however far away it is.
    """

    def __init__(self, mean: ArrayLike, sigma: float = 0.5, stds: ArrayLike | None = None) -> None:
        super().__init__(mean, sigma, stds)

    @property
    def sigma(self) -> float:
        """The step size σ."""
        return self.sampler.core.distribution.sigma if self.sampler else self.first_sigma

    @property
    def stds(self) -> Vector:
        """The standard deviation of each variable, before any bound folds it."""
        if self.sampler is None:
            return self.first_sigma * self.first_scale
        return self.sampler.core.domain.widen(self.sampler.core.distribution.stds)

    @property
    def population(self) -> Matrix:
        """The last generation's points, in a stable order of rising cost, with NaN last."""
        return self._sorted_generation()[0]

    @property
    def population_costs(self) -> Vector:
        """Their costs."""
        return self._sorted_generation()[1]

    def details(self) -> dict[str, Any]:
        details = {"sigma": self.sigma, "mean": self.param.copy(), "stds": self.stds}
        if self.sampler is not None and self.param.size <= _MOST_AXES:
            details["axis_lengths"] = self.sampler.core.distribution.covariance.axis_lengths()
        return details

    def _sorted_generation(self) -> tuple[Matrix, Vector]:
        last = self.sampler and self.sampler.core.last
        if last is None:
            return np.empty((0, self.param.size)), np.empty(0)
        order = ranking(last.costs)
        return last.points[order], last.costs[order]
