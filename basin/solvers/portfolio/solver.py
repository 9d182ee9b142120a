"""The portfolio as a solver: it advances the stage at hand, and keeps track of the budget."""

import math

from basin import _checks
from basin._typing import Vector
from basin.framework.problem.problem import Problem
from basin.framework.random import draw_seed
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.cma.settings import Settings
from basin.solvers.cma.steps import require_moderate
from basin.solvers.portfolio.schedule import Budget, Schedule

_ALL_FIXED = Stop(TerminationReason.SOLVER_CONVERGED, "the bounds fix every variable")


class PortfolioState(State):
    """Where a :class:`Portfolio` stands. ``param`` and ``cost`` are the best point so far.

    Args:
        param: Where to start.
        steps: How far from there to look at first, along each variable.
    """

    def __init__(self, param: Vector, steps: Vector) -> None:
        super().__init__(param)
        self.steps = steps
        self.schedule: Schedule | None = None


class Portfolio(Solver[PortfolioState]):
    """Spends a budget on several methods in turn. An iteration is one step of one of them.

    Args:
        seed: Fixes the run. Left out, one is drawn and put in the state.
        max_time: The seconds to plan for. The limit on evaluations is read from the problem.
        surrogate, surrogate_batch: As for :class:`CmaEs`.
    """

    needs = ("cost", "gradient")
    state_type = PortfolioState
    handles_bounds = True

    def __init__(
        self,
        seed: int | None = None,
        max_time: float = math.inf,
        surrogate: bool = True,
        surrogate_batch: int | None = None,
    ) -> None:
        self.seed, self.max_time = seed, max_time
        settings = Settings(surrogate=surrogate, surrogate_batch=surrogate_batch)
        self.batch = settings.surrogate_batch if settings.surrogate else None

    def validate(self, problem: Problem, state: PortfolioState) -> None:
        super().validate(problem, state)
        n = state.param.size
        mend = "use method='lbfgs', or method='cma-es' with covariance='diagonal'"
        _checks.fits_in_memory(f"a portfolio in {n} variables", 12 * n * n, mend)
        require_moderate(state.param, state.steps.max())
        if state.seed is None:
            state.seed = draw_seed() if self.seed is None else self.seed

    def init(self, problem: Problem, state: PortfolioState) -> Stop | None:
        assert state.seed is not None
        if problem.box is not None and problem.box.fixed.all():
            state.cost = problem.cost(state.param)
            return _ALL_FIXED
        state.schedule = Schedule(state.param, state.steps, problem.box, state.seed, self.batch)
        return None

    def next_iter(self, problem: Problem, state: PortfolioState) -> Stop | None:
        schedule, best = state.schedule, problem.ledger.best
        if schedule is None:
            return _ALL_FIXED
        stop = schedule.stage.advance(problem)
        if best.x is not None:
            state.move_to(best.x, best.cost)
        if stop and stop.reason is TerminationReason.UNBOUNDED:
            return stop
        budget = self._budget(problem, state)
        if stop:
            schedule.move_on(best, budget)
        else:
            schedule.polish_if_due(best, budget)
        return None

    def _budget(self, problem: Problem, state: PortfolioState) -> Budget:
        spent = state.counts.nfev
        left = problem.max_nfev - spent
        # The clock has no say while max_evals may end the run, so that the seed fixes it.
        if self.max_time == math.inf or (left < math.inf and state.elapsed < 0.25 * self.max_time):
            return Budget(spent, left, timed=False)
        in_time = spent * max(self.max_time / max(state.elapsed, 1e-9) - 1, 0.0)
        return Budget(spent, min(left, in_time), timed=in_time < left)
