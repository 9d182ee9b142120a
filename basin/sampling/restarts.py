"""Replaces each run that ends by a new one."""

from typing import Any

from basin._typing import Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.concurrent import Concurrent
from basin.sampling.run import Run
from basin.sampling.sampler import Start, whole_rounds
from basin.sampling.schedule import STRATEGIES, RestartSchedule

#: A run ends once its values vary by this share of their excess over an earlier run's.
_SETTLED = 0.03

OVER_ALLOWANCE = Stop(TerminationReason.NO_IMPROVEMENT, "a small population spent its share")
SETTLED_ABOVE = Stop(TerminationReason.NO_IMPROVEMENT, "it settled above an earlier run")


class RunSummary(Record):
    """How a run ended: its last median value, its centre and the cost there, and why."""

    def __init__(self, level: float, x: Vector, cost: float, stop: Stop) -> None:
        self.level, self.x, self.cost = level, x, cost
        self.reason, self.message = stop


class Restarts(Concurrent):
    """Concurrent runs, which are tested after each generation and restarted by a schedule.

    Attributes:
        first: How the first run began.
        begun: How many runs there have been. Each has the random stream of its number.
        best_run: The summary of the best run that has ended.
        ended: Whether all have. ``runs`` then holds the last.
    """

    def __init__(self, runs: list[Run], first: Start, seed: int) -> None:
        super().__init__(runs)
        self.first, self.seed, self.begun = first, seed, len(runs)
        self.schedule = RestartSchedule(first.popsize, first.domain.n)
        self.best_run: RunSummary | None = None
        self.ended = False

    def tell(self, solver: Any, told: Candidates) -> bool:
        if not super().tell(solver, told):
            return False
        if self.ended and self.may_restart(solver):  # it was resumed with more restarts
            self.ended, last, self.runs = False, self.runs[0], []
            self.runs.append(self.restart(solver, last))
        for run in list(self.runs):
            if not self.ended and (stop := self.verdict(solver, run)):
                self.replace(solver, run, stop)
        self.leader = min(self.runs, key=lambda run: run.history.level)
        return True

    def stop(self, solver: Any) -> Stop | None:
        best = self.best_run
        if not self.ended or best is None:
            return None
        return Stop(best.reason, f"in the best of {self.begun} runs, {best.message}")

    def verdict(self, solver: Any, run: Run) -> Stop | None:
        """Why a run should end: by its own tests, or because it cannot beat an earlier one."""
        if stop := run.stop(solver):
            return stop
        if run.evaluations >= run.allowance:
            return OVER_ALLOWANCE
        if self.best_run is None or self.first.constrained:
            return None
        history = run.history
        settled = history.has_settled_above(self.best_run.level, _SETTLED, history.window)
        return SETTLED_ABOVE if settled else None

    def retire(self, run: Run, stop: Stop) -> None:
        """Keep what is to be remembered of a run that has ended."""
        level = run.history.level
        if self.best_run is None or level < self.best_run.level:
            evaluated = run.estimate if run is self.leader else None
            self.best_run = RunSummary(level, *(evaluated or (run.centre()[0], level)), stop)
        self.schedule.book(run)

    def may_restart(self, solver: Any) -> bool:
        """Whether a run that ends is replaced."""
        if self.first.known is not None and self.first.known.is_complete:
            return False
        return solver.restarts is not None and self.schedule.allows_more(solver.max_restarts)

    def restart(self, solver: Any, ended: Run) -> Run:
        """The run that replaces one that has ended."""
        random = self.next_stream()
        plan = self.schedule.plan(STRATEGIES[solver.restarts], random, self.runs)
        start = another_start(self.first, random, plan.popsize, plan.sigma)
        return Run(solver.sampler_of_run(start), random.stream, plan.regime, plan.allowance)

    def next_stream(self) -> RandomStream:
        """The random numbers of a new run. Their ``stream`` is its number."""
        self.begun += 1
        return RandomStream(self.seed, self.begun - 1)

    def replace(self, solver: Any, run: Run, stop: Stop) -> None:
        """End a run, and begin the next if there is to be one."""
        self.retire(run, stop)
        self.runs.remove(run)
        if stop.reason is TerminationReason.UNBOUNDED:  # which ends the others too
            self.runs = []
        elif self.may_restart(solver):
            self.runs.append(self.restart(solver, run))
        if not self.runs:
            self.ended, self.runs = True, [run]


def another_start(first: Start, random: RandomStream, popsize: int, share: float = 1.0) -> Start:
    """The start of a further run, at a random point, with this ``share`` of the first σ."""
    domain, sigma = first.domain, share * first.sigma
    mean = domain.another_start(random, sigma, first.sigma)
    popsize = whole_rounds(popsize, first.batch_size)
    start = Start(domain, mean, sigma, popsize, random, first.constrained, first.sigma)
    start.lattice, start.known, start.batch_size = first.lattice, first.known, first.batch_size
    return start
