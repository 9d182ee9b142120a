"""Chooses each stage of a portfolio from what the earlier ones found and what is left to spend.

It opens with a test for separability and, if that passes, a search along the axes. A descent
comes next if the budget is too small for a full quadratic model, and then a wide run of CMA-ES.
After that three kinds of restart take turns, each in proportion to its share.
"""

import math
from typing import NamedTuple

import numpy as np

from basin._typing import Vector
from basin.framework.problem.evaluation_log import BestPoint
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.framework.space.domain import Domain
from basin.solvers.cma.distribution import Distribution
from basin.solvers.cma.parameters import default_popsize
from basin.solvers.cma.run import Run
from basin.solvers.cma.surrogate import Surrogate
from basin.solvers.cma.surrogate_model import model_sizes
from basin.solvers.portfolio.descent import Descent
from basin.solvers.portfolio.evolution import Evolution
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.portfolio.stage import Stage

_OPENING = "opening"
#: Wide runs, with growing populations, see through ripples to a trend. Descents from new points
#: find basins that have no trend between them. Narrow runs search finely in rugged ground.
_WIDE, _DESCENT, _NARROW = "wide", "descent", "narrow"
#: A wide run's population is at most these multiples of the last one's, and of the usual one.
_GROWTH, _MOST_GROWTH = 4, 512
#: A full quadratic model beats a descent given this many times n evaluations a coefficient.
_MODEL_PAYS = 0.4
#: With more variables, a model saves too little for the time that its fits take.
_MOST_MODELLED = 100


class Budget(NamedTuple):
    """The evaluations made and those left, which are an estimate if the run is ``timed``."""

    spent: int
    left: float
    timed: bool


class Account(Record):
    """What one kind of restart has spent, and how many of its runs were of use."""

    def __init__(self) -> None:
        self.spent = self.runs = self.successes = 0

    @property
    def share(self) -> float:
        """Its claim on the budget, beside 1 for wide runs: 0.15 at first, and then by merit."""
        return 0.05 + 1.5 * (self.successes + 0.2) / (self.runs + 3)


