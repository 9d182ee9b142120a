"""Dynamic coordinate search on a radial-basis model: DYCORS (Regis and Shoemaker 2013).

Unlike the paper's, the model has squares in its tail and compresses large values, some points
descend it, and it also predicts constraints and rejections.
"""

import math
from typing import Any

import numpy as np

from basin._core.space.folding import fold, unfold
from basin._typing import Matrix, Vector
from basin.evaluation.blas import BLAS_LIMIT
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, candidates_at, join, no_candidates, plus
from basin.sampling.design import latin_hypercube
from basin.sampling.lagrangian import AdaptiveLagrangian
from basin.sampling.sampler import Sampler, Start
from basin.sampling.stopping import RunHistory
from basin.solvers.radial.archive import Archive
from basin.solvers.radial.proposals import Proposals

#: The weight of the predicted value against the distance, in turn. At 1 the model is descended.
_WEIGHTS = (1.0, 0.3, 0.8, 1.0, 0.5, 0.95)
#: The first and longest steps, and those at which the run ends, as shares of the design's width.
_LONGEST, _SHORTEST = 0.2, 1e-6
#: So many successes in a row double the steps.
_SUCCESSES = 3
#: The fewest candidates of a batch, and the most points that are remembered, beside 8 a variable.
_CANDIDATES, _ROOM = 400, 400
#: A point counts as lost once this many later ones are out.
_MOST_OUT = 2048


