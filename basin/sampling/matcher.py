"""Hands a search's points to a caller, and knows them again by their coordinates alone."""

from collections.abc import Iterator

import numpy as np

from basin import _checks
from basin._core.linalg.ranking import ranking
from basin._typing import Matrix
from basin.sampling.candidates import Candidates, join
from basin.sampling.pending import Ticket
from basin.solvers.cma.search import Search
from basin.solvers.cma.settings import Settings

#: A point that has been out for this many batches is forgotten. If it does come back, it is
#: used like any point from elsewhere.
_MEMORY = 100


class Counter:
    """The usual caller takes a whole batch and brings it back in order, which needs no tickets.

    Attributes:
        whole: The batch that is out without tickets.
        tickets: For the bytes of each other point that is out, its tickets.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.whole: Candidates | None = None
        self.tickets: dict[bytes, list[Ticket]] = {}

    def ask(self, settings: Settings, count: int | None, most: float) -> Matrix:
        """``count`` points, or else those of a batch, but no more than ``most``."""
        search = self.search
        if count is None and self.whole is None and search.exchange.is_idle:
            if search.exchange.desks:
                search.exchange.clear(search.runs)
                self._forget()
            batch = search.ask(settings)
            if len(batch.points) <= most:
                self.whole = batch
                return batch.points.copy()
            count = int(most)
        self._issue_tickets(settings)
        if count is None:
            count = int(min(sum(run.distribution.popsize for run in search.runs), most))
        points = np.empty((count, search.domain.x0.size))
        for row in range(count):
            points[row] = self._file(search.lend(settings))
        return points

    def recognise(self, settings: Settings, points: Matrix) -> Candidates:
        """The candidates that these points are. One that the objective may not take is refused."""
        if self.whole is not None and points.tobytes() == self.whole.points.tobytes():
            return self.whole
        _checks.every("X", points, np.isfinite(points), "finite")
        for row, x in enumerate(points):
            self.search.domain.require_allowed(f"X[{row}]", x)
        self._issue_tickets(settings)
        parts = [
            self.tickets[key][0].candidate.take([0])
            if (key := x.tobytes()) in self.tickets
            else self.search.visitors(settings, x[np.newaxis])
            for x in points
        ]
        return join(parts) if parts else Candidates(points, points)

    def tell(self, settings: Settings, told: Candidates) -> Iterator[None]:
        """Pass on what ``recognise`` returned, now evaluated. Yield after each generation."""
        search = self.search
        if told is self.whole:
            self.whole = None
            if search.tell(told):
                yield
            return
        own, strangers = [], []
        for row in ranking(told.costs).tolist():
            if (ticket := self._claim(told.points[row].tobytes())) is None:
                strangers.append(row)
            else:
                ticket.candidate.costs = told.costs[row : row + 1].copy()
                ticket.candidate.constraints = told.constraints and [told.constraints[row]]
                own.append(ticket)
        # Oldest first, and in the order drawn, so that the order of the rows does not matter.
        own.sort(key=lambda ticket: (ticket.batch, ticket.row is None, ticket.run, ticket.row or 0))
        for ticket in own:
            if search.settle(settings, ticket):
                self._forget()
                yield
        # More than a generation of points from elsewhere would only drag the search to the worst.
        for row in strangers[: sum(run.distribution.popsize for run in search.runs)]:
            run = search.exchange.neediest(search.runs)
            if search.settle(settings, Ticket(told.take([row]), run.number)):
                self._forget()
                yield

    def _issue_tickets(self, settings: Settings) -> None:
        """Give each point of the whole batch its ticket after all."""
        search = self.search
        for run in search.runs if self.whole is not None else ():
            for _ in range(len(run.ask(search.domain, settings.screen))):
                self._file(search.exchange.lend_from(search.runs, run, search.domain, None))
        self.whole = None

    def _file(self, ticket: Ticket) -> Matrix:
        point = ticket.candidate.points[0]
        self.tickets.setdefault(point.tobytes(), []).append(ticket)
        return point

    def _claim(self, key: bytes) -> Ticket | None:
        if key not in self.tickets:
            return None
        ticket = self.tickets[key].pop(0)
        if not self.tickets[key]:
            del self.tickets[key]
        return ticket

    def _forget(self) -> None:
        oldest = {run.number: run.batches - _MEMORY for run in self.search.runs}
        for key, tickets in list(self.tickets.items()):
            if (tickets[-1].batch or 0) < oldest.get(tickets[-1].run, np.inf):
                del self.tickets[key]
