"""The plan for a noisy objective, whose least value is mere luck.

CMA-ES averages the noise over a population that grows as needed. Its mean is the estimate. At the
end that is moved onto the constraints, and then raced against the other runs' means.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from basin._typing import Vector
from basin.framework.record import storable
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop
from basin.sampling.archive import Standing, best_of
from basin.sampling.candidates import Candidates, violations_of
from basin.sampling.policy import PolicySampler
from basin.sampling.rounds import Member
from basin.sampling.sampler import Start
from basin.sampling.solver import default_popsize
from basin.solvers.cma.noise import Reevaluation, repeats_in
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.portfolio.evolution import FIRST_SIGMA, CmaRegime
from basin.solvers.portfolio.local_search import Projection, bounds_around
from basin.solvers.portfolio.plan import Plan
from basin.solvers.portfolio.race import Race
from basin.solvers.portfolio.regime import Regime
from basin.solvers.sqp.state import SqpState

#: A run's level is the median of this many values, or of its last batch if that is more.
_RECENT = 15
#: So many runs' means are in the race.
_MOST_RUNS = 3
#: The first population grows with the root of the budget from this one on, to so many times.
_AMPLE, _MOST_GROWTH = 30, 4
#: The surrogate is dropped after this many generations in a row in which it was not trusted.
_PATIENCE = 20


@storable
class Estimate(NamedTuple):
    """A point, with the violation and the cost that are expected there by so many ``draws``."""

    standing: Standing
    x: Vector
    draws: int


class NoisyPlan(Plan):
    """Judges a run by its recent values, and the result by repeated ones.

    Attributes:
        recent: The latest violations and costs of each run of CMA-ES, by its number.
        levels: The estimate of each such run, ended or not.
        first_value: The estimate before there is any other.
    """

    def __init__(self, first: Start, seed: int) -> None:
        self.final = FinalRegime()
        super().__init__(first, seed, [AveragingRegime(), self.final])
        self.recent: dict[int, list[Standing]] = {}
        self.levels: dict[int, Estimate] = {}
        self.first_value: Estimate | None = None

    def review(self, solver: Any, member: Member | None, told: Candidates, is_best: bool) -> None:
        standings = list(zip(violations_of(told).tolist(), told.costs.tolist(), strict=True))
        rows = [row for row, (violation, _) in enumerate(standings) if violation < math.inf]
        if self.first_value is None and rows:
            self.first_value = Estimate(standings[rows[0]], told.points[rows[0]].copy(), 1)
        if rows and member is not None and isinstance(member.core, CmaSampler):
            self._note_level(member, [standings[row] for row in rows])
        super().review(solver, member, told, False)

    def ranked(self) -> list[Estimate]:
        """The runs' estimates, best first."""
        return sorted(self.levels.values(), key=lambda each: each.standing)

    def estimate(self) -> Estimate | None:
        """The best that is known."""
        return self.final.estimate() or next(iter(self.ranked()), self.first_value)

    def centre(self) -> tuple[Vector, float]:
        estimate = self.estimate()
        return super().centre() if estimate is None else (estimate.x, estimate.standing[1])

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        super().catch_up(solver, stored, best)
        self.first_value = self.first_value or Estimate(best_of(best)[1], best.points[0], 1)

    def _note_level(self, member: Member, standings: list[Standing]) -> None:
        most = max(_RECENT, member.core.popsize)
        recent = self.recent[member.number] = (self.recent.get(member.number, []) + standings)[
            -most:
        ]
        if member.batch is None and len(recent) >= min(most, _RECENT):
            costs = sorted(cost for _, cost in recent)
            standing = min(recent)[0], costs[len(costs) // 2]
            self.levels[member.number] = Estimate(standing, member.centre()[0].copy(), len(costs))


class AveragingRegime(CmaRegime):
    """CMA-ES with a population that doubles while noise hides the slope."""

    multiplies = True

    def weight(self, plan: Plan) -> float:
        return 1.0

    def open(self, plan: Plan, solver: Any, places: int) -> Member:
        is_first = not (self.runs or self.members)
        growth = min(max(math.sqrt(plan.budget / _AMPLE), 1), _MOST_GROWTH)
        popsize = max(int(growth * default_popsize(plan.n)), places if plan.popsize > 1 else 1)
        x = (plan.archive.x if plan.archive.best else plan.first.domain.x0) if is_first else None
        start = self.start(plan, x, FIRST_SIGMA, popsize)
        start.evaluates_start = is_first and plan.archive.best is None
        member = self.run_from(plan, solver, start)
        # Where noise hides the slope, it would wander among the mirror images of the box.
        member.core.keeps_inside = True
        if start.evaluates_start:
            member.core.inject(solver, start.first_point())
        return member

    def prepare(self, plan: Plan, solver: Any, member: Any, places: int) -> None:
        """Once noise or ripples have defeated the surrogate, some points are evaluated twice."""
        if member.is_averaging:
            _fit_to_rounds(member.core, plan.popsize)
            return
        modelled = member.modelled
        if modelled and (modelled.generation is not None or modelled.policy.doubted < _PATIENCE):
            super().prepare(plan, solver, member, places)
            return
        _fit_to_rounds(cma := member.core, plan.popsize)
        policy = Reevaluation(cma.popsize)
        cma.adjustments.append(policy)
        member.inner, member.is_averaging = PolicySampler(cma, policy), True

    def first_of(self, ready: list[Member]) -> Member:
        """Noise takes one long run, so later ones only get the places that the first leaves."""
        return min(ready, key=lambda member: member.number)

    def verdict(self, plan: Plan, solver: Any, member: Member) -> Stop | None:
        return member.stop(solver)

    def retire(self, plan: Any, member: Member) -> None:
        Regime.retire(self, plan, member)
        plan.recent.pop(member.number, None)

    def catch_up(self, plan: Plan, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        for member in self.members:
            member.catch_up(solver, stored, best)


class FinalRegime(Regime):
    """Spends the last evaluations on the estimate: to make it feasible, and then on a race.

    Attributes:
        projected: The point on the constraints that is nearest to the estimate, once it is sought.
    """

    def __init__(self) -> None:
        super().__init__()
        self.projected: Vector | None = None
        self.race: Race | None = None

    def fills(self, plan: Plan) -> bool:
        return True

    def estimate(self) -> Estimate | None:
        """The leader of the race, with the means of its values."""
        if self.race is None or (leader := self.race.leader) is None:
            return None
        return Estimate(best_of(leader.averaged())[1], leader.x, len(leader.costs))

    def weight(self, plan: Any) -> float:
        racing, projecting = self._reserves(plan)
        if plan.ahead > 2 * (racing + projecting):  # it was resumed with a larger budget
            for member in list(self.members):
                self.retire(plan, member)
            self.projected = self.race = None
        if plan.archive.best is None:
            return 0.0
        is_projecting = projecting and self.projected is None and plan.ahead <= racing + projecting
        return 1e9 * bool(self.members or is_projecting or plan.ahead <= racing)

    def open(self, plan: Any, solver: Any, places: int) -> Member:
        means = [each.x for each in plan.ranked()[:_MOST_RUNS]] or [plan.archive.x]
        racing, projecting = self._reserves(plan)
        if projecting and self.projected is None and plan.ahead > racing:
            x = self.projected = means[0]
            steps = plan.first.domain.widen(plan.first.domain.scale)
            sampler: Any = Projection(SqpState(x), bounds_around(x, plan.first), steps, places)
        else:
            points = [*([] if self.projected is None else [self.projected]), *means, plan.archive.x]
            distinct = {x.tobytes(): x for x in points}
            sampler = self.race = Race(np.array(list(distinct.values())), max(plan.ahead, 1))
        return Member(sampler, plan.next_stream().stream, self.name, means[0])

    def prepare(self, plan: Plan, solver: Any, member: Member, places: int) -> None:
        member.core.popsize = places

    def verdict(self, plan: Plan, solver: Any, member: Member) -> Stop | None:
        if not isinstance(member.core, Projection):
            return None
        self.projected = member.core.nearest
        return member.core.verdict(solver, plan.ahead <= self._reserves(plan)[0])

    def _reserves(self, plan: Plan) -> tuple[float, float]:
        """The evaluations for the race, which are whole rounds, and those for the projection."""
        whole, size = plan.budget * plan.n, plan.popsize
        racing = size * math.ceil(min(math.sqrt(whole) + 4, whole / 5) / size)
        projecting = min(6 * (plan.n + 1 + size), whole / 5) if plan.first.constrained else 0
        return racing, projecting


def _fit_to_rounds(cma: CmaSampler, size: int) -> None:
    """Make a generation, with its repeated points, the nearest whole number of rounds."""
    total = size * max(round((cma.popsize + repeats_in(cma.popsize)) / size), 1)
    popsize = total - repeats_in(total - repeats_in(total))
    if size > 1 and cma.popsize != popsize > 3:
        cma.resize(popsize)
