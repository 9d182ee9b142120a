"""The base of a sampler that keeps its best points, and breeds new ones from them."""

import math
from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates, join
from basin.sampling.design import latin_hypercube
from basin.sampling.generation import GenerationSampler
from basin.sampling.sampler import Start, whole_rounds
from basin.sampling.settling import Settling
from basin.sampling.state import SamplerState

#: A trial counts as lost once this many later ones are out, beside two generations.
_MOST_OUT = 1024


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
        bred: For each trial that is out, its parent's place and then what :meth:`breed` has noted.
        turn: The place of the next parent.
    """

    def __init__(self, start: Start) -> None:
        super().__init__(start)
        self.size, self.sigma, self.settling = start.popsize, start.sigma, Settling()
        self.fill_rounds(start.batch_size)
        self.reals = np.arange(start.domain.n) if start.lattice is None else start.lattice.reals
        self.narrow(start.mean, 1.0)

    def breed(self, parents: Indices) -> tuple[Matrix, Matrix]:
        """A trial for each of these places, and a row of notes on how each was made."""
        raise NotImplementedError

    def learn(self, parents: Matrix, gains: Vector, notes: Matrix) -> None:
        """Take note of the trials that beat their ``parents``, and by how much."""
        raise NotImplementedError

    def next_size(self) -> int:
        """How many members are to go into the next generation."""
        return self.size

    def will_shrink(self) -> bool:
        """Whether there are to be fewer members later on."""
        return False

    def fill_rounds(self, batch_size: int) -> None:
        """Make each generation from now on a whole multiple of ``batch_size``."""
        self.batch_size = batch_size
        self.popsize = whole_rounds(self.size, batch_size)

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
        if len(self.bred) > 2 * (most := _MOST_OUT + 2 * self.popsize):
            self.bred = dict(list(self.bred.items())[-most:])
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

    def tell(self, solver: Any, told: Candidates) -> bool:
        super().tell(solver, told)
        self.settling.review(self, solver)
        return True

    def stop(self, solver: Any) -> Stop | None:
        return self.settling.stop(self, super().stop(solver), solver.tol_fun)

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

    def _design(self, count: int) -> Matrix:
        region = self.domain.region(self.mean, self.width * self.sigma)
        return latin_hypercube(self.random, count, *region)

    def _contests(self, everyone: Candidates, scores: list[float]) -> Indices:
        """The row of ``everyone`` that holds each place, after the members have been challenged."""
        count, internal = self.scores.size, everyone.internal
        holders, successes = list(range(count)), []
        for row in range(count, len(scores)):
            bred = self.bred.pop(internal[row].tobytes(), None)
            if bred is None and (len(holders) < self.size or not count):
                holders.append(row)
                continue
            place = (row if bred is None else int(bred[0])) % count
            if bred is not None and scores[row] < scores[place]:
                successes.append((place, scores[place] - scores[row], bred[1:]))
            if scores[row] <= scores[holders[place]]:
                holders[place] = row
        if successes:
            places, gains, notes = map(np.array, zip(*successes, strict=True))
            self.learn(internal[places], gains, notes)
        return np.array(holders)

    def _take(self, members: Candidates, scores: Vector) -> None:
        if scores.min() < math.inf:
            members.origins = None
            self.members, self.scores = members, scores
            self.mean = members.internal[scores.argmin()].copy()


def _without_the_worst(rows: Indices, scores: Vector, size: int) -> Indices:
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
