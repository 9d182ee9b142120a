"""The regimes of local descents: from new points, and from the best one at the end."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates
from basin.sampling.restarts import SETTLED_ABOVE
from basin.sampling.rounds import Member
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.interpolation.state import DfoState
from basin.solvers.portfolio.evolution import CmaMember
from basin.solvers.portfolio.local_search import LocalSearch, ShapedDescent, bounds_around
from basin.solvers.portfolio.opening import URGENT, has_opened
from basin.solvers.portfolio.regime import Regime
from basin.solvers.sqp.state import SqpState

if TYPE_CHECKING:
    from basin.solvers.portfolio.plan import Plan

#: With more variables, the quadratic models of ``"dfo"`` take too long.
_MOST_INTERPOLATED = 20
#: The usual weights. Descents meet constraints in far fewer evaluations than populations do.
_WEIGHT, _IF_CONSTRAINED, _POLISH = 0.4, 10.0, 3.0
#: First steps, as multiples of a quarter of the box.
_FROM_BEST, _FROM_ANYWHERE = 0.5, 0.7
#: The evaluations a variable of a descent that goes well, and its most places a variable.
_QUICK, _WIDEST = 40, 3
#: It ends if so many evaluations a variable gain less than this share of its excess over the best.
_PATIENCE, _SETTLED = 5, 0.1


class DescentRegime(Regime):
    """Descents, the first from the best point, for basins that have no trend between them.

    A descent is of use if it ends no higher than the other regimes have got. With integers,
    most start at a neighbour of the best point.

    Attributes:
        tried: The integers of those neighbours.
    """

    multiplies, seconds = True, 3e-4

    def __init__(self) -> None:
        super().__init__()
        self.tried: set[bytes] = set()

    def weight(self, plan: "Plan") -> float:
        first = plan.first
        if plan.archive.best is None or not has_opened(plan):
            return 0.0
        merit = (self.wins + 0.5) / (self.runs + 0.5) + 0.02
        reals = 1.0 if first.lattice is None else first.lattice.reals.size / plan.n
        # They count for more where the budget is small beside the n² terms of a surrogate.
        usual = _WEIGHT * (1 + (0.2 * plan.n**2 / plan.budget) ** 2)
        return max(usual, _IF_CONSTRAINED * first.constrained) * merit * reals

    def earned(self, plan: "Plan") -> float:
        """One that takes long is crawling, and its many new best points say little."""
        spent = self.members[0].evaluations if self.members else 0
        return self.credit / (1 + (spent / (max(_QUICK, 3 * plan.n) * plan.n)) ** 2 / plan.popsize)

    def least_share(self, plan: "Plan") -> float:
        """With many places, rounds are scarcer than points, and a wide descent needs fewest."""
        size, width = plan.popsize, _WIDEST * plan.n
        merit = (self.wins + 1) / (self.runs + 1)
        return merit * min(width / size, 0.5) * size**2 / (size**2 + width**2)

    def prepare(self, plan: "Plan", solver: Any, member: Member, places: int) -> None:
        if isinstance(member.core.state, DfoState) and member.core.state.descent is not None:
            member.core.batch_size = min(self.places(plan), _WIDEST * plan.n)

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        domain, best = plan.first.domain, plan.archive.best
        if not (self.runs or self.members) and best is not None:
            share = 1.0 if plan.first.constrained else min(plan.budget / (2 * _QUICK), 1.0)
            return self.descent(plan, best, _FROM_BEST * max(share, 0.1), places)
        if self.runs % 4 and (x := self._new_neighbour(plan)) is not None:
            return self.descent(plan, Candidates(x, x), 0.2 * _FROM_BEST, places)
        x = domain.point(self.start(plan, None).mean)[np.newaxis]
        return self.descent(plan, Candidates(x, x), _FROM_ANYWHERE, places)

    def _new_neighbour(self, plan: "Plan") -> Matrix | None:
        """The best point with one integer moved by 1, whose reals have yet to follow it."""
        if (lattice := plan.first.lattice) is None:
            return None
        x, domain = plan.archive.x, lattice.domain
        singles = lattice.neighbours(x, 0)[0]
        for integers in singles[plan.first.random.uniform(len(singles)).argsort()]:
            if (key := (integers + 0.0).tobytes()) not in self.tried:
                self.tried.add(key)
                return domain.outward(lattice.internal(integers[np.newaxis], x, domain.inward(x)))
        return None

    def descent(self, plan: "Plan", point: Candidates, sigma: float, places: int) -> Member:
        """A descent from one point, which may have been evaluated, with first steps of σ."""
        first, x = plan.first, point.points[0].copy()
        steps = first.domain.widen(sigma * plan.magnitudes.scale_at(x))
        # SQP keeps up better with some constraints, so it has every third turn with them.
        is_sqp = plan.n > _MOST_INTERPOLATED or (first.constrained and self.runs % 3 == 1)
        state = SqpState(x) if is_sqp else DfoState(x, np.where(steps > 0, steps, 1.0))
        known = None if point.costs is None else point
        places = min(places, _WIDEST * plan.n)
        margins = _margins(plan) if first.constrained else 0.0
        search = LocalSearch(
            state, bounds_around(x, first), first.constrained, places, known, margins
        )
        return Member(search, plan.next_stream().stream, self.name, x)

    def verdict(self, plan: "Plan", solver: Any, member: Member) -> Stop | None:
        search = member.core
        if stop := member.stop(solver):
            return stop
        since, before = search.milestone
        if member.evaluations < since + max(_PATIENCE * (plan.n + 1), 4 * search.batch_size):
            return None
        cost = search.state.cost
        search.milestone = member.evaluations, cost
        return SETTLED_ABOVE if abs(before - cost) < _SETTLED * (cost - plan.archive.cost) else None

    def retire(self, plan: "Plan", member: Member) -> None:
        super().retire(plan, member)
        others = min(each.standing for each in plan.regimes if not isinstance(each, DescentRegime))
        violation, cost = member.standing
        self.wins += cost < math.inf and (violation, cost - 1e-6 * abs(cost)) <= others


class PolishRegime(DescentRegime):
    """Near the end of the budget, one descent from the best point.

    Attributes:
        ran_at: The evaluations a variable when it last began. A larger budget has it run again.
    """

    multiplies = False
    ran_at = -math.inf

    def weight(self, plan: "Plan") -> float:
        # A whole descent, if an eighth of the budget pays for it. A large budget spares more,
        # and several points at a time go less far.
        longer = min(math.sqrt(plan.popsize * plan.budget / 2), plan.budget / 2)
        reserve = max(min(_QUICK, plan.budget / 8), longer)
        if plan.ahead > reserve * plan.n:
            return 0.0
        if self.members:
            return _POLISH
        holder = plan.holder
        is_unfinished = holder is not None and not isinstance(holder.core, LocalSearch)
        # A run whose model ranks most points for it is faster than a descent.
        if isinstance(holder, CmaMember) and holder.modelled and not holder.has_ended:
            is_unfinished = holder.modelled.policy.saving < 0.5
        is_due = self.ran_at < plan.budget - 1.5 * reserve
        return URGENT * (is_due and is_unfinished and plan.ahead > 3 * plan.n)

    def open(self, plan: "Plan", solver: Any, places: int) -> Member:
        first, holder, best = plan.first, plan.holder, plan.archive.best
        assert holder is not None and best is not None
        self.ran_at, self.credit = plan.spent, 1.0
        is_plain = not first.constrained and first.lattice is None
        if not (is_plain and isinstance(holder.core, CmaSampler)):
            sigma = 0.3 * min(max(holder.history.spread, 1e-7), 0.3)
            return self.descent(plan, best, sigma, places)
        distribution, known = holder.core.distribution, best.take([0])
        known.internal = first.domain.inward(best.points[0], distribution.mean)[np.newaxis]
        stds = distribution.sigma * distribution.scale
        with np.errstate(over="ignore", invalid="ignore"):
            shape = stds[:, np.newaxis] * distribution.covariance.to_array() * stds
        search = ShapedDescent(first.domain, known, shape, min(places, _WIDEST * plan.n))
        return Member(search, plan.next_stream().stream, self.name, best.points[0])


def _margins(plan: "Plan") -> Vector:
    """The tolerance of each inequality, or as much less as its values are small."""
    known = plan.archive.sample()
    rows = [
        values[0]
        for values, cost in zip(known.constraints, known.costs, strict=True)
        if cost < math.inf
    ]
    sizes = np.abs(rows).max(axis=0) if rows else 1.0
    return FEASIBILITY_TOLERANCE * np.fmin(sizes, 1.0)