class Schedule(Record):
    """The stage at hand, and the accounts of those before it.

    Attributes:
        batch: The surrogate's, or None to do without one.
        centre: The average of the start and of the ``ends`` - 1 points at which restarts ended,
            in the domain's coordinates. It stands in for the middle of a box that is not known.
        popsize: The population of the last wide run, or 0 before the first.
        cost_per_member: That run's evaluations, divided by its population.
        wide_cost: The least cost that it found.
        pace: The seconds that an evaluation took when last timed.
        paused: The run that the polish has interrupted.
    """

    def __init__(
        self, x0: Vector, steps: Vector, box: Box | None, seed: int, batch: int | None
    ) -> None:
        self.steps, self.box, self.seed, self.batch = steps, box, seed, batch
        self.domain = Domain(x0, 1.0, steps, box, None, "transform")
        self.random = RandomStream(seed)
        self.accounts = {kind: Account() for kind in (_WIDE, _DESCENT, _NARROW)}
        self.centre, self.ends = self.domain.start, 1
        self.popsize, self.cost_per_member, self.wide_cost = 0, 0.0, math.inf
        self.paused: Stage | None = None
        self.may_polish = True
        self.number = self.began = 0
        self.pace = math.inf
        self.kind = _OPENING
        self.stage: Stage = SeparabilityTest(x0, self.domain.point(self._near_centre(0.5)))

    def move_on(self, best: BestPoint, budget: Budget) -> None:
        """Replace the stage that has ended."""
        if self.paused is not None:
            self.stage, self.paused = self.paused, None
            return
        self._book(budget.spent - self.began)
        self.number, self.began = self.number + 1, budget.spent
        x = self.stage.x if best.x is None else best.x
        if self.kind == _OPENING:
            self.kind, self.stage = self._opening(x, best.cost, budget)
        else:
            self.kind, self.stage = self._restart(x, best.cost, budget)

    def polish_if_due(self, best: BestPoint, budget: Budget) -> None:
        """Near the end of the budget, descend from where a run of CMA-ES has got to."""
        n, stage = self.domain.n, self.stage
        reserve = math.sqrt(n * (budget.spent + budget.left) / 2)  # 5n of 50n, and 32n of 2000n
        if budget.left > reserve:
            self.may_polish = True  # again, if the run was resumed with a larger budget
        elif self.may_polish and isinstance(stage, Evolution) and stage.cost < math.inf:
            self.may_polish = False
            # A run whose model ranks most points for it is faster than a descent.
            distribution = stage.run.distribution
            if 2 * stage.run.evaluations > distribution.popsize * distribution.generation:
                self.paused = stage
                self.stage = Descent(stage.x, stage.cost, stage.shape(), best.cost)

    def _book(self, spent: int) -> None:
        stage, kind = self.stage, self.kind
        self.pace = self.pace if math.isnan(stage.pace) else stage.pace
        if kind == _OPENING:
            return
        account = self.accounts[kind]
        account.spent += spent
        account.runs += 1
        margin = 1e-6 * abs(stage.cost)  # the same minimum to one more digit is no discovery
        if kind == _WIDE:
            self.cost_per_member, self.wide_cost = spent / self.popsize, stage.cost
        elif kind == _DESCENT:
            # It is so much cheaper than a wide run that to match one is a success.
            account.successes += stage.cost - margin <= self.wide_cost
        else:
            account.successes += stage.cost + margin < stage.rival
        self.ends += 1
        share = 1 / self.ends
        self.centre = (1 - share) * self.centre + share * self.domain.inward(stage.x)

    def _opening(self, x: Vector, cost: float, budget: Budget) -> tuple[str, Stage]:
        n, last = self.domain.n, self.stage
        if isinstance(last, SeparabilityTest) and last.separable:
            return _OPENING, CoordinateSearch(x, cost, self.steps, self.box)
        full = (n + 1) * (n + 2) // 2
        is_modelled = self._is_modelled(budget) and full in model_sizes(n)
        if not isinstance(last, Descent) and not (
            is_modelled and budget.left > _MODEL_PAYS * n * full
        ):
            return _OPENING, self._descent(x, cost, cost)
        # A larger first population costs a model little, and misses fewer basins.
        self.popsize = int(default_popsize(n) * min(max(math.sqrt(budget.left / (100 * n)), 1), 3))
        return _WIDE, self._evolution(self.domain.inward(x), 1.0, self.popsize, cost, budget)

    def _restart(self, x: Vector, cost: float, budget: Budget) -> tuple[str, Stage]:
        n, usual = self.domain.n, default_popsize(self.domain.n)
        shares = {kind: account.share for kind, account in self.accounts.items()} | {_WIDE: 1.0}
        # A restart costs at least about 20n evaluations, which a small share has to earn first.
        kind = min(shares, key=lambda kind: (self.accounts[kind].spent + 20 * n) / shares[kind])
        if kind == _DESCENT:
            start = self.domain.point(self._near_centre(1.0))
            return kind, self._descent(start, math.inf, cost)
        if kind == _NARROW:
            where, width = self.random.uniform(2).tolist()
            mean = self.domain.inward(x) if where < 0.5 else self._near_centre(1.0)
            return kind, self._evolution(mean, 0.01**width, usual, cost, budget)
        # The largest population that can be expected to converge in what is left for it.
        affordable = budget.left / sum(shares.values()) / self.cost_per_member
        largest = min(_GROWTH * self.popsize, _MOST_GROWTH * usual, affordable)
        self.popsize = max(usual, int(largest))
        return kind, self._evolution(self.centre, 1.0, self.popsize, cost, budget)

    def _descent(self, x: Vector, cost: float, rival: float) -> Descent:
        with np.errstate(over="ignore"):
            return Descent(
                x, cost, np.diag(self.steps**2), rival, most_steps=30 + 5 * self.domain.n
            )

    def _evolution(
        self, mean: Vector, sigma: float, popsize: int, rival: float, budget: Budget
    ) -> Evolution:
        domain = self.domain
        shape = (mean, sigma, domain.scale, *domain.std_limits())
        random = RandomStream(self.seed, self.number)
        run = Run(self.number, Distribution("cholesky", popsize, True, *shape), random)
        if self.batch is not None and self._is_modelled(budget):
            run.policy = Surrogate(domain, self.batch)
        return Evolution(run, domain, rival)

    def _is_modelled(self, budget: Budget) -> bool:
        """Whether to use a surrogate: against the clock, only if evaluations take longer."""
        if self.batch is None or self.domain.n > _MOST_MODELLED:
            return False
        rough_seconds_to_fit = 5e-5 + 2e-11 * model_sizes(self.domain.n)[-1] ** 3
        return not budget.timed or self.pace > rough_seconds_to_fit

    def _near_centre(self, spread: float) -> Vector:
        return self.centre + spread * self.domain.scale * self.random.normal(self.domain.n)
