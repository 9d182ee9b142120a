"""Hands a sampler's points out one at a time, and takes their values back in any order.

The sampler is told as soon as a batch's worth of values has arrived. Where a point of the batch is
still out, a late one from an earlier batch takes its place, so that nothing is waited for and no
value is wasted. A sampler that needs the very points that it asked for gets the others injected.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.solver import StoredPoints
from basin.sampling.candidates import Candidates, Origin, join
from basin.sampling.examination import Examination, is_doubtful
from basin.sampling.sampler import Sampler, Wrapper

#: A point counts as lost once this many batches' worth of others have come back.
_OVERDUE = 3


class Run(Wrapper):
    """One sampler from its start to its stop, with the points that it is waiting for.

    Attributes:
        number: Its place among the runs of a search.
        regime: The kind of restart that it is, and ``allowance`` the evaluations that it may make.
        batch: The points that the sampler is waiting for, once they have been drawn.
        batches: How many batches it has been told.
        handed_out: How many points have been handed out since then.
        arrived: The values that have come back since then, one candidate each.
        estimate: Its centre and the cost there, if that has been evaluated.
        unmatched: How many points have come back since then that are none of the batch's.
    """

    unmatched = 0

    def __init__(
        self, inner: Sampler, number: int = 0, regime: str = "small", allowance: float = math.inf
    ) -> None:
        super().__init__(inner)
        self.number, self.regime, self.allowance = number, regime, allowance
        self.batch: Candidates | None = None
        self.batches = self.evaluations = self.handed_out = 0
        self.arrived: list[Candidates] = []
        self.estimate: tuple[Vector, float] | None = None

    @property
    def leader(self) -> "Run":
        """The best of ``runs``."""
        return self

    @property
    def runs(self) -> list["Run"]:
        """The runs in progress, as :class:`Concurrent` lists them."""
        return [self]

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        """The whole batch, again and again until it is told; or ``count`` points not yet out."""
        if self.arrived and not self.handed_out:
            # These came unasked, and are too few for a batch.
            self.inner.inject(solver, join(self.arrived))
            self.arrived = []
        batch = self.batch = self.inner.ask(solver) if self.batch is None else self.batch
        if count is None:
            self.handed_out = self.handed_out or len(batch.points)
            return batch
        parts = [self._ask_one(solver, batch) for _ in range(count)]
        return parts[0] if count == 1 else join(parts or [batch.take([])])

    def tell(self, solver: Any, told: Candidates) -> bool:
        """Take back the whole batch itself, or any points with their ``origins``."""
        if told is not self.batch:
            ends = [self._tell_one(solver, told.take([row])) for row in range(len(told))]
            return any(ends)
        self.batch = None
        self.handed_out = self.unmatched = 0
        if self.arrived:
            self.arrived = []
        self.batches += 1
        self.evaluations += len(told.points)
        ended = self.inner.tell(solver, told)
        if self.history.is_still and is_doubtful(self.inner, solver):
            if not isinstance(self.inner, Examination):
                self.inner = Examination(self.inner)
            self.inner.begin(solver)
        return ended

    def draw(self, solver: Any) -> Candidates:
        """The batch that the sampler is waiting for, without handing it out."""
        if self.batch is None:
            self.batch = self.inner.ask(solver)
        return self.batch

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.batch, self.handed_out, self.arrived = None, 0, []
        self.batches += 1
        super().catch_up(solver, stored, best)

    def labelled(self) -> Candidates:
        """A copy of the batch with its ``origins``, so that it can be told in parts."""
        assert self.batch is not None
        labelled = self.batch.take(range(len(self.batch)))
        labelled.origins = [self._origin(row, x) for row, x in enumerate(labelled.internal)]
        return labelled

    def _ask_one(self, solver: Any, batch: Candidates) -> Candidates:
        """The next point of the batch or, once they are all out, a further sample if any."""
        row = self.handed_out if self.handed_out < len(batch) else None
        candidate = self.inner.ask(solver, 1) if row is None else batch.take([row])
        if not len(candidate):
            candidate = batch.take([])
        candidate.origins = [self._origin(row, x) for x in candidate.internal]
        self.handed_out += len(candidate)
        return candidate

    def _origin(self, row: int | None, internal: Vector) -> Origin:
        step = self.core.step_of(internal) if self.inner.takes_substitutes else None
        return Origin(self.number, self.batches, row, step)

    def _tell_one(self, solver: Any, candidate: Candidates) -> bool:
        if self._row_of(candidate) is None and not self.inner.takes_substitutes:
            self.inner.inject(solver, candidate)
            return self._skip_if_overdue(solver)
        self.arrived.append(candidate)
        if len(self.arrived) < (self.core.popsize if self.batch is None else len(self.batch)):
            return False
        size = len(self.draw(solver))
        lags = sorted(map(self._lag_of, self.arrived))
        self.batch = self._in_order(solver, size)
        if not (lag := lags[len(lags) // 2]):
            return self.tell(solver, self.batch)
        self.core.lag = lag
        self.core.history.allow_for_lag(lag)
        try:
            return self.tell(solver, self.batch)
        finally:
            self.core.lag = 0

    def _skip_if_overdue(self, solver: Any) -> bool:
        """Reject the rows that are still out, if far more points have come back in their place."""
        self.unmatched += 1
        batch = self.batch
        if batch is None or not self.inner.may_skip_points:
            return False
        is_overdue = self.handed_out and self.unmatched >= _OVERDUE * (
            len(batch) + self.core.popsize
        )
        if len(batch) and not is_overdue:  # an empty batch waits only for such other points
            return False
        batch.costs, batch.constraints = np.full(len(batch), math.nan), [None] * len(batch)
        for candidate in self.arrived:
            row = self._row_of(candidate)
            batch.costs[row] = candidate.costs[0]
            batch.constraints[row] = candidate.constraints and candidate.constraints[0]
        return self.tell(solver, batch)

    def _in_order(self, solver: Any, size: int) -> Candidates:
        """The arrivals as the batch, with other points in the rows that are still out."""
        own = {self._row_of(candidate): candidate for candidate in self.arrived}
        others = [candidate for candidate in self.arrived if self._row_of(candidate) is None]
        for row in range(size):
            if row not in own:
                own[row] = candidate = others.pop(0)
                if (origin := candidate.origins[0]) is None:
                    self.core.admit(row, candidate.internal[0])
                else:
                    lag = self._lag_of(candidate)
                    self.core.replace(row, candidate.internal[0], origin.step, lag)
        if others:  # the batch has turned out smaller than the population
            self.inner.inject(solver, join(others))
        return join([own[row] for row in range(size)])

    def _row_of(self, candidate: Candidates) -> int | None:
        """The point's row in the batch, if it is one of the batch's."""
        origin = candidate.origins[0]
        return origin.row if origin is not None and origin.batch == self.batches else None

    def _lag_of(self, candidate: Candidates) -> int:
        """How many batches late the point is."""
        origin = candidate.origins[0]
        return 0 if origin is None else self.batches - origin.batch
