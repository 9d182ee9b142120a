"""One run of CMA-ES, as a sampler. The update is ``Gaussian.adapt`` in ``_core/cma``."""

import contextlib
import math
from operator import attrgetter
from typing import Any

import numpy as np

from basin._core.cma.covariance import FullCovariance
from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Start
from basin.solvers.cma import criteria
from basin.solvers.cma.distribution import Distribution, OneThreadDistribution
from basin.solvers.cma.integers import integer_adjustments, least_stds


class CmaSampler(GenerationSampler):
    """Draws from a normal distribution, and adapts that to the ranking.

    Attributes:
        distant: The rows of the generation whose points are too far away to be stepped to.
    """

    mean: Any = property(attrgetter("distribution.mean"))

    def __init__(self, start: Start, form: str = "cholesky", active: bool = True) -> None:
        super().__init__(start)
        self.distribution = self._distribution(form, active, start.mean, start.sigma, start.scale)
        self.adjustments += integer_adjustments(start.domain)
        self.distant: list[int] = []

    def sample(self, count: int | None) -> Matrix:
        if count is None:
            return self.distribution.sample(self.random)
        return self.distribution.unwhiten(self.random.normal((count, self.distribution.n)))

    def update(self, generation: Candidates, values: Vector) -> float:
        distribution = self.distribution
        if self.distant:
            # A shortened step does not reach a distant point, so it stays while it is the best.
            winner = int(ranking(values)[0])
            if winner in self.distant and values[winner] < math.inf:
                self.injected.append(generation.take([winner]))
            self.distant = []
        if not self.lag:
            return distribution.update(values)
        # Late steps repeat advice that has been taken, so the mean moves less.
        distribution.mean_rate = 1 / (1 + self.lag / 2)
        spread = distribution.update(values)
        distribution.mean_rate = 1.0
        return spread

    def replace(self, row: int, internal: Vector, step: Vector | None = None, lag: int = 0) -> None:
        """A late point's real step points backward from the new mean, which shrinks σ too soon.

        So the later it is, the more it counts as lying where its original step leads from the
        present mean (as in Glasmachers 2013).
        """
        distribution = self.distribution
        if step is not None:
            moved = distribution.mean + distribution.sigma * step
            internal = moved + (internal - moved) / (1 + lag**2)
        distribution.substitute(row, internal, foreign=step is None)

    def admit(self, row: int, internal: Vector) -> None:
        if self.distribution.substitute(row, internal):
            self.distant.append(row)

    def step_of(self, internal: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return (internal - self.distribution.mean) / self.distribution.sigma

    def explore(self) -> None:
        history, distribution = self.history, self.distribution
        if history.rejected_for:
            # Ever shorter and ever longer steps in turn: σ / 3, 3 σ, σ / 9, 9 σ and so on.
            factor = 3 ** min(history.rejected_for, 20)
            distribution.sigma *= 1 / factor if history.rejected_for % 2 else factor
        elif not history.scale and history.generations < 30:
            distribution.sigma *= 1.3  # nothing but a plateau so far: look for its edge

    def narrow(self, mean: Vector, spread: float) -> None:
        self.distant = []
        self._start_over(mean, spread, self.first_stds)

    def axes(self, columns: Indices, spread: float) -> Matrix:
        distribution, axes = self.distribution, super().axes(columns, spread)
        factor = np.diag(distribution.stds[columns])
        if isinstance(distribution.covariance, FullCovariance):
            with contextlib.suppress(np.linalg.LinAlgError):
                block = distribution.covariance.to_array()[np.ix_(columns, columns)]
                factor = np.linalg.cholesky(block).T * distribution.scale[columns]
        axes[:, columns] = spread * factor / np.abs(factor / self.first_stds[columns]).max()
        return axes

    def narrowed_freely(self) -> bool:
        """The steps also shrink in a valley that is too narrow to follow."""
        return super().narrowed_freely() and self.distribution.covariance.condition < 1e7

    def resize(self, popsize: int) -> None:
        """Go on with another population."""
        self.popsize, self.distribution = popsize, self.distribution.with_popsize(popsize)

    def _start_over(self, mean: Vector, sigma: float, stds: Vector) -> None:
        """Replace the distribution by a new one, whose spread is still a share of the first."""
        old = self.distribution
        self.distribution = self._distribution(old.form, old.active, mean, sigma, stds)
        self.distribution.save()["first_std"][:] = old.save()["first_std"]

    def selection(self, values: Vector) -> tuple[Indices, Vector]:
        return self.distribution.selection(values)

    def stop(self, solver: Any) -> Stop | None:
        return criteria.stop_of(self, solver.tol_x, solver.tol_fun)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Estimate the distribution from the latest points, if they are generations ahead."""
        self.injected, self.distant = [best], []
        domain = self.domain
        count = max(3 * self.popsize, 6 * domain.n)
        if stored.iterations_ahead < 2 or len(stored.costs) < 3:
            return
        points = np.array([domain.inward(x, best.internal[0]) for x in stored.points[-count:]])
        latest = stored.costs[-self.popsize :]
        mean = points[-latest.size :][ranking(latest)[: latest.size // 2 + 1]].mean(axis=0)
        stds = points.std(axis=0)
        stds = np.where(stds > 0, stds, stds.max() * domain.scale / domain.scale.max())
        if not 0 < stds.min() <= stds.max() < math.inf:
            return
        self._start_over(mean, 1.0, stds)
        new = self.distribution
        if isinstance(new.covariance, FullCovariance) and len(points) > 2 * domain.n:
            steps = (points - points.mean(axis=0)) / stds
            correlation = steps.T @ steps / len(steps)
            np.fill_diagonal(correlation, 1 + 1e-10)
            new.covariance.start_from(correlation)

    def _distribution(
        self, form: str, active: bool, mean: Vector, sigma: float, scale: Vector | None = None
    ) -> Distribution:
        domain = self.domain
        most: Vector | float = np.inf
        if domain.limits is not None:  # a wider search would only sample the folds
            lower, upper, margin = domain.limits / 3
            most = upper - lower + 2 * margin
        kind = OneThreadDistribution if form == "lapack" else Distribution
        scale = domain.scale if scale is None else scale
        return kind(form, self.popsize, active, mean, sigma, scale, least_stds(domain, mean), most)
