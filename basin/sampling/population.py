"""The base of a sampler that keeps its best points, and breeds new ones from them."""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, join
from basin.sampling.design import latin_hypercube
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Start
from basin.sampling.state import SamplerState

#: A population that has grown this much wider than it began is following no minimum.
_DIVERGED = 1e20
#: A trial's parent is forgotten once this many generations' worth of others have been bred.
_MEMORY = 4
#: Scores that agree to these shares of their size, in each precision, differ only by rounding.
_DOUBLE, _SINGLE = 1e-13, 5e-7


class PopulationSampler(GenerationSampler):
    """Each trial replaces its parent if it is no worse. Vacancies are filled from a design.

    A subclass writes :meth:`breed` and :meth:`learn`. A point that was not bred, such as an
    injected or a repaired one, fills a vacancy or else competes with the member of its row.

    Attributes:
        members: The population, or None before it has any, and ``scores`` what they are ranked by.
        size: How many members there are to be.
        batch_size: A generation is a whole multiple of this. Some members then have several trials.
        mean: The best member, or the centre of the design while there is none.
        width: That of the design, as a share of the first.
        bred: For each recent trial, its parent's place and then what :meth:`breed` has noted.
        turn: The place of the next parent.
    """

    def __init__(self, start: Start) -> None:
        super().__init__(start)
        self.size, self.batch_size, self.sigma = start.popsize, 1, start.sigma
        self.reals = np.arange(start.domain.n) if start.lattice is None else start.lattice.reals
        self.narrow(start.mean, 1.0)

    def breed(self, parents: Any) -> tuple[Matrix, Matrix]:
        """A trial for each of these places, and a row of notes on how each was made."""
        raise NotImplementedError

    def learn(self, parents: Matrix, trials: Matrix, notes: Matrix) -> None:
        """Take note of the trials that were better than their parents."""
        raise NotImplementedError

    def next_size(self) -> int:
        """How many members are to go into the next generation."""
        return self.size

    def fill_rounds(self, batch_size: int) -> None:
        """Make each generation from now on a whole multiple of ``batch_size``."""
        self.batch_size = batch_size
        self.popsize = math.ceil(self.size / batch_size) * batch_size

    def narrow(self, mean: Vector, spread: float) -> None:
        self.mean, self.width, self.turn = mean.copy(), spread, 0
        self.members: Any = None
        self.scores = np.empty(0)
        self.bred: dict[bytes, list[float]] = {}

    def sample(self, count: int | None) -> Matrix:
        rows = self.popsize if count is None else count
        if self.members is None:
            return self._design(rows)
        vacancies = max(self.size - len(self.members), 0) if count is None else 0
        parents = (self.turn + np.arange(rows - vacancies)) % len(self.members)
        self.turn += parents.size
        trials, notes = self.breed(parents)
        notes = np.column_stack([parents, notes]).tolist()
        self.bred.update(zip(map(np.ndarray.tobytes, trials), notes, strict=True))
        if len(self.bred) > 2 * _MEMORY * self.popsize:
            self.bred = dict(list(self.bred.items())[-_MEMORY * self.popsize :])
        return np.concatenate([trials, self._design(vacancies)]) if vacancies else trials

    def update(self, generation: Candidates, values: Vector) -> float:
        # The members are ranked anew, since the terms of constraints keep changing.
        everyone = generation if self.members is None else join([self.members, generation])
        scores = self.values(everyone)
        scores = np.where(np.isnan(scores), np.inf, scores)
        kept = self._contests(everyone, scores.tolist())
        self.size = self.next_size()
        self.fill_rounds(self.batch_size)
        kept = _without_the_worst(kept, scores[kept], self.size)
        self._take(everyone.take(kept), scores[kept])
        if self.lagrangian is not None and self._is_level():
            self.lagrangian.sharpen()
        if not self.reals.size or self.members is None:
            return self.width
        ranges = np.ptp(self.members.internal, axis=0) / self.first_stds
        return ranges[self.reals].max().item() / 4

    def room_for_injected(self, rows: int) -> int:
        return rows if self.members is None else rows // 2

    def explore(self) -> None:
        if self.members is None:
            # Ever narrower and ever wider designs in turn: a third, 3 times, a ninth and so on.
            factor = 3 ** min(self.history.rejected_for, 20)
            self.width *= 1 / factor if self.history.rejected_for % 2 else factor

    def narrowed_freely(self) -> bool:
        """A population also collapses on a slope, once its members have become too much alike."""
        return False

    def stop(self, solver: Any) -> Stop | None:
        if self.history.spread > _DIVERGED:
            return Stop(
                TerminationReason.UNBOUNDED,
                f"the population grew to {self.history.spread:.3g} times its first width: "
                "the objective seems to have no minimum, or sigma was far too small",
            )
        stop = super().stop(solver)
        if stop is None:
            return self._closed_gap(solver.tol_fun)
        is_early = stop.reason is TerminationReason.COST_TOLERANCE and self._is_early(
            solver.tol_fun
        )
        return None if is_early else stop

    def centre(self) -> tuple[Vector, float]:
        if self.members is None:
            return super().centre()
        best = int(self.scores.argmin())
        return self.members.points[best].copy(), self.members.costs.item(best)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Take the best point of each stretch of the later stored ones, if they are far ahead."""
        self.injected = [best]
        is_plain = self.lagrangian is None and solver.rules is None  # only costs are stored
        if not is_plain or stored.iterations_ahead < 2 or len(stored.costs) < 2 * self.size:
            return
        later = np.arange(len(stored.costs) // 2, len(stored.costs))
        rows = [part[stored.costs[part].argmin()] for part in np.array_split(later, self.size)]
        points, costs = stored.points[rows], stored.costs[rows]
        internal = np.array([self.domain.inward(x, self.mean) for x in points])
        self.incumbent.due = None
        self._take(Candidates(internal, points).evaluated(costs), costs)

    def _is_early(self, tol_fun: float) -> bool:
        """Whether the values are close together only because they are tiny.

        At a minimum, values within ``tol_fun`` come from points within about its square root.
        """
        history, root = self.history, math.sqrt(tol_fun)
        negligible = max(root * abs(history.level), tol_fun**2 * min(history.scale, 1.0))
        return history.spread > 10 * root and history.recent_range() > negligible

    def _resolution(self) -> float:
        """The least difference between scores that is more than rounding."""
        costs = self.members.costs
        with np.errstate(over="ignore"):
            is_single = (costs.astype(np.float32) == costs).all() and costs.min() < costs.max()
        size = abs(self.scores.min())
        return _SINGLE * size if is_single else _DOUBLE * max(size, min(self.history.scale, 1.0))

    def _is_level(self, tolerance: float = 0.0) -> bool:
        """Whether the members' scores agree to within rounding or the ``tolerance``."""
        if self.members is None or len(self.members) < self.size:
            return False
        return np.ptp(self.scores) <= max(self._resolution(), tolerance)

    def _closed_gap(self, tol_fun: float) -> Stop | None:
        """The stop of a run whose least Lagrangian is the cost of its best feasible point.

        The first bounds the constrained minimum from below, and the second from above.
        """
        tolerance = tol_fun * min(self.history.scale, 1.0)
        if self.lagrangian is None or not (tolerance and self._is_level(tolerance)):
            return None
        gap = abs(self.incumbent.value - self.scores.min())
        allowed = max(self.incumbent.negligible(self), self._resolution(), tolerance)
        if self.lagrangian.restoring or not gap <= allowed < math.inf:
            return None
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"the population has settled at a Lagrangian within {gap:.3g} of the best feasible "
            f"value, inside the tolerance {allowed:.3g}",
        )

    def _design(self, count: int) -> Matrix:
        region = self.domain.region(self.mean, self.width * self.sigma)
        return latin_hypercube(self.random, count, *region)

    def _contests(self, everyone: Candidates, scores: list[float]) -> Any:
        """The row of ``everyone`` that holds each place, after the members have been challenged."""
        count, internal = self.scores.size, everyone.internal
        holders, successes, notes = list(range(count)), [], []
        for row in range(count, len(scores)):
            bred = self.bred.get(internal[row].tobytes())
            if bred is None and (len(holders) < self.size or not count):
                holders.append(row)
                continue
            place = (row if bred is None else int(bred[0])) % count
            if bred is not None and scores[row] < scores[place]:
                successes.append((place, row))
                notes.append(bred[1:])
            if scores[row] <= scores[holders[place]]:
                holders[place] = row
        if successes:
            parents, trials = np.array(successes).T
            self.learn(internal[parents], internal[trials], np.array(notes))
        return np.array(holders)

    def _take(self, members: Candidates, scores: Vector) -> None:
        if scores.min() < math.inf:
            members.origins = None
            self.members, self.scores = members, scores
            self.mean = members.internal[scores.argmin()].copy()


def _without_the_worst(rows: Any, scores: Vector, size: int) -> Any:
    """The ``size`` best rows. Few change their places, by which late trials find their parents."""
    if rows.size <= size:
        return rows
    order, kept = ranking(scores), rows[:size].copy()
    best, worst = order[:size], order[size:]
    kept[worst[worst < size]] = rows[best[best >= size]]
    return kept


class PopulationState(SamplerState):
    """The state of a population method. ``param`` and ``cost`` are those of its best member.

    The points that are injected before the run begins are its first members, beside the start.
    """

    @property
    def population(self) -> Matrix:
        """The members of the leading run, sorted by cost: stable, with NaN last."""
        return self._sorted_members()[0]

    @property
    def population_costs(self) -> Vector:
        """Their costs."""
        return self._sorted_members()[1]

    def details(self) -> dict[str, Any]:
        return {"popsize": self.sampler.core.scores.size if self.sampler else 0}

    def _sorted_members(self) -> tuple[Matrix, Vector]:
        members = self.sampler and self.sampler.core.members
        if members is None:
            return np.empty((0, self.param.size)), np.empty(0)
        order = ranking(members.costs)
        return members.points[order], members.costs[order]
