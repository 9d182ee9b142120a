"""Chooses the kind, the population and the step size of each restart.

There are three regimes. Large populations see through ripples to a trend (IPOP: Auger and Hansen
2005). Small ones with short steps search finely in rugged ground (BIPOP: Hansen 2009). Local
descents find basins that have no trend between them. The next run goes to the regime that has
spent least for its share.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from basin._core.linalg.elementary import exp, log
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.sampling.run import Run

LARGE, SMALL, LOCAL = "large", "small", "local"
#: A population is at most this many times the usual one,
_MOST_GROWTH = 512
#: and stops growing before its points would take more numbers than this.
_MOST_NUMBERS = 2**24
#: Without a limit from the user, restarts end after this many large ones.
_MOST_LARGE_RUNS = 9


class Strategy(NamedTuple):
    """How to restart.

    Attributes:
        regimes: Those in use. The first wins a tie.
        growth: The factor from one large population to the next.
        by_merit: Whether the other regimes get less than the large one until they prove useful.
            A small run then has the usual population, and no limit on its evaluations.
    """

    regimes: tuple[str, ...]
    growth: int = 2
    by_merit: bool = False


STRATEGIES = {"ipop": Strategy((LARGE,)), "bipop": Strategy((LARGE, SMALL))}


class Restart(NamedTuple):
    """The next run: its σ is a share of the first, and it may make ``allowance`` evaluations."""

    regime: str
    popsize: int
    sigma: float = 1.0
    allowance: float = math.inf


class Account(Record):
    """What one regime has spent, how many runs it has ended, and how many were of use."""

    def __init__(self) -> None:
        self.spent = self.runs = self.successes = 0


class RestartSchedule(Record):
    """The accounts of the regimes. A first run counts as small.

    Attributes:
        usual: The population that the others are multiples of.
        large: The population of the last large run, and ``last_large`` its evaluations.
    """

    def __init__(self, usual: int, n: int) -> None:
        self.usual = self.large = usual
        self.n = n
        self.accounts = {regime: Account() for regime in (LARGE, SMALL, LOCAL)}
        self.restarts = self.large_restarts = self.last_large = 0

    def allows_more(self, most: float | None) -> bool:
        """Whether there is another restart, if there may be ``most`` or else the default."""
        return self.large_restarts < _MOST_LARGE_RUNS if most is None else self.restarts < most

    def book(self, run: Run, success: bool = False) -> None:
        """Enter a run that has ended."""
        account = self.accounts[run.regime]
        account.spent += run.evaluations
        account.runs += 1
        account.successes += success
        if run.regime == LARGE:
            self.last_large = run.evaluations

    def plan(
        self,
        strategy: Strategy,
        random: RandomStream,
        running: Sequence[Run],
        evaluations_left: float = math.inf,
    ) -> Restart:
        """The run that is to join those that are ``running``."""
        self.restarts += 1
        shares = {regime: self._share(strategy, regime) for regime in strategy.regimes}

        def spent(regime: str) -> float:
            # A restart costs at least about 20n evaluations, which a small share has to earn first.
            so_far = sum(run.evaluations for run in running if run.regime == regime)
            return (self.accounts[regime].spent + so_far + 20 * self.n) / shares[regime]

        regime = min(shares, key=spent)
        if regime == LOCAL:
            return Restart(LOCAL, 1)
        if regime == SMALL:
            size, step = random.uniform(2).tolist()
            sigma = exp(-2 * step * log(10))
            if strategy.by_merit:
                return Restart(SMALL, self.usual, sigma)
            growth = exp(size * size * log(max(self.large / self.usual / strategy.growth, 1.0)))
            allowance = self.last_large // 2 if self.last_large else math.inf
            return Restart(SMALL, int(self.usual * growth), sigma, allowance)
        # The largest population that can be expected to converge in what is left for it.
        affordable = evaluations_left / sum(shares.values()) * self.large / max(self.last_large, 1)
        wanted = self.large * (strategy.growth if self.n * self.large < _MOST_NUMBERS else 1)
        self.large = max(self.usual, int(min(wanted, _MOST_GROWTH * self.usual, affordable)))
        self.large_restarts += 1
        return Restart(LARGE, self.large)

    def _share(self, strategy: Strategy, regime: str) -> float:
        """A regime's claim on the budget. By merit, it is 0.15 before its first run."""
        if regime == LARGE or not strategy.by_merit:
            return 1.0
        account = self.accounts[regime]
        return 0.05 + 1.5 * (account.successes + 0.2) / (account.runs + 3)
