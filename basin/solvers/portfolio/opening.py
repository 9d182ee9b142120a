"""The regimes with which a search begins, each of which runs once."""

from typing import TYPE_CHECKING, Any

import numpy as np

from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.rounds import Member
from basin.solvers.portfolio.regime import STAGNANT, Regime
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.radial.sampler import RadialSampler

if TYPE_CHECKING:
    from basin.solvers.portfolio.plan import Plan

#: The radial-basis search ends after this many evaluations a variable.
_TINY = 30
#: With this budget a variable it has half to itself, and weighs 1 after that. More gives it less.
_FOR_RADIAL = 10
#: The least budget a variable that pays for the test, and the weight of the search if it passes.
_FOR_AXES, _AXES_WEIGHT = 15, 10.0
#: The weight of something that takes a few evaluations, and is to come next.
URGENT = 100.0


def has_opened(plan: "Plan") -> bool:
    """Whether the radial-basis search has had its time alone, and some point has a value."""
    alone = min(0.5 * plan.budget, max(2 * _FOR_RADIAL**2 / plan.budget, 1 + 4 / plan.n))
    return plan.spent >= alone and plan.archive.best is not None


class RadialRegime(Regime):
    """Fills the box, and then follows a radial-basis model of all regimes' points."""

    seconds = 1e-3

    def fills(self, plan: "Plan") -> bool:
        return not has_opened(plan)

    def weight(self, plan: "Plan") -> float:
        if not has_opened(plan) or (self.members and plan.first.known is not None):
            return 1.0
        if self.runs or plan.spent > _TINY:
            return 0.0
        return (_FOR_RADIAL / plan.budget) ** 2

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        first, archive = plan.first, plan.archive
        start = self.start(plan, first.domain.x0)
        start.mean = first.mean
        known = archive.sample() if archive.count else None
        start.evaluates_start = known is None or not (known.points == first.domain.x0).all(1).any()
        sampler = RadialSampler(start, min(plan.budget, _TINY) * plan.n)
        if plan.magnitudes.columns.size and known is None:
            shares = np.vstack([np.full(plan.n, 0.5), start.random.uniform((plan.n // 3, plan.n))])
            points = plan.magnitudes.at(shares)
            internal = np.array([first.domain.inward(x) for x in points])
            sampler.inject(solver, Candidates(internal, points))
        if known is not None:
            sampler.inject(solver, known)
            if archive.best is not None and archive.stride > 1:
                sampler.inject(solver, archive.best)
        return self.member_of(sampler, start)

    def prepare(self, plan: "Plan", solver: Any, member: Member, places: int) -> None:
        member.core.popsize = places

    def verdict(self, plan: "Plan", solver: Any, member: Member) -> Stop | None:
        return STAGNANT if plan.spent > _TINY else member.stop(solver)

    def hear(self, plan: "Plan", solver: Any, told: Candidates, source: Member | None) -> None:
        if self.members and plan.spent <= _TINY:
            self.members[0].core.inject(solver, told)
        elif self.members and not self.members[0].rest:
            self.retire(plan, self.members[0])


class AxesRegime(Regime):
    """Tests whether the cost is a sum of one term for each variable, and if so searches each."""

    is_separable = True

    def weight(self, plan: "Plan") -> float:
        if self.members and not self.runs:
            return URGENT
        if not self.is_separable or plan.archive.best is None or plan.budget < _FOR_AXES:
            return 0.0
        return _AXES_WEIGHT if self.runs else URGENT

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        start, x = self.start(plan, None), plan.archive.x
        if self.runs:
            return self.member_of(CoordinateSearch(start, x, plan.archive.cost), start)
        return self.member_of(SeparabilityTest(start, x), start)

    def prepare(self, plan: "Plan", solver: Any, member: Member, places: int) -> None:
        member.core.popsize = places

    def retire(self, plan: "Plan", member: Member) -> None:
        super().retire(plan, member)
        self.is_separable = isinstance(member.core, SeparabilityTest) and member.core.separable
        self.credit = 1.0

    def catch_up(self, plan: "Plan", solver: Any, stored: StoredPoints, best: Candidates) -> None:
        was_searching = bool(self.runs and self.members)
        super().catch_up(plan, solver, stored, best)
        self.is_separable = was_searching
