"""Evaluates only as much of a generation as it takes to trust a model with the rest.

Hansen, *A Global Surrogate Assisted CMA-ES* (GECCO 2019), known as lq-CMA-ES. Unlike there, a
model that is trusted also lends its curvature to the covariance matrix, which would otherwise
take hundreds of generations to learn it, at one evaluation or more each.
"""

import math

import numpy as np

from basin import _checks
from basin._core.cma import quadratic
from basin._core.cma.curvature import Curvature
from basin._core.space.folding import straighten, unstraighten
from basin._typing import Indices, Matrix, Vector
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates
from basin.sampling.solver import default_popsize
from basin.solvers.cma.distribution import Distribution
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.cma.surrogate_model import fit_model, model_sizes, points_needed

#: The rank correlation between the model and the latest values at which the model is trusted.
_TRUSTED = 0.85
_FEWEST_COMPARED = 15
_ARCHIVED_PER_COEFFICIENT = 2.0
#: The share of the way to the model's shape that the covariance goes in a generation. It is less
#: for a large population, which learns quickly by itself and is there for rugged functions.
_STRETCH = 0.3
#: The model's optimum is sought within this many typical steps.
_FARTHEST = 1.5
_NO_ROWS = np.empty(0, dtype=np.intp)
_FIRST_ROW = np.zeros(1, dtype=np.intp)


