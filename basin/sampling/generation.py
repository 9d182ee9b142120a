"""The base of a sampler that draws a generation and learns from its ranking.

A subclass works in unbounded, continuous coordinates, and sees only values to rank by. Bounds,
integers, constraints, the user's rules and injected points are dealt with here.
"""

import math
from typing import Any, Protocol

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates, join, plus
from basin.sampling.incumbent import Incumbent
from basin.sampling.lagrangian import AdaptiveLagrangian
from basin.sampling.sampler import Sampler, Start
from basin.sampling.stopping import RunHistory, explain

_FOR_NOISE = "method='cma-es' with noise='reevaluate'"
#: How often a sample may be drawn again.
_REDRAWS = 3


class Adjustment(Protocol):
    """A record that corrects a sampler after each update that had a value to learn from."""

    def adjust(self, sampler: Any, generation: Candidates, values: Vector) -> None: ...


class GenerationSampler(Sampler):
    """A subclass writes :meth:`sample` and :meth:`update`, and keeps ``mean`` up to date.

    Attributes:
        mean: The centre of the search.
        injected: Points from elsewhere that wait for the next generation. One without a value
            replaces a sample before the evaluation, and one with a value the worst that it beats.
        last: The generation that it has learnt from last.
        archive: A ``SharedArchive``, if it is to keep away from the points that failed there.
        keeps_inside: With an archive, whether it also keeps away from where the bounds fold it.
        lag: During an update, how many generations late its points typically are.
    """

    takes_substitutes = True
    has_begun_again = keeps_inside = False
    archive: Any = None
    mean: Vector

    def __init__(self, start: Start) -> None:
        self.domain, self.random, self.popsize = start.domain, start.random, start.popsize
        self.first_stds = start.sigma * start.domain.scale
        self.history = RunHistory(start.domain.n, start.popsize)
        self.lagrangian = AdaptiveLagrangian(start.domain) if start.constrained else None
        if start.constrained:
            self.history.patience *= 8  # the multipliers take many generations to settle
        self.adjustments: list[Adjustment] = []
        self.injected: list[Candidates] = []
        self.last: Candidates | None = None
        self.incumbent = Incumbent(start.first_point())
        self.lag = 0

    def sample(self, count: int | None) -> Matrix:
        """The rows of a new generation, or else ``count`` samples that belong to none yet."""
        raise NotImplementedError

    def update(self, generation: Candidates, values: Vector) -> float:
        """Learn from ``generation.internal``, whose rows may not all be those that were sampled.

        Lower ``values`` are better, and NaN or ``inf`` marks a rejected point. Return how wide
        the search now is, as a share of its first width.
        """
        raise NotImplementedError

    def replace(self, row: int, internal: Vector, step: Vector | None = None, lag: int = 0) -> None:
        """Take note that a point has replaced a sample. A late one has a ``step`` and a ``lag``."""

    def step_of(self, internal: Vector) -> Vector | None:
        """What :meth:`replace` should be given as the ``step`` of a sample that comes back late."""
        return None

    def room_for_injected(self, rows: int) -> int:
        """How many of a generation's ``rows`` may go to injected points that have no value yet."""
        return rows // 2

    def explore(self) -> None:
        """Look elsewhere, since a generation's values were all equal or all rejected."""

    def narrow(self, mean: Vector, spread: float) -> None:
        """Search around ``mean`` afresh, with this share of the first width."""
        self.mean = mean.copy()

    def axes(self, columns: Indices, spread: float) -> Matrix:
        """Steps in these variables that are as hard as each other, at this share of the width."""
        axes = np.zeros((columns.size, self.domain.n))
        axes[np.arange(columns.size), columns] = spread * self.first_stds[columns]
        return axes

    def narrowed_freely(self) -> bool:
        """Whether short steps are evidence of a minimum, since nothing else has made them so."""
        return not self.has_begun_again

    def selection(self, values: Vector) -> tuple[Indices, Vector]:
        """The rows that lead the search, best first and none rejected, and their weights."""
        rows = ranking(values)[: min(max(values.size // 2, 1), np.count_nonzero(values < np.inf))]
        return rows, np.full(rows.size, 1 / rows.size)

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        domain, due = self.domain, self.incumbent and self.incumbent.due
        drawn = internal = self.sample(count)
        if self.archive is not None:
            internal = self._redrawn(internal)
        if count is None and (self.injected or due is not None):
            internal = self._with_injected(internal, due)
        if domain.clips:
            internal = domain.clip(internal)
        if solver.rules is None:
            points = internal if domain.is_open else domain.outward(internal)
            candidates = Candidates(internal, points)
        else:
            candidates = solver.rules.apply(internal, domain, self.sample)
        if candidates.internal is not drawn and count is None:
            for row in np.flatnonzero((candidates.internal != drawn).any(axis=1)).tolist():
                self.replace(row, candidates.internal[row])
                if due is not None and (candidates.internal[row] == due.internal[0]).all():
                    candidates.points[row] = due.points[0]  # which the folding may have rounded
        return candidates

    def tell(self, solver: Any, told: Candidates) -> bool:
        generation = self.last = self._admit_injected(told) if self.injected else told
        is_plain = self.lagrangian is None and generation.penalties is None
        values = generation.costs if is_plain else self.values(generation)
        history, spread = self.history, self.update(generation, values)
        if self.lagrangian is None:
            varied = history.add_generation(values, spread)
        else:
            varied = self.lagrangian.adapt(self, generation, values, spread)
        if not varied:
            self.explore()
        if self.adjustments and not history.rejected_for:
            for part in self.adjustments:
                part.adjust(self, generation, values)
        if (history.noteworthy or not is_plain) and self.incumbent is not None:
            if not generation.is_estimated:
                self.incumbent.consider(self, generation)
            self.incumbent.recall(self)
        return True

    def begin_again(self, mean: Vector, spread: float) -> None:
        """Go on from another place, with this share of the first width."""
        self.narrow(mean, spread)
        self.has_begun_again = True
        self.history.forget()
        self.history.spread, self.injected = spread, []
        if self.lagrangian is not None:
            self.lagrangian = AdaptiveLagrangian(self.domain)

    def stop(self, solver: Any) -> Stop | None:
        history = self.history
        finding = history.converged(solver.tol_x, solver.tol_fun) or history.stalled()
        if finding is None:
            return None
        return explain(finding, history, solver.tol_x, solver.tol_fun, _FOR_NOISE)

    def inject(self, solver: Any, candidates: Candidates) -> None:
        self.injected += [candidates.take([row]) for row in range(len(candidates))]

    def centre(self) -> tuple[Vector, float]:
        domain = self.domain
        return self.mean if domain.is_open else domain.point(self.mean), math.nan

    def values(self, candidates: Candidates) -> Vector:
        """What evaluated candidates are ranked by."""
        offsets = self.offsets(candidates)
        return candidates.costs if offsets is None else plus(candidates.costs, offsets)

    def feasible_values(self, candidates: Candidates) -> Vector:
        """What evaluated candidates compete for the result with: ``inf`` if infeasible."""
        values = candidates.costs
        if (penalties := candidates.result_penalties()) is not None:
            values = plus(values, penalties)
        if self.lagrangian is None:
            return values
        return np.where(self.lagrangian.is_feasible(candidates), values, np.inf)

    def offsets(self, candidates: Candidates) -> Vector | None:
        """What is added to the costs for ranking: the user's penalties and the constraints'."""
        if self.lagrangian is None:
            return candidates.penalties
        terms = self.lagrangian.terms(candidates)
        return terms if candidates.penalties is None else plus(terms, candidates.penalties)

    def _redrawn(self, drawn: Matrix) -> Matrix:
        """The samples, of which those that it would rather not evaluate have been drawn again."""
        if not (self.archive.failed or self.keeps_inside):
            return drawn
        internal, rows, domain = drawn.copy(), np.arange(len(drawn)), self.domain
        for _ in range(_REDRAWS):
            is_shunned = self.archive.likely_to_fail(domain.outward(internal[rows]))
            if self.keeps_inside:
                is_shunned |= (np.clip(internal[rows], *domain.span()) != internal[rows]).any(
                    axis=1
                )
            if not (rows := rows[is_shunned]).size:
                break
            internal[rows] = self.sample(rows.size)
        return internal

    def _with_injected(self, drawn: Matrix, due: Candidates | None) -> Matrix:
        """The samples, with points that are still to be evaluated in the first rows."""
        room = min(self.room_for_injected(len(drawn)), len(drawn) - (due is not None))
        waiting = [each for each in self.injected if each.costs is None][:room]
        self.injected = [each for each in self.injected if each not in waiting]
        internal = drawn.copy()
        if due is not None:  # it comes early, so that any budget pays for it; the last sample goes
            internal[-1] = drawn[len(waiting)]
            waiting, self.incumbent.due = [*waiting, due], None
        for row, candidate in enumerate(waiting):
            internal[row] = candidate.internal[0]
        return internal

    def _admit_injected(self, generation: Candidates) -> Candidates:
        """The generation with evaluated points in place of the worst samples that they beat."""
        evaluated = [each for each in self.injected if each.costs is not None]
        if not evaluated:
            return generation
        self.injected = [each for each in self.injected if each.costs is None]
        everyone, size = join([generation, *evaluated]), len(generation)
        order = ranking(self.values(everyone))
        rows = np.arange(size)
        winners, losers = order[:size], order[size:]
        for row, winner in zip(losers[losers < size], winners[winners >= size], strict=True):
            rows[row] = winner
            self.admit(row, everyone.internal[winner])
        return everyone.take(rows)

    def admit(self, row: int, internal: Vector) -> None:
        """Take note that an evaluated point from elsewhere has replaced a sample."""
        self.replace(row, internal)
