"""The regimes that evolve a population: CMA-ES with wide or narrow steps, and differences."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.restarts import SETTLED_ABOVE
from basin.sampling.rounds import Member
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import default_popsize
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.cma.surrogate_model import model_sizes
from basin.solvers.evolution.steady import SteadySampler
from basin.solvers.portfolio.model import ModelledSampler, RestingSurrogate
from basin.solvers.portfolio.opening import RadialRegime, has_opened
from basin.solvers.portfolio.regime import SPARE, STAGNANT, Regime

if TYPE_CHECKING:
    from basin.solvers.portfolio.plan import Plan

#: With more variables, a model saves too little for the time that its fits take.
_MOST_MODELLED = 100
#: A population is at most this many times the usual one.
_MOST_GROWTH = 512
#: The usual weights. That of the wide runs is so many times more if a model saves every point.
_WIDE, _IF_SMOOTH, _NARROW, _DIFFERENCES = 0.4, 400.0, 0.1, 2.5
#: The first steps of the first run, as a multiple of a quarter of the box.
FIRST_SIGMA = 0.8
#: A run ends once its recent values vary by this share of their excess over the best.
_SETTLED = 0.1
#: Differential evolution does best with this budget a variable. It waits for n more than this many,
#: so that a model can prove itself, and takes in the others' best point for this last share.
_MEDIUM, _HEAD_START, _SHARING = 200, 4, 0.3


class CmaMember(Member):
    """A run of CMA-ES.

    Attributes:
        modelled: The sampler that has its surrogate, if any.
        least_popsize: Its population, unless it has more places in a round.
        is_averaging: Whether noise sets the population instead.
        incumbent_cost: The least cost of all when it began.
    """

    modelled: Any = None
    least_popsize, is_averaging = 0, False
    incumbent_cost = math.inf


class CmaRegime(Regime):
    """What the regimes of CMA-ES share."""

    def run_from(self, plan: "Plan", solver: Any, start: Start) -> CmaMember:
        """A run of CMA-ES, with a surrogate where one may pay."""
        least_popsize, start.popsize = start.popsize, max(start.popsize, self.places(plan))
        cma = CmaSampler(start)
        sampler: Sampler = cma
        cma.archive = plan.archive
        if start.lattice is None:
            cma.incumbent = None  # the plan chooses where to go on
        if _may_be_modelled(plan, solver):
            sampler = ModelledSampler(cma, RestingSurrogate(start.domain, solver.surrogate_batch))
        plain = self.member_of(sampler, start)
        member = CmaMember(plain.inner, plain.number, self.name, plain.x)
        member.modelled = None if sampler is cma else sampler
        member.least_popsize, member.incumbent_cost = least_popsize, plan.archive.cost
        return member

    def prepare(self, plan: "Plan", solver: Any, member: Any, places: int) -> None:
        """A generation takes one round if it can. A model that is trusted ranks a larger one."""
        cma, modelled = member.core, member.modelled
        wanted = max(member.least_popsize, places)
        if modelled is not None:
            modelled.policy.batch = max(places, modelled.policy.least_batch)
            if modelled.generation is not None:
                return
            if places > 1 and modelled.policy.is_trusted:
                wanted = max(wanted, 2 * places + default_popsize(plan.n))
                if modelled.policy.streak > 1:  # a round then makes two generations
                    modelled.skip_generation(solver)
        if wanted != cma.popsize and member.history.generations:
            cma.resize(wanted)

    def verdict(self, plan: "Plan", solver: Any, member: Member) -> Stop | None:
        history = member.history
        if stop := member.stop(solver):
            return stop
        if not plan.first.constrained and history.has_not_gained_in(4):
            return STAGNANT
        if member is plan.holder or history.level == math.inf:
            return None
        has_settled = history.has_settled_above(
            plan.archive.cost, _SETTLED, history.window // 3 + 1
        )
        return SETTLED_ABOVE if has_settled else None

    def retire(self, plan: "Plan", member: Any) -> None:
        super().retire(plan, member)
        violation, cost = member.standing
        # The same minimum to one more digit is no discovery.
        self.wins += not violation and cost + 1e-6 * abs(cost) < member.incumbent_cost


class WideRegime(CmaRegime):
    """Runs with ever larger populations, which see through ripples to a trend (IPOP).

    Attributes:
        popsize: That of the last run, and ``last`` its evaluations.
        ends: The sum of the points at which runs have ended. The next begins at their average.
    """

    popsize = last = 0
    ends: Any = 0.0

    def weight(self, plan: "Plan") -> float:
        """It grows with the share of its evaluations that the surrogate saves."""
        modelled = self.members and self.members[0].modelled  # type: ignore[attr-defined]
        saving = modelled.policy.saving if modelled else 0.0
        return has_opened(plan) * _WIDE * _IF_SMOOTH**saving

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        domain, usual = plan.first.domain, default_popsize(plan.n)
        if self.runs:
            affordable = self.share * plan.ahead * self.popsize / max(self.last, 1)
            self.popsize = int(max(usual, min(4 * self.popsize, _MOST_GROWTH * usual, affordable)))
            middle = domain.point((domain.start + self.ends) / (self.runs + 1))
            return self.run_from(plan, solver, self.start(plan, middle, 1.0, self.popsize))
        # A larger first population costs a model little, and misses fewer basins.
        self.popsize = int(usual * min(max(math.sqrt(plan.budget / 100), 1), 3))
        # The smaller the budget, the longer the opening, and the nearer it has come.
        sigma = FIRST_SIGMA * min(math.sqrt(plan.budget / _MEDIUM), 1)
        member = self.run_from(plan, solver, self.start(plan, plan.archive.x, sigma, self.popsize))
        if member.modelled is not None and plan.archive.parts:
            member.modelled.policy.remember(plan.archive.sample(), member.core)
        return member

    def retire(self, plan: "Plan", member: Member) -> None:
        super().retire(plan, member)
        self.ends, self.last = self.ends + plan.first.domain.inward(member.x), member.evaluations

    def catch_up(self, plan: "Plan", solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """It goes on first, from the latest points if it had no run."""
        if not self.members:
            self.members.append(self.open(plan, solver, 1))
        member = self.members[0]
        member.catch_up(solver, stored._replace(iterations_ahead=0 if member.batches else 2), best)
        self.credit = 1.0
        self.clock = min(regime.clock for regime in plan.regimes) - 1


class NarrowRegime(CmaRegime):
    """Runs with short steps for rugged ground, from the best point or from any (as in BIPOP)."""

    multiplies = True

    def weight(self, plan: "Plan") -> float:
        merit = 0.3 + 10 * (self.wins + 0.2) / (self.runs + 3)
        # It is the last resort for spare places, so it never rests.
        return _NARROW * merit if plan.spent > _MEDIUM / 2 else SPARE

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        where, step = plan.first.random.uniform(2).tolist()
        x = plan.archive.x if where < 0.5 and plan.archive.best is not None else None
        start = self.start(plan, x, 10 ** (-2 * step), max(default_popsize(plan.n), places))
        return self.run_from(plan, solver, start)


class DifferenceRegime(Regime):
    """Differential evolution, whose population shrinks as the budget is spent.

    Attributes:
        began_at: The count of evaluations at which its run began.
        seeds: The points of the opening and from elsewhere, which are its first members.
    """

    began_at = 0

    def __init__(self) -> None:
        super().__init__()
        self.seeds: list[Candidates] = []

    def fills(self, plan: "Plan") -> bool:
        return True

    def weight(self, plan: "Plan") -> float:
        if not has_opened(plan):
            return 0.0
        if plan.spent < min(_HEAD_START + plan.n, 0.15 * plan.budget):
            return SPARE
        # A small budget leaves it too few generations, and a large one suits CMA-ES better.
        return _DIFFERENCES * min((plan.budget / _MEDIUM) ** 2, _MEDIUM / plan.budget)

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        start, self.began_at = self.start(plan, None), plan.archive.count
        member = self.member_of(sampler := SteadySampler(start), start)
        sampler.archive = plan.archive
        self.prepare(plan, solver, member, places)
        if plan.magnitudes.columns.size:
            points = plan.magnitudes.drawn(start.random, sampler.size // 2)
            sampler.design = np.array([start.domain.inward(x) for x in points])
        for seed in self.seeds:
            sampler.inject(solver, seed)
        self.seeds = []
        return member

    def prepare(self, plan: "Plan", solver: Any, member: Member, places: int) -> None:
        sampler, least = member.core, max(5, plan.n // 2, self.places(plan) // 2)
        whole = max(plan.archive.count - self.began_at + plan.ahead, 1)
        first = max(math.sqrt(whole), least)
        sampler.size = round(least + (first - least) * (plan.ahead / whole) ** 1.3)
        sampler.popsize = places if plan.popsize > 1 else max(sampler.size // 10, 2)
        best = plan.archive.best
        if (
            plan.ahead < _SHARING * whole
            and best is not None
            and plan.archive.standing < sampler.standing
        ):
            sampler.inject(solver, best)

    def hear(self, plan: "Plan", solver: Any, told: Candidates, source: Member | None) -> None:
        if source is None or source.regime == RadialRegime.__name__:
            if self.members:
                self.members[0].core.inject(solver, told)
            elif not self.runs:
                self.seeds.append(told)

    def catch_up(self, plan: "Plan", solver: Any, stored: StoredPoints, best: Candidates) -> None:
        for member in self.members:
            member.catch_up(solver, stored, best)
        if not (self.members or self.seeds) and plan.archive.parts:
            self.seeds = [plan.archive.sample()]


def _may_be_modelled(plan: "Plan", solver: Any) -> bool:
    """Against the clock, a surrogate has to be quicker than the evaluations that it saves."""
    if not solver.surrogate or plan.first.constrained or plan.n > _MOST_MODELLED:
        return False
    if solver.asynchronous and plan.popsize > default_popsize(plan.n) // 2:
        return False  # it would wait for the slowest of its points
    return plan.pace * plan.popsize > 5e-5 + 2e-11 * model_sizes(plan.n)[-1] ** 3
