"""One run of CMA-ES, which gives up as soon as it cannot beat the earlier stages."""

import numpy as np

from basin._typing import Matrix
from basin.framework.problem.problem import Problem
from basin.framework.space.domain import Domain
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.cma.criteria import CmaEsCostTolerance, CmaEsStall, CmaEsTolerance
from basin.solvers.cma.run import Run
from basin.solvers.portfolio.stage import OUTCLASSED, Stage

#: A run gives up when its rival is this many times the range of its recent values away.
_HOPE = 10.0
#: It also gives up after this many times its history's window without any progress.
_PATIENCE = 4

_TESTS = (CmaEsTolerance(), CmaEsCostTolerance(), CmaEsStall())
_STAGNANT = Stop(TerminationReason.NO_IMPROVEMENT, "its values have ceased to fall")


class Evolution(Stage):
    """Advances ``run`` by one generation at a time.

    Attributes:
        bests: The least value of each recent generation.
    """

    def __init__(self, run: Run, domain: Domain, rival: float) -> None:
        super().__init__(domain.point(run.distribution.mean), rival)
        self.run, self.domain = run, domain
        self.bests: list[float] = []

    def advance(self, problem: Problem) -> Stop | None:
        run = self.run
        while True:
            asked = run.ask(self.domain, None)
            if run.tell(asked.evaluated(self.evaluate(problem, asked.points))):
                break
        for test in _TESTS:
            if stop := test.check_run(run):
                return stop
        return None if run.distribution.rejected_for else self._verdict()

    def shape(self) -> Matrix:
        """The distribution's covariance matrix, with a row for each of the user's variables."""
        distribution = self.run.distribution
        stds = distribution.sigma * distribution.scale
        with np.errstate(over="ignore", invalid="ignore"):
            searched = stds[:, np.newaxis] * distribution.covariance.to_array() * stds
        if self.domain.free is None:
            return searched
        shape = np.eye(self.x.size)
        shape[np.ix_(self.domain.free, self.domain.free)] = searched
        return shape

    def _verdict(self) -> Stop | None:
        history, bests = self.run.history, self.bests
        bests.append(self.run.distribution.best)
        window, span = history.window, _PATIENCE * history.window
        del bests[:-span]
        if len(bests) > window // 3:
            recent = bests[-(window // 3) - 1 :]
            low, high = min(recent), max(*recent, history.level)
            if _HOPE * (high - low) < low - self.rival:
                return OUTCLASSED
        middle = window // 2
        if len(bests) == span and sorted(bests[-window:])[middle] >= sorted(bests[:window])[middle]:
            return _STAGNANT
        return None
