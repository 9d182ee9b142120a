"""Hands points out one at a time, and takes their values back in any order.

A run adapts as soon as a generation's worth of values has arrived. Where a point of its own is
still out, a late one from an earlier generation takes its place, so that nothing is waited for
and no value is wasted. Where such a point really lies, its step from the present mean points
backward, which shrinks σ too soon. So the later it is, the more it counts as lying where its
original step leads from the present mean (as in Glasmachers 2013).
"""

from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates, join
from basin.sampling.rules import Screen
from basin.solvers.cma.run import Run


class Ticket(Record):
    """One candidate, with the run, batch and row that it was drawn for.

    ``row`` is None for a sample beyond the batch, and ``batch`` too for a point from elsewhere.
    ``step`` is its offset from the mean when it was drawn, in units of σ.
    """

    def __init__(
        self, candidate: Candidates, run: int, batch: int | None = None, row: int | None = None
    ) -> None:
        self.candidate, self.run, self.batch, self.row = candidate, run, batch, row
        self.step: Vector | None = None


class _Desk(Record):
    """How much of one run's batch has been lent, and what has come back."""

    def __init__(self, run: Run) -> None:
        self.run, self.batch = run.number, run.batches
        self.lent = 0
        self.arrivals: list[Ticket] = []


class Exchange(Record):
    """Keeps a desk for each run, and in ``out`` the tickets that a caller files under its keys."""

    def __init__(self) -> None:
        self.desks: list[_Desk] = []
        self.out: dict[Any, Ticket] = {}

    @property
    def is_idle(self) -> bool:
        """Whether no point of a current batch is out."""
        return not any(desk.lent for desk in self.desks)

    def lend(self, runs: list[Run], domain: Domain, screen: Screen | None) -> Ticket:
        """A point of the run that has lent the least of its batch."""
        desks = self._desks_for(runs)
        sizes = [len(run.ask(domain, screen)) for run in runs]
        chosen = min(range(len(runs)), key=lambda i: (desks[i].lent >= sizes[i], desks[i].lent))
        return self.lend_from(runs, runs[chosen], domain, screen)

    def lend_from(self, runs: list[Run], run: Run, domain: Domain, screen: Screen | None) -> Ticket:
        """The next point of this run's batch or, once they are all out, a further sample."""
        desk = self._desks_for(runs)[runs.index(run)]
        if not desk.lent:
            self._make_guests(run, desk)
        asked, row = run.ask(domain, screen), desk.lent
        desk.lent += 1
        if row < len(asked):
            ticket = Ticket(asked.take([row]), run.number, run.batches, row)
        else:
            ticket = Ticket(run.draw_one(domain, screen), run.number, run.batches)
        with np.errstate(over="ignore"):
            offset = ticket.candidate.internal[0] - run.distribution.mean
            ticket.step = offset / run.distribution.sigma
        return ticket

    def clear(self, runs: list[Run]) -> None:
        """Before whole batches go out: what has arrived unasked competes with them as guests."""
        for run, desk in zip(runs, self._desks_for(runs), strict=True):
            self._make_guests(run, desk)
        self.desks = []

    def neediest(self, runs: list[Run]) -> Run:
        """The run that has the most points out."""
        waiting = [desk.lent - len(desk.arrivals) for desk in self._desks_for(runs)]
        return runs[waiting.index(max(waiting))]

    def settle(
        self, ticket: Ticket, runs: list[Run], domain: Domain, screen: Screen | None
    ) -> bool:
        """Take back an evaluated candidate. Say whether that ended a generation."""
        numbers = [run.number for run in runs]
        if ticket.run not in numbers:
            return False
        index = numbers.index(ticket.run)
        run, desk = runs[index], self._desks_for(runs)[index]
        if ticket.batch != run.batches:
            ticket.row = None
        if ticket.row is None and run.policy is not None:
            run.guests.append(ticket.candidate)  # an policy needs the very points it asked for
            return False
        desk.arrivals.append(ticket)
        size = run.distribution.popsize if run.asked is None else len(run.asked)
        if len(desk.arrivals) < size:
            return False
        run.ask(domain, screen)
        del self.desks[index]
        return _tell(run, desk.arrivals)

    def _desks_for(self, runs: list[Run]) -> list[_Desk]:
        desks = {(desk.run, desk.batch): desk for desk in self.desks}
        self.desks = [desks.get((run.number, run.batches)) or _Desk(run) for run in runs]
        return self.desks

    @staticmethod
    def _make_guests(run: Run, desk: _Desk) -> None:
        run.guests += [ticket.candidate for ticket in desk.arrivals]
        desk.arrivals = []


def _lag(ticket: Ticket, run: Run) -> int:
    """How many batches late a point is."""
    return 0 if ticket.batch is None else run.batches - ticket.batch


def _tell(run: Run, arrivals: list[Ticket]) -> bool:
    """Tell the run its batch. Late steps repeat advice already taken, so the mean moves less."""
    lags = sorted(_lag(ticket, run) for ticket in arrivals)
    if not (lag := lags[len(lags) // 2]):
        return run.tell(_seated(arrivals, run))
    run.distribution.mean_rate = 1 / (1 + lag / 2)
    adapted = run.tell(_seated(arrivals, run))
    run.distribution.mean_rate = 1.0
    return adapted


def _seated(arrivals: list[Ticket], run: Run) -> Candidates:
    """The batch in its own order, with other points in the rows that are still out."""
    seats = np.full(len(arrivals), -1)
    for i, ticket in enumerate(arrivals):
        if ticket.row is not None:
            seats[ticket.row] = i
    others = (i for i, ticket in enumerate(arrivals) if ticket.row is None)
    for row, i in zip(np.flatnonzero(seats < 0).tolist(), others, strict=True):
        seats[row] = i
        ticket, distribution = arrivals[i], run.distribution
        point = ticket.candidate.internal[0]
        if ticket.step is not None:
            moved = distribution.mean + distribution.sigma * ticket.step
            point = moved + (point - moved) / (1 + _lag(ticket, run) ** 2)
        run.seat(row, point, foreign=ticket.step is None)
    return join([arrivals[i].candidate for i in seats])
