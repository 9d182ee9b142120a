"""One run of CMA-ES, from its start to its stop, as a machine that asks and is told."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Indices, Matrix, Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates, join
from basin.sampling.lagrangian import Lagrangian
from basin.sampling.rules import Screen
from basin.solvers.cma.distribution import Distribution, RunHistory
from basin.solvers.cma.integers import Centring
from basin.solvers.cma.noise import Expansion


class EvaluationPolicy(Protocol):
    """Decides which points of a generation are evaluated, and how often. It is a record."""

    def begin(self, run: "Run", points: Matrix) -> None:
        """Take up a new generation, in the search's coordinates."""

    def wanted(self) -> Indices:
        """The rows to evaluate next, as one batch: none once the generation can be ranked."""

    def record(self, rows: Indices, values: Vector) -> None:
        """Take note of their values."""

    def conclude(self, run: "Run") -> Vector:
        """A value for every point, to rank them by."""


class Run(Record):
    """A distribution with the parts that its options ask for. A part that is not in use is None.

    Attributes:
        number: Its place among the runs of a search, and its random stream.
        asked: The candidates that it is waiting for.
        batches: How many times it has been told.
        last: The points and costs of the generation that it adapted to last.
        injected: Points that are to be in the next generation.
        guests: Evaluated points that compete for a place in the next generation.
    """

    def __init__(self, number: int, distribution: Distribution, random: RandomStream) -> None:
        self.number = number
        self.distribution = distribution
        self.random = random
        self.history = RunHistory(distribution.n, distribution.popsize)
        self.policy: EvaluationPolicy | None = None
        self.lagrangian: Lagrangian | None = None
        self.centring: Centring | None = None
        self.expansion: Expansion | None = None
        self.generation: Candidates | None = None
        self.asked: Candidates | None = None
        self.rows: Indices | None = None
        self.last: tuple[Matrix, Vector] | None = None
        self.injected: list[Vector] = []
        self.guests: list[Candidates] = []
        self.distant: list[int] = []
        self.batches = self.evaluations = 0

    @property
    def has_parts(self) -> bool:
        """Whether any of the optional parts is in use."""
        return bool(self.policy or self.lagrangian or self.centring or self.expansion)

    def advance(self, domain: Domain, evaluate: Callable[[Matrix], Vector]) -> None:
        """A whole generation, as ``ask`` and ``tell`` make it when no part is in use."""
        drawn = self.distribution.sample(self.random)
        points = drawn if domain.is_open else domain.outward(drawn)
        try:
            costs = evaluate(points)
        except BaseException:
            self.asked = Candidates(drawn, points)
            raise
        if not self.distribution.update(costs, self.history):
            self._look_around()
        self.last = points, costs
        self.evaluations += len(costs)

    def ask(self, domain: Domain, screen: Screen | None) -> Candidates:
        """What to evaluate next: the same candidates until the run is told about them."""
        if self.asked is None:
            drawn = self.distribution.sample(self.random)
            if self.injected or screen or domain.clips:
                self.asked = self._altered(drawn, domain, screen)
            else:
                self.asked = Candidates(drawn, domain.outward(drawn))
            if self.policy is not None:
                self.generation = self.asked
                self.policy.begin(self, self.generation.internal)
                self.rows = self.policy.wanted()
                self.asked = self.generation.take(self.rows)
        return self.asked

    def tell(self, told: Candidates) -> bool:
        """Take the asked candidates back, evaluated. Say whether that ended a generation."""
        self.batches += 1
        self.evaluations += len(told.costs)
        generation = told if self.policy is None else self._assess(told)
        if generation is None:
            return False
        if self.guests:
            generation = self._admit_guests(generation)
        self._adapt(generation)
        self.asked = self.generation = None
        self.last = generation.points, generation.costs
        return True

    def draw_one(self, domain: Domain, screen: Screen | None) -> Candidates:
        """A further sample, which has no place in the generation until it is given one."""
        drawn = domain.confine(self._redraw())
        if screen is None:
            return Candidates(drawn, domain.outward(drawn))
        return screen.vet(drawn, domain, self._redraw)

    def seat(self, row: int, internal: Vector, foreign: bool = True) -> None:
        """Let a point take the place of one sample of the generation."""
        if self.distribution.substitute(row, internal, foreign) and foreign:
            self.distant.append(row)

    def _adapt(self, generation: Candidates) -> None:
        distribution, lagrangian = self.distribution, self.lagrangian
        offsets = self._offsets(generation)
        values = generation.costs if offsets is None else _sum(generation.costs, offsets)
        distant, self.distant = self.distant, []
        if not distribution.update(values, None if lagrangian else self.history):
            self._look_around()
        if distribution.rejected_for:
            return
        if lagrangian is not None:
            lagrangian.update(generation, *distribution.selection(values))
            lagrangian.report(self.history, generation, values, distribution.spread)
        if self.centring is not None:
            rows, weights = distribution.selection(values)
            selected = generation.internal[rows]
            distribution.mean = self.centring.centred(distribution.mean, selected, weights)
        if self.expansion is not None:
            self.expansion.adjust(distribution)
        # A shortened step does not reach a distant point, so it stays while it is the best.
        if distant and (winner := int(ranking(values)[0])) in distant:
            self.guests.append(generation.take([winner]))

    def _look_around(self) -> None:
        """Change σ after a generation whose values were all equal or all rejected."""
        distribution = self.distribution
        if distribution.rejected_for:
            # Ever shorter and ever longer steps in turn: σ / 3, 3 σ, σ / 9, 9 σ and so on.
            factor = 3 ** min(distribution.rejected_for, 20)
            distribution.sigma *= 1 / factor if distribution.rejected_for % 2 else factor
        elif not self.history.scale and self.history.flat_for < 30:
            distribution.sigma *= 1.3  # nothing but a plateau so far: look for its edge

    def _offsets(self, candidates: Candidates) -> Vector | None:
        """What is added to the costs for ranking."""
        if self.lagrangian is None:
            return candidates.penalties
        terms = self.lagrangian.terms(candidates)
        return terms if candidates.penalties is None else _sum(terms, candidates.penalties)

    def _altered(self, drawn: Matrix, domain: Domain, screen: Screen | None) -> Candidates:
        """The generation once points have been injected, clipped, redrawn and repaired."""
        internal = drawn.copy()
        count = min(len(self.injected), len(drawn) // 2)
        for row in range(count):
            internal[row] = self.injected[row]
        internal = domain.confine(internal)
        if screen is None:
            generation = Candidates(internal, domain.outward(internal))
        else:
            generation = screen.vet(internal, domain, self._redraw)
        del self.injected[:count]
        for row in np.flatnonzero((generation.internal != drawn).any(axis=1)).tolist():
            self.distribution.substitute(row, generation.internal[row])
        return generation

    def _redraw(self) -> Matrix:
        return self.distribution.unwhiten(self.random.normal((1, self.distribution.n)))

    def _assess(self, told: Candidates) -> Candidates | None:
        """Pass a batch to the policy, and return the generation if it needs no more."""
        policy, generation, rows = self.policy, self.generation, self.rows
        assert policy is not None and generation is not None and rows is not None
        offsets = self._offsets(told)
        policy.record(rows, told.costs if offsets is None else _sum(told.costs, offsets))
        if told.constraints is not None:
            generation.constraints = generation.constraints or [None] * len(generation)
            for row, values in zip(rows.tolist(), told.constraints, strict=True):
                generation.constraints[row] = values
        self.rows = policy.wanted()
        if self.rows.size:
            self.asked = generation.take(self.rows)
            return None
        generation.costs = policy.conclude(self)
        if (offsets := self._offsets(generation)) is not None:
            generation.costs = _sum(generation.costs, -offsets)
        return generation

    def _admit_guests(self, generation: Candidates) -> Candidates:
        """The generation with guests in the place of the worst samples that they beat."""
        everyone, size = join([generation, *self.guests]), len(generation)
        offsets = self._offsets(everyone)
        order = ranking(everyone.costs if offsets is None else _sum(everyone.costs, offsets))
        rows = np.arange(size)
        winners, losers = order[:size], order[size:]
        for row, guest in zip(losers[losers < size], winners[winners >= size], strict=True):
            rows[row] = guest
            self.seat(row, everyone.internal[guest])
        self.guests = []
        return everyone.take(rows)


def _sum(one: Vector, other: Vector) -> Vector:
    with np.errstate(over="ignore", invalid="ignore"):
        return one + other
