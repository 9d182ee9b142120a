"""Shares a budget among the regimes of a portfolio, by one rule.

Each regime has a weight, and gets evaluations in proportion to it. Its clock runs by its
evaluations over its weight, and the next places go to the regime whose clock would then be least,
as in weighted fair queueing. A regime weighs many times more while it finds new best points.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.random import RandomStream
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.remembering import all_evaluated
from basin.sampling.rounds import Member, Rounds
from basin.sampling.sampler import Start
from basin.solvers.portfolio.magnitudes import Magnitudes
from basin.solvers.portfolio.regime import SPARE, Regime

#: A regime with full credit weighs this many times more.
_REWARD = 12
#: Its credit falls to 1/e over this many evaluations a variable, and three rounds, without a gain.
_MEMORY = 15
#: It keeps this share of its credit when another regime finds a new best point.
_KEPT = 0.7
#: It is passed over once so many of its runs in a row have had no point to try.
_ATTEMPTS = 4


class Plan(Rounds):
    """Rounds that end by themselves only if the cost is unbounded or no point is left to try.

    Attributes:
        ahead: The evaluations still to plan for, which against the clock are an estimate.
        pace: Against the clock, the seconds that a round takes for each of its points.
        turn: The member that was chosen last, and ``now`` the latest clock that was.
        holder: The member that found the best point.
    """

    def __init__(self, first: Start, seed: int, regimes: list[Regime]) -> None:
        super().__init__(first)
        self.first, self.seed, self.begun, self.regimes = first, seed, 0, regimes
        self.n, self.ahead, self.pace = first.domain.n, 0.0, math.inf
        self.magnitudes, self.now = Magnitudes(first.domain), 0.0
        self.turn: Member | None = None
        self.holder: Member | None = None
        self.ending: Stop | None = None

    @property
    def spent(self) -> float:
        """The evaluations so far, per variable."""
        return self.archive.count / self.n

    @property
    def budget(self) -> float:
        """The same at the end."""
        return max(self.archive.count + self.ahead, 1) / self.n

    def choose(self, solver: Any, room: int, may_overlap: bool) -> Member | None:
        if self.popsize == 1 and self.turn is not None and self.turn.rest:
            return self.turn  # one at a time, a batch is finished before the next is chosen
        for _, _, regime, places, price in sorted(self._offers(room)):
            if member := self._member_of(regime, solver, places, may_overlap):
                count = max(member.rest, 1) if self.popsize == 1 else self.taken(member, room)
                self.now, self.turn = max(self.now, regime.clock), member
                regime.clock += price * count
                return member
        return None

    def _offers(self, room: int) -> Iterator[tuple[float, int, Regime, int, float]]:
        """For each regime that is not resting, its clock after the places that it would take."""
        weights = {
            each: each.weight(self) * (1 + _REWARD * each.earned(self)) for each in self.regimes
        }
        total = sum(weights.values())
        for regime, weight in weights.items() if self.popsize > 1 else ():
            share = regime.least_share(self)
            weights[regime] = weight and max(weight, (total - weight) * share / (1 - share))
        total = sum(weights.values())
        for order, (regime, weight) in enumerate(weights.items()):
            regime.share = weight / total
            places = room if regime.fills(self) else min(room, regime.places(self))
            if weight > SPARE:
                # Against the clock a regime pays for its own time too, so a costly one gets less.
                price = (1 + regime.seconds / self.pace) / weight
                yield regime.clock + places * price, order, regime, places, price
                continue
            regime.clock = max(regime.clock, self.now)  # a rest saves nothing up
            if weight:
                yield math.inf, order, regime, room, 0.0

    def review(self, solver: Any, member: Member | None, told: Candidates, is_best: bool) -> None:
        self.ahead = max(self.ahead - len(told.points), 0)
        self.holder = member if is_best else self.holder
        for regime in self.regimes:
            if member is None or member.regime != regime.name:
                regime.hear(self, solver, told, member)
                continue
            regime.spent += len(told.points)
            regime.standing = min(regime.standing, member.standing)
            regime.has_found_best |= is_best
            if member.batch is None and not member.has_ended:
                self._judge(solver, regime, member)

    def _judge(self, solver: Any, regime: Regime, member: Member) -> None:
        """After a whole batch, give credit where it is due, and end the run if it is over."""
        regime.credit *= math.exp(
            (regime.judged - regime.spent) / (_MEMORY * self.n + 3 * self.popsize)
        )
        if regime.has_found_best:
            for other in self.regimes:
                other.credit *= _KEPT
            regime.credit = 1.0
        regime.has_found_best, regime.judged = False, regime.spent
        if stop := regime.verdict(self, solver, member):
            regime.retire(self, member)
            if stop.reason is TerminationReason.UNBOUNDED and self._has_run_off(member):
                self.ending = stop

    def stop(self, solver: Any) -> Stop | None:
        known = self.first.known
        return all_evaluated(known) if known is not None and known.is_complete else self.ending

    def centre(self) -> tuple[Vector, float]:
        best = self.archive.best
        return self.archive.x, math.nan if best is None else best.costs.item()

    def next_stream(self) -> RandomStream:
        """The random numbers of a new run. Their ``stream`` is its number."""
        self.begun += 1
        return RandomStream(self.seed, self.begun)

    def give_up_on(self, kept: set[int]) -> None:
        """End the members that wait for lost points, which are all but the ``kept`` tickets."""
        lost, self.turn = self.abandon(kept), None
        for regime in self.regimes:
            for member in [each for each in regime.members if each in lost]:
                if not member.inner.takes_substitutes:
                    regime.retire(self, member)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.abandon(set())
        points, costs = stored.points[self.archive.count :], stored.costs[self.archive.count :]
        if self.first.known is not None:
            self.first.known.catch_up(stored, self.first.constrained)
        if self.first.constrained:  # the stored points come without their constraints' values
            self.archive.count += len(costs)
        else:
            self.archive.add(Candidates(points, points).evaluated(costs))
        self.archive.consider(best)
        best.internal = self.first.domain.inward(best.points[0])[np.newaxis]
        self.turn = None
        self.holder, self.ahead = None, max(self.ahead - len(costs), 0)
        for regime in self.regimes:
            regime.catch_up(self, solver, stored, best)

    def _member_of(self, regime: Regime, solver: Any, places: int, overlap: bool) -> Member | None:
        """One of the regime's that has points to give. Those that can find none are ended."""
        for _ in range(_ATTEMPTS):
            member = self._may_draw(regime) and regime.ready_member(self, solver, places, overlap)
            if not member or member.rest or member.handed_out:
                return member or None
            regime.retire(self, member)
            if not regime.weight(self):
                break
        return None

    def _may_draw(self, regime: Regime) -> bool:
        """On a lattice, the last new points may all be in batches that have been drawn."""
        known = self.first.known
        if known is None or known.has_new_points or known.is_complete:
            return True
        return any(member.rest for member in regime.members)

    def _has_run_off(self, member: Member) -> bool:
        box = self.first.domain.box
        is_closed = box is not None and np.isfinite([box.lower, box.upper]).all()
        return member is self.holder and not is_closed and not member.standing[0]
