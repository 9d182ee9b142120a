"""Fills rounds of one size with the points of concurrent runs, whose own batches have any size."""

import math
from time import perf_counter
from typing import Any

from basin.sampling.archive import UNPLACED, SharedArchive, best_of
from basin.sampling.candidates import Candidates, Origin, join, no_candidates
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler, Start


class Member(Run):
    """One of the runs that share rounds.

    Attributes:
        x: Its own best point, or where it began, and ``standing`` how that stands.
        has_ended: Whether it is to be told nothing more.
    """

    def __init__(self, inner: Sampler, number: int, regime: str, x: Any) -> None:
        super().__init__(inner, number, regime)
        self.x, self.standing, self.has_ended = x, UNPLACED, False

    @property
    def rest(self) -> int:
        """How many points of its batch have not been handed out."""
        return 0 if self.batch is None else max(len(self.batch.points) - self.handed_out, 0)


class Rounds(Sampler):
    """Gives any number of points at a time, and takes their values in any order.

    A subclass writes :meth:`choose` and :meth:`review`. To its callers it is one :class:`Run`,
    whose batches are rounds.

    Attributes:
        popsize: The size of a round. If not ``is_exact``, a round is one member's batch.
        left: The evaluations that remain, which a round does not pass.
        batch: The round that has been drawn, and ``parts`` its points by member.
        waited: The seconds between asking and being told, in all.
        waiting: Points of a round that was drawn, which are to be handed out one by one.
        out: The member and the candidate of each point that has been handed out by itself.
    """

    def __init__(self, first: Start) -> None:
        self.archive, self.known = SharedArchive(first.domain), first.known
        self.popsize, self.is_exact, self.left = first.batch_size, True, math.inf
        self.batch: Candidates | None = None
        self.parts: list[tuple[Member, Candidates]] = []
        self.out: dict[int, tuple[Member, Candidates]] = {}
        self.waiting: list[Candidates] = []
        self.handed_out = self.tickets = 0
        self.waited, self.asked_at = 0.0, math.nan

    def choose(self, solver: Any, room: int, may_overlap: bool) -> Member | None:
        """The member whose points come next, in a round that has ``room`` for so many more.

        It has a ``rest`` or, if generations ``may_overlap``, it takes substitutes.
        """
        raise NotImplementedError

    def review(self, solver: Any, member: Member | None, told: Candidates, is_best: bool) -> None:
        """Take note of values that a member, if any, has been told."""
        raise NotImplementedError

    @property
    def core(self) -> Any:
        return self

    leader = core

    @property
    def runs(self) -> list[Any]:
        return [self]

    def taken(self, member: Member, room: int) -> int:
        """How many points a chosen member gives."""
        most = room if self.is_exact or member.rest > self.left else member.rest
        return min(member.rest or room, most or room)

    def draw(self, solver: Any) -> Candidates:
        """The next round, without handing it out."""
        if self.batch is None:
            size = int(min(self.popsize, self.left)) if self.left >= 1 else self.popsize
            waiting, self.waiting = self.waiting[:size], self.waiting[size:]
            self.parts = [self.out.pop(each.origins[0].run) for each in waiting]
            self.parts += self._gather(solver, size - len(waiting), singly=False)
            self.batch = self._joined([part for _, part in self.parts])
        return self.batch

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        batch = self.draw(solver) if count is None else self._single_points(solver, count)
        self.handed_out = len(batch.points) if count is None else self.handed_out
        self.asked_at = perf_counter()
        return batch

    def _single_points(self, solver: Any, count: int) -> Candidates:
        if self.batch is not None and not self.handed_out:
            self.waiting[:0] = self._taken_apart()
        waiting, self.waiting = self.waiting[:count], self.waiting[count:]
        further = self._gather(solver, count - len(waiting), singly=True)
        return self._joined(waiting + [row for part in further for row in self._tickets(*part)])

    def labelled(self) -> Candidates:
        """The round with its ``origins``. Its points can then be told in parts, and only so."""
        return self._joined(self._taken_apart())

    def tell(self, solver: Any, told: Candidates) -> bool:
        # The clock of another process, or one that has been read already, counts for nothing.
        self.waited += seconds if (seconds := perf_counter() - self.asked_at) > 0 else 0.0
        self.asked_at = math.nan
        if told is self.batch:
            parts, first = self.parts, 0
            self.batch, self.parts, self.handed_out = None, [], 0
            for member, part in parts:
                self._pass_on(solver, member, part.evaluated_in(told, first))
                first += len(part.points)
            return True
        for row, origin in enumerate(told.origins):
            if origin is not None and origin.run in self.out:
                member, candidate = self.out.pop(origin.run)
                self._pass_on(solver, member, candidate.evaluated_in(told, row))
            else:
                self._pass_on(solver, None, told.take([row]))
        return True

    def inject(self, solver: Any, candidates: Candidates) -> None:
        if candidates.costs is not None:
            self._pass_on(solver, None, candidates)

    def abandon(self, kept: set[int]) -> list[Member]:
        """Give up on the points that are out but for these tickets, and return their members."""
        lost = [self.out.pop(ticket) for ticket in sorted(self.out.keys() - kept)] + self.parts
        self.batch, self.parts, self.waiting, self.handed_out = None, [], [], 0
        return [member for member, _ in lost]

    def _gather(self, solver: Any, room: int, singly: bool) -> list[tuple[Member, Candidates]]:
        parts = []
        while room > 0 and (member := self.choose(solver, room, singly)):
            count = self.taken(member, room)
            is_whole = count == member.rest and not (singly or member.handed_out)
            part = member.ask(solver, None if is_whole else min(count, room))
            if not len(part.points):
                break
            parts.append((member, part))
            room -= len(part.points)
        if room > 0 and not (parts or self.out or self.parts) and self.known and self.known.out:
            self.known.out.clear()  # runs that have ended had claimed the last points of a lattice
            return self._gather(solver, room, singly)
        return parts

    def _taken_apart(self) -> list[Candidates]:
        parts, self.batch, self.parts, self.handed_out = self.parts, None, [], 0
        parts = [(member, part if part.origins else member.labelled()) for member, part in parts]
        return [row for part in parts for row in self._tickets(*part)]

    def _tickets(self, member: Member, part: Candidates) -> list[Candidates]:
        """A candidate for each row, whose origin leads back to the member's."""
        rows = []
        for row in range(len(part)):
            own = part if len(part) == 1 else part.take([row])
            self.tickets += 1
            self.out[self.tickets] = member, own
            rows.append(Candidates(own.points, own.points))
            rows[-1].origins = [Origin(self.tickets, 0, 0, None)]
        return rows

    def _joined(self, parts: list[Candidates]) -> Candidates:
        """The points of parts whose own coordinates may differ."""
        shown = [Candidates(part.points, part.points) for part in parts]
        for each, part in zip(shown, parts, strict=True):
            each.origins = part.origins
        if len(shown) == 1:
            return shown[0]
        return join(shown or [no_candidates(self.archive.domain.x0.size)])

    def _pass_on(self, solver: Any, member: Member | None, told: Candidates) -> None:
        row, standing = best_of(told)
        is_best = standing < self.archive.standing and self.archive.consider(told)
        self.archive.add(told)
        if self.known is not None and (member is None or member.has_ended):
            self.known.keep(told)
        if member is not None and standing < member.standing:
            member.x, member.standing = told.points[row].copy(), standing
        if member is not None and not member.has_ended:
            member.tell(solver, told)
        self.review(solver, member, told, is_best)