class RadialSampler(Sampler):
    """Gives any number of points at a time, and learns from any that are evaluated.

    Args:
        planned: The evaluations over which ever fewer variables are perturbed.

    Attributes:
        popsize: The size of a batch.
        widths: Those of the design. Divided by them, the variables are the archive's coordinates.
        limits: Rows of the lower bounds, the upper bounds and the integers' spacing there.
        waiting: The start, and injected points that are still to be evaluated.
        design: Its rows that have not been handed out.
        out: The coordinates of the points that have been asked for and not told, by key.
        seen: With integers, the keys of all points that have been evaluated.
        sigma: The standard deviation of a perturbation.
        streak: How many successes or, if negative, failures there have been in a row.
        lagrangian: It only reads the constraints' values.
    """

    takes_substitutes = True

    def __init__(self, start: Start, planned: float) -> None:
        domain = self.domain = start.domain
        self.random, self.popsize, self.planned = start.random, start.popsize, planned
        self.history = RunHistory(domain.n, start.popsize)
        self.lagrangian = AdaptiveLagrangian(domain) if start.constrained else None
        self.mean, self.region = start.mean, np.array(domain.region(start.mean, start.sigma))
        self.widths = self.region[1] - self.region[0]
        endless = np.full(domain.n, np.inf)
        bounds = (-endless, endless) if domain.limits is None else (domain.lower, domain.upper)
        grid = np.zeros(domain.n) if domain.integer is None else domain.integer
        self.limits = np.array([*bounds, grid]) / self.widths
        self.archive = Archive(domain.n, _ROOM + 8 * domain.n)
        self.waiting = [] if (first := start.first_point()) is None else [first]
        self.design = np.empty((0, domain.n))
        self.out: dict[bytes, Vector] = {}
        self.seen: set[bytes] | None = None if start.lattice is None else set()
        self.sigma, self.streak, self.evaluations, self.turn = _LONGEST, 0, 0, 0

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        count = self.popsize if count is None else count
        parts: list[Candidates] = []
        while self.waiting and len(parts) < count:
            self._offer(
                solver, self._coordinates(self.waiting[0].points)[0], parts, self.waiting[0]
            )
            self.waiting.pop(0)
        known, size = self.evaluations + len(self.out), self._design_size()
        has_model = np.count_nonzero(self.archive.accepted) > 1
        self._fill(solver, parts, min(count, len(parts) + size - known) if has_model else count)
        if has_model and len(parts) < count:
            BLAS_LIMIT.hold(self, 1)  # more threads would change the bits
            try:
                self._search(solver, parts, count)
            finally:
                BLAS_LIMIT.release(self)
            self._fill(solver, parts, count)  # if the neighbourhood has no more points
        return join(parts or [no_candidates(self.domain.x0.size)])

    def tell(self, solver: Any, told: Candidates) -> bool:
        is_designing = self.evaluations < self._design_size()
        is_success = self._learn(told)
        if len(told):
            self.history.add_generation(told.costs, self.sigma / _LONGEST)
        if not (is_designing and len(told)):
            failures = max(len(told), 1)  # so that a run with no new point to ask for ends
            self.streak = max(self.streak, 0) + 1 if is_success else min(self.streak, 0) - failures
            if self.streak >= _SUCCESSES:
                self.sigma, self.streak = min(2 * self.sigma, _LONGEST), 0
            elif -self.streak >= max(self.domain.n, 4):
                self.sigma, self.streak = self.sigma / 2, 0
        return True

    def inject(self, solver: Any, candidates: Candidates) -> None:
        if candidates.costs is None:
            self.waiting += [candidates.take([row]) for row in range(len(candidates))]
        else:
            self._learn(candidates)

    def stop(self, solver: Any) -> Stop | None:
        if self.sigma >= _SHORTEST:
            return None
        message = (
            f"the model's points have not helped, down to steps of {self.sigma:.3g} of the box"
        )
        return Stop(TerminationReason.NO_IMPROVEMENT, message)

    def centre(self) -> tuple[Vector, float]:
        return self.domain.point(self.mean), math.nan

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.out, self.waiting, self.archive = {}, [], Archive(self.domain.n, self.archive.room)
        if self.lagrangian is None and solver.rules is None:  # only costs are stored
            best = Candidates(stored.points, stored.points).evaluated(stored.costs)
        self._learn(best)
        self.evaluations = len(stored.costs)

    def step_of(self, internal: Vector) -> None:
        """Nothing, since a late point is as good as any."""

    def replace(self, row: int, internal: Vector, step: None = None, lag: int = 0) -> None:
        """Nothing, for the same reason."""

    def admit(self, row: int, internal: Vector) -> None:
        """Nothing, since a point from elsewhere is as good as any."""

    def _design_size(self) -> int:
        return self.domain.n + 2

    def _slack(self) -> float:
        """How far off an equality may be. A model's error falls with the square of the step."""
        return self.sigma**2

    def _fill(self, solver: Any, parts: list[Candidates], count: int) -> None:
        """Add points of the design, until there are ``count`` or it seems to have no new ones."""
        for _ in range(10 * (count - len(parts))):
            if len(parts) >= count:
                return
            if not len(self.design):
                size = max(self._design_size() - 1, count - len(parts))
                self.design = latin_hypercube(self.random, size, *self.region)
            point, self.design = self.domain.point(self.design[0]), self.design[1:]
            self._offer(solver, self._coordinates(point[np.newaxis])[0], parts)

    def _search(self, solver: Any, parts: list[Candidates], count: int) -> None:
        n, searched = self.domain.n, max(self.evaluations - self._design_size(), 0)
        progress = math.log1p(searched) / math.log(max(self.planned - self._design_size(), 2))
        share = min(20 / n, 1) * max(1 - progress, 0)
        pending = np.reshape(list(self.out.values()), (-1, n))
        proposals = Proposals(self.archive, pending, self.limits, self.sigma, self._slack())
        proposals.perturb(self.random, _CANDIDATES + 8 * count, share)
        if count > 1 or _WEIGHTS[self.turn % len(_WEIGHTS)] == 1:
            proposals.descend(self.random, max(share, 2 / n))
        while len(parts) < count:
            if (coordinates := proposals.take(_WEIGHTS[self.turn % len(_WEIGHTS)])) is None:
                return
            self.turn += self._offer(solver, coordinates, parts)

    def _offer(
        self, solver: Any, at: Vector, parts: list[Candidates], given: Candidates | None = None
    ) -> bool:
        """Add the point at these coordinates to the ``parts``, and say so, unless it is not new."""
        candidate = candidates_at(self._internal(at)[np.newaxis], self.domain, solver.rules)
        if given is not None and solver.rules is None:
            candidate = given  # which the way through the coordinates may have rounded
        (key,) = self._keys(candidate)
        if key in self.out or key in (self.seen or ()):
            return False
        self.out[key] = at
        if len(self.out) > _MOST_OUT:
            del self.out[next(iter(self.out))]
        parts.append(candidate)
        return True

    def _learn(self, told: Candidates) -> bool:
        """Put evaluated points in the archive, and say whether one of them is the best."""
        if not len(told):
            return False
        for key in self._keys(told):
            self.out.pop(key, None)
            if self.seen is not None:
                self.seen.add(key)
        self.evaluations += len(told)
        costs = told.costs if told.penalties is None else plus(told.costs, told.penalties)
        known, constraints = np.isfinite(costs), np.empty((len(told), 0))
        if self.lagrangian is not None:
            usable, rows = self.lagrangian.usable(told)
            constraints = np.zeros((len(told), rows.shape[1]))
            constraints[usable], self.archive.inequalities = rows, self.lagrangian.inequalities
            known &= usable
        archive, costs = self.archive, np.where(known, costs, np.inf)
        is_best = archive.add(self._coordinates(told.points), costs, constraints, self._slack())
        if archive.accepted.any():
            self.mean = self._internal(archive.points[archive.best])
        return is_best

    def _keys(self, candidates: Candidates) -> list[bytes]:
        return [(x + 0.0).tobytes() for x in self.domain.space.to_user(candidates.points)]

    def _coordinates(self, points: Matrix) -> Matrix:
        """The archive's coordinates, which unlike the domain's are not bent near the bounds."""
        domain = self.domain
        internal = np.array([domain.inward(x, self.mean) for x in points])
        return (internal if domain.limits is None else fold(internal, domain.limits)) / self.widths

    def _internal(self, coordinates: Vector) -> Vector:
        x, limits = coordinates * self.widths, self.domain.limits
        if limits is None:
            return x
        for bound in self.domain.lower, self.domain.upper:  # which rounding may have missed
            x = np.where(np.abs(x - bound) <= 8 * np.spacing(self.widths + np.abs(x)), bound, x)
        return unfold(x, limits, x)