class Surrogate(Record):
    """Decides which of a generation's points are evaluated, and estimates the others.

    The points that the model likes best go first. After each round the model is fitted again,
    and if it still ranks the latest values badly, half as many points again are evaluated.

    Args:
        domain: The search's. The model is fitted to the points as they lie in its box.
        batch: Each round is a multiple of this many points, as far as the generation has them.
        portable: Whether to give up some speed for the same bits on every CPU.
    """

    def __init__(self, domain: Domain, batch: int = 1, portable: bool = False) -> None:
        n, self.limits = domain.n, domain.limits
        self.batch, self.portable = batch, portable
        self.capacity = int(_ARCHIVED_PER_COEFFICIENT * model_sizes(n)[-1])
        # The archive, oldest first. It holds no rejected point.
        self.points = np.empty((0, n))
        self.values = np.empty(0)
        # The generation at hand, which `begin` fills in.
        self.candidates = np.empty((0, n))
        self.whitened = np.empty((0, n))
        self.costs = np.empty(0)
        self.waiting = np.empty(0, dtype=bool)
        self.data_points = self.points
        self.data_values = self.values
        self.model: Vector | None = None
        self.injected = False
        self.next_rows = _NO_ROWS

    def begin(self, sampler: CmaSampler, points: Matrix) -> None:
        """Take up a new generation."""
        count, known = len(points), len(self.points)
        whitened = self._whiten(np.concatenate([self.points, points]), sampler.distribution)
        self.candidates, self.whitened = points, whitened[known:]
        self.data_points, self.data_values = whitened[:known], self.values
        self.costs = np.full(count, np.nan)
        self.waiting = np.ones(count, dtype=bool)
        first = 1 + count // 50
        if self.injected and first == self.batch == 1:
            self.next_rows = _FIRST_ROW  # the model's own optimum, so no fit is needed to choose it
        else:
            self.model = self.fit()
            self._ask_for(first)

    def fit(self) -> Vector | None:
        """The model of the points so far. Without one, the whole generation is evaluated."""
        return fit_model(self.data_points, self.data_values, self.portable)

    def wanted(self) -> Indices:
        """The rows to evaluate next, as one batch. None are left once the model is trusted."""
        return self.next_rows

    def record(self, rows: Indices, values: Vector) -> None:
        """Learn the values of ``rows``."""
        self.costs[rows] = values
        self.waiting[rows] = False
        usable = rows[np.isfinite(values)]
        self.data_points = np.concatenate([self.data_points, self.whitened[usable]])
        self.data_values = np.concatenate([self.data_values, self.costs[usable]])
        self.model = self.fit()

        left = int(np.count_nonzero(self.waiting))
        evaluated = len(self.waiting) - left
        if not left:
            self.next_rows = _NO_ROWS
        elif len(usable) < len(rows):
            # The model knows nothing of where points are rejected, and would lead the run there.
            self._ask_for(left)
        elif self.ranks_well(evaluated):
            self.next_rows = _NO_ROWS
        else:
            self._ask_for(math.ceil(evaluated / 2))

    def conclude(self, sampler: CmaSampler) -> Vector:
        """The values to rank the generation by. The model's optimum joins the next one."""
        # The best go in last, so that they stay longest and are among those compared.
        rows = np.flatnonzero(np.isfinite(self.costs))
        rows = rows[(-self.costs[rows]).argsort(kind="stable")]
        capacity = max(self.capacity, len(self.costs), _FEWEST_COMPARED)
        self.points = np.concatenate([self.points, self.candidates[rows]])[-capacity:]
        self.values = np.concatenate([self.values, self.costs[rows]])[-capacity:]
        self.injected = False
        if self.model is None:
            return self.costs

        distribution = sampler.distribution
        curvature = Curvature(self.model, distribution.n)
        optimum = self._optimum(self.model, curvature, distribution)
        if optimum is not None:
            sampler.injected.append(Candidates(optimum[np.newaxis], optimum[np.newaxis]))
            self.injected = True
        if not self.waiting.any():
            return self.costs
        # A second stretch before the factor is refreshed could leave the matrix indefinite.
        refreshes = (distribution.generation + 1) % distribution.parameters.refresh_every == 0
        if refreshes and 2 * len(rows) <= len(self.costs):
            rate = _STRETCH * min(1.0, default_popsize(distribution.n) / distribution.popsize)
            curvature.stretch(distribution.covariance, rate)
        # True and modelled values are not mixed: the model's bias would decide the ranking.
        estimates = quadratic.evaluate(self.model, self.whitened)
        with np.errstate(over="ignore", invalid="ignore"):
            estimates = estimates - estimates.min() + self.values[-1]
        return estimates if np.isfinite(estimates).all() else self.costs

    def _whiten(self, points: Matrix, distribution: Distribution) -> Matrix:
        """The search's points in the model's coordinates."""
        if self.limits is not None:
            points = straighten(points, self.limits, distribution.mean)
        return distribution.whiten(points)

    def _optimum(
        self, model: Vector, curvature: Curvature, distribution: Distribution
    ) -> Vector | None:
        """The model's best point near the mean, in the search's coordinates."""
        radius = _FARTHEST * math.sqrt(distribution.n)
        step = curvature.least_within(radius)
        if step is None:
            return None
        if self.limits is None:
            return distribution.unwhiten(step[np.newaxis])[0]
        # A bound may cut a long step off its valley, so shorter ones compete with it.
        steps = np.array([step, *(curvature.least_within(radius / k) for k in (2, 4, 16))])
        points = unstraighten(distribution.unwhiten(steps), self.limits, distribution.mean)
        return points[quadratic.evaluate(model, self._whiten(points, distribution)).argmin()]

    def _ask_for(self, count: int) -> None:
        """Choose the ``count`` most promising rows or, with no model, enough to make one."""
        if self.model is None:
            rows = np.flatnonzero(self.waiting)
            missing = points_needed(1 + self.points.shape[1]) - len(self.data_values)
            count = max(count, missing) if missing > 0 else len(rows)
        else:
            rows = quadratic.evaluate(self.model, self.whitened).argsort(kind="stable")
            rows = rows[self.waiting[rows]]
        self.next_rows = rows[: self.batch * math.ceil(count / self.batch)]

    def ranks_well(self, evaluated: int) -> bool:
        """Whether the model's rank correlation with the latest values is high enough to trust."""
        if self.model is None:
            return False
        latest = max(_FEWEST_COMPARED, int(min(1.2 * evaluated, 0.75 * len(self.costs))))
        estimates = quadratic.evaluate(self.model, self.data_points[-latest:])
        return quadratic.kendall_tau(estimates, self.data_values[-latest:]) >= _TRUSTED


def surrogate_batch_of(surrogate: bool, given: int | None) -> int:
    """The option ``surrogate_batch``, checked."""
    if not surrogate and given is not None:
        raise ValueError("surrogate_batch needs surrogate=True")
    return 1 if given is None else _checks.whole_number("surrogate_batch", given, 1)


def require_surrogate_fits(n: int, constrained: bool) -> None:
    """Refuse a problem of ``n`` searched variables that the surrogate cannot model."""
    if constrained:
        raise ValueError(
            "surrogate=True cannot be combined with constraints, which need every point of a "
            "generation evaluated: leave it out, or state them as bounds or as a penalty"
        )
    doubles = 4 * _ARCHIVED_PER_COEFFICIENT * model_sizes(n)[-1] ** 2
    _checks.fits_in_memory(f"a surrogate of {n} variables", doubles, "leave out surrogate=True")
