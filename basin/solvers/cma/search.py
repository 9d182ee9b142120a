"""A whole search: one or more runs at a time, each replaced by a restart when it ends."""

import math
from typing import Any

import numpy as np

from basin._core.cma.covariance import FullCovariance
from basin._typing import Matrix, Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, join
from basin.sampling.lagrangian import Lagrangian
from basin.sampling.pending import Exchange, Ticket
from basin.sampling.restarts import Schedule
from basin.solvers.cma.distribution import Distribution, OneThreadDistribution
from basin.solvers.cma.noise import Expansion, Reevaluation
from basin.solvers.cma.run import Run
from basin.solvers.cma.settings import Settings, first_popsize
from basin.solvers.cma.surrogate import Surrogate, require_surrogate_fits

#: A restart ends once its values vary by this share of their excess over an earlier run's.
_OUTCLASSED = 0.03


class Outcome(Record):
    """How a run ended: its last median value, its mean and the cost there, and why."""

    def __init__(self, level: float, x: Vector, cost: float, stop: Stop) -> None:
        self.level, self.x, self.cost = level, x, cost
        self.reason, self.message = stop


class Search(Record):
    """Asks for the points of all its runs as one batch.

    Attributes:
        runs: Those in progress, or the last one when all have ended.
        leader: The index of the run with the lowest median value.
        is_plain: Whether there is one run at a time, with no optional part.
        finest: The outcome of the best run that has ended.
    """

    def __init__(
        self,
        settings: Settings,
        domain: Domain,
        sigma: float,
        seed: int,
        constrained: bool = False,
        workers: int = 1,
        covariance: Matrix | None = None,
    ) -> None:
        self.domain, self.sigma, self.seed = domain, sigma, seed
        self.constrained = constrained
        self.runs: list[Run] = []
        self.leader = self.begun = 0
        self.schedule = Schedule()
        self.finest: Outcome | None = None
        self.ended = self.is_plain = False
        self.exchange = Exchange()
        if domain.n == 0:
            return
        if settings.surrogate:
            require_surrogate_fits(domain.n, constrained)
        self.popsize = first_popsize(settings, domain.n, workers)
        for _ in range(settings.populations):
            self.runs.append(self._new_run(settings, self._next_stream(), self.popsize, sigma))
        self.is_plain = not (settings.populations > 1 or domain.clips or self.runs[0].has_parts)
        if covariance is not None:
            first = self.runs[0].distribution.covariance
            assert isinstance(first, FullCovariance)
            first.start_from(covariance)

    @property
    def run(self) -> Run:
        """The leading run."""
        return self.runs[self.leader]

    def ask(self, settings: Settings) -> Candidates:
        """What every run wants evaluated next."""
        if len(self.runs) == 1:
            return self.runs[0].ask(self.domain, settings.screen)
        return join([run.ask(self.domain, settings.screen) for run in self.runs])

    def tell(self, told: Candidates) -> bool:
        """Take the asked candidates back, evaluated. Say whether any run ended a generation."""
        if len(self.runs) == 1:
            return self.runs[0].tell(told)
        first, adapted = 0, False
        for run in self.runs:
            assert run.asked is not None
            rows = np.arange(first, first := first + len(run.asked))
            adapted |= run.tell(told.take(rows))
        return adapted

    def lend(self, settings: Settings) -> Ticket:
        """One point, whose value may come back at any time."""
        return self.exchange.lend(self.runs, self.domain, settings.screen)

    def settle(self, settings: Settings, ticket: Ticket) -> bool:
        """Take back one evaluated point. Say whether that ended a generation."""
        return self.exchange.settle(ticket, self.runs, self.domain, settings.screen)

    def centre(self, settings: Settings) -> Candidates:
        """The leading run's mean, as a candidate."""
        internal = self.run.distribution.mean[np.newaxis] if self.runs else np.empty((1, 0))
        if settings.screen is None:
            return Candidates(internal, self.domain.outward(internal))
        return settings.screen.vet(internal, self.domain)

    def visitors(self, settings: Settings, points: Matrix) -> Candidates:
        """Candidates for points that the search has not drawn."""
        near = self.run.distribution.mean
        candidates = Candidates(np.array([self.domain.inward(x, near) for x in points]), points)
        return candidates if settings.screen is None else settings.screen.price(candidates)

    def review(self, settings: Settings, state: Any) -> Stop | None:
        """After a generation, replace the runs that have ended. Say why, if none is left."""
        if self.ended and self.schedule.allows_more(settings.restarts, settings.max_restarts):
            self.ended, self.runs = False, []
            self.runs.append(self._restart(settings))
        for run in list(self.runs):
            # An unbounded run ends the others too.
            if not self.ended and (stop := self._verdict(settings, run)):
                self._retire(settings, run, stop, state)
        levels = [run.history.level for run in self.runs]
        self.leader = levels.index(min(levels))
        if not self.ended or self.finest is None:
            return None
        return Stop(self.finest.reason, f"in the best of {self.begun} runs, {self.finest.message}")

    def _verdict(self, settings: Settings, run: Run) -> Stop | None:
        if stop := settings.tests.check_run(run):
            return stop
        if self.schedule.is_overdrawn(run):
            return Stop(TerminationReason.NO_IMPROVEMENT, "a small population spent its share")
        if self.finest is not None and not self.constrained:
            # There is no use in polishing a minimum that is plainly worse than an earlier one.
            threshold = _OUTCLASSED * (run.history.level - self.finest.level)
            if run.history.gap < threshold and run.history.recent_range() < threshold:
                return Stop(TerminationReason.NO_IMPROVEMENT, "it settled above an earlier run")
        return None

    def _retire(self, settings: Settings, run: Run, stop: Stop, state: Any) -> None:
        level = run.history.level
        if self.finest is None or level < self.finest.level:
            if run is self.runs[min(self.leader, len(self.runs) - 1)] and state.cost < math.inf:
                self.finest = Outcome(level, state.param, state.cost, stop)
            else:
                self.finest = Outcome(level, self.domain.point(run.distribution.mean), level, stop)
        self.schedule.retire(run)
        self.runs.remove(run)
        if stop.reason is TerminationReason.UNBOUNDED:
            self.runs = []
        elif self.schedule.allows_more(settings.restarts, settings.max_restarts):
            self.runs.append(self._restart(settings))
        if not self.runs:
            self.ended, self.runs = True, [run]

    def _restart(self, settings: Settings) -> Run:
        assert settings.restarts is not None
        random = self._next_stream()
        popsize, share = self.schedule.plan(
            settings.restarts, self.popsize, self.domain.n, random, self.runs
        )
        return self._new_run(settings, random, popsize, share * self.sigma)

    def _next_stream(self) -> RandomStream:
        self.begun += 1
        return RandomStream(self.seed, self.begun - 1)

    def _new_run(self, settings: Settings, random: RandomStream, popsize: int, sigma: float) -> Run:
        domain, number = self.domain, random.stream
        mean = domain.another_start(random, sigma, self.sigma) if number else domain.start
        limits = domain.std_limits()
        kind = OneThreadDistribution if settings.form == "lapack" else Distribution
        distribution = kind(
            settings.form, popsize, settings.active, mean, sigma, domain.scale, *limits
        )
        run = Run(number, distribution, random)
        run.centring = domain.centring()
        if self.constrained:
            run.lagrangian = Lagrangian(domain.n)
            run.history.patience *= 8  # the multipliers take their time
        if settings.noise == "expand":
            run.expansion = Expansion(self.sigma)
        if settings.noise == "reevaluate":
            run.policy = Reevaluation(popsize)
        if settings.surrogate:
            run.policy = Surrogate(domain, settings.surrogate_batch, settings.form == "jacobi")
        return run
