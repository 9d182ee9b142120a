"""The base of one kind of search in a portfolio."""

import math
from typing import TYPE_CHECKING, Any

from basin._typing import Vector
from basin.framework.record import Record
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.archive import UNPLACED
from basin.sampling.candidates import Candidates
from basin.sampling.rounds import Member
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import with_integers

if TYPE_CHECKING:
    from basin.solvers.portfolio.plan import Plan

STAGNANT = Stop(TerminationReason.NO_IMPROVEMENT, "its values have ceased to fall")
#: A regime that weighs no more than this only takes places that would otherwise stay empty.
SPARE = 1e-4
#: A random start is the first of so many that is not likely to fail.
_DRAWS = 4


class Regime(Record):
    """Opens runs of one kind, one after another or side by side, and keeps their account.

    Attributes:
        multiplies: Whether it opens further runs to use spare places.
        seconds: Roughly its own time for an evaluation.
        clock: Its evaluations, each divided by the weight that it then had.
        share: Its weight over the sum of all.
        credit: 1 when it has just found a new best point. It fades as it spends without one.
        spent: Its evaluations, of which ``judged`` have been counted in the credit.
        runs: How many have ended, and ``wins`` how many of those were of use.
        standing: That of its own best point.
    """

    multiplies = False
    seconds = 3e-5

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.clock = self.share = self.credit = 0.0
        self.runs = self.wins = self.spent = self.judged = 0
        self.has_found_best = False
        self.standing = UNPLACED

    @property
    def name(self) -> str:
        return type(self).__name__

    def weight(self, plan: "Plan") -> float:
        """Its claim on the budget, apart from its credit. With 0 it rests."""
        raise NotImplementedError

    def fills(self, plan: "Plan") -> bool:
        """Whether its batch can have any size, so that it takes all that is left of a round."""
        return False

    def earned(self, plan: "Plan") -> float:
        """The credit that counts towards its weight."""
        return self.credit

    def least_share(self, plan: "Plan") -> float:
        """The share of the budget that it gets, whatever its weight, unless it rests."""
        return 0.0

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        """A new run, which may count on so many ``places`` of a round."""
        raise NotImplementedError

    def prepare(self, plan: "Plan", solver: Any, member: Member, places: int) -> None:
        """Size the member's next batch."""

    def verdict(self, plan: "Plan", solver: Any, member: Member) -> Stop | None:
        """Why a member should end, now that it has been told a batch."""
        return member.stop(solver)

    def hear(self, plan: "Plan", solver: Any, told: Candidates, source: Member | None) -> None:
        """Take note of the points of another regime's member, or of points from elsewhere."""

    def retire(self, plan: "Plan", member: Member) -> None:
        """Enter a run that has ended in the account."""
        member.has_ended = True
        self.members.remove(member)
        self.runs += 1
        if member is plan.holder:
            self.credit = 0.0

    def catch_up(self, plan: "Plan", solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Go on from a checkpoint's points, which no member has asked for."""
        for member in list(self.members):
            self.retire(plan, member)

    def ready_member(
        self, plan: "Plan", solver: Any, places: int, may_overlap: bool
    ) -> Member | None:
        """A member with a batch to hand out, unless all wait for values and none may be added."""
        ready = [each for each in self.members if _has_points(each, may_overlap)]
        ready += [each for each in self.members if each.batch is None]
        if not ready:
            if self.members and not self.multiplies:
                return None
            self.members += (ready := [self.open(plan, solver, places)])
        member = self.first_of(ready)
        if member.batch is None:
            self.prepare(plan, solver, member, places)
            member.draw(solver)
        return member

    def first_of(self, ready: list[Member]) -> Member:
        """Whose turn it is. Those that have begun a batch are listed first."""
        return ready[0]

    def start(self, plan: "Plan", x: Vector | None, sigma: float = 1.0, popsize: int = 1) -> Start:
        """The start of a run at ``x``, or else at a random point that is unlikely to fail."""
        first, random = plan.first, plan.next_stream()
        domain = first.domain
        if x is not None:
            mean = domain.inward(x)
        else:
            means = [domain.another_start(random, 0.3 * sigma, 1.0) for _ in range(_DRAWS)]
            if plan.magnitudes.columns.size and random.uniform(1)[0] < 0.5:
                means = [domain.inward(x) for x in plan.magnitudes.drawn(random, _DRAWS)]
            risks = [plan.archive.likely_to_fail(domain.point(mean)[None])[0] for mean in means]
            mean = means[risks.index(min(risks))]
        start = Start(domain, mean, sigma, popsize, random, first.constrained, 1.0)
        start.lattice, start.known = first.lattice, first.known
        start.scale = plan.magnitudes.scale_at(domain.point(mean))
        return start

    def member_of(self, sampler: Sampler, start: Start) -> Member:
        """The member that runs a sampler from this start."""
        x = start.domain.point(start.mean)
        return Member(with_integers(sampler, start), start.random.stream, self.name, x)

    def places(self, plan: "Plan") -> int:
        """Its share of a round."""
        return math.ceil(self.share * plan.popsize - 1e-9) or 1


def _has_points(member: Member, may_overlap: bool) -> bool:
    return bool(
        member.rest or (may_overlap and member.handed_out and member.inner.takes_substitutes)
    )
