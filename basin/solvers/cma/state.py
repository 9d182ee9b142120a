"""Where a search by CMA-ES stands."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.framework.state import State
from basin.solvers.cma.search import Search

#: Above this many variables, the axis lengths would cost the history more than the search.
_MOST_AXES = 100


class CmaEsState(State):
    """The state of :class:`CmaEs`, which starts at N(``mean``, ``sigma``² diag(``stds``²)).

    ``param`` and ``cost`` are the mean and its cost, which is NaN unless the mean is evaluated;
    ``best_param`` and ``best_cost`` are the best point evaluated. All points are in the user's
    coordinates. With several runs, the properties describe the one with the lowest median value.
    """

    def __init__(self, mean: ArrayLike, sigma: float = 0.5, stds: ArrayLike | None = None) -> None:
        super().__init__(mean)
        self.first_sigma = _checks.positive("sigma", sigma)
        self.first_scale = np.ones(self.param.size)
        if stds is not None:
            self.first_scale = _checks.step_sizes("stds", stds, self.param.size)
        self.first_covariance: Matrix | None = None
        self.offers: list[tuple[Vector, float | None]] = []
        self.search: Search = None  # type: ignore[assignment]

    @property
    def sigma(self) -> float:
        """The step size σ."""
        return self.search.run.distribution.sigma if self._is_searching else self.first_sigma

    @property
    def stds(self) -> Vector:
        """The standard deviation of each variable, before any bound folds it."""
        if not self._is_searching:
            return self.first_sigma * self.first_scale
        return self.search.domain.widen(self.search.run.distribution.stds)

    @property
    def population(self) -> Matrix:
        """The last generation's points, sorted by cost: stable, with NaN last."""
        return self._sorted_generation()[0]

    @property
    def population_costs(self) -> Vector:
        """Their costs."""
        return self._sorted_generation()[1]

    def inject(self, x: ArrayLike, cost: float | None = None) -> None:
        """Let ``x`` join the next generation. With its ``cost`` given, it is not evaluated.

        Its step counts with at most the length of a long sample, however far away it is.
        """
        point = _checks.point("the injected point", x)
        if point.size != self.param.size:
            raise ValueError(
                f"the injected point has {point.size} variables, but the mean has {self.param.size}"
            )
        known = cost is None or (isinstance(cost, float) and math.isnan(cost))
        self.offers.append((point, cost if known else _checks.real_number("cost", cost)))

    def details(self) -> dict[str, Any]:
        details = {"sigma": self.sigma, "mean": self.param.copy(), "stds": self.stds}
        if self._is_searching and self.param.size <= _MOST_AXES:
            details["axis_lengths"] = self.search.run.distribution.covariance.axis_lengths()
        return details

    @property
    def _is_searching(self) -> bool:
        return self.search is not None and bool(self.search.runs)

    def _sorted_generation(self) -> tuple[Matrix, Vector]:
        last = self.search.run.last if self._is_searching else None
        points, costs = last or (np.empty((0, self.param.size)), np.empty(0))
        order = ranking(costs)
        return points[order], costs[order]
