"""The portfolio as a solver: its options, and the plan that they make."""

import math
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Matrix
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.sampling.budgets import Budgets
from basin.sampling.candidates import Candidates
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState
from basin.solvers.cma.solver import require_moderate
from basin.solvers.cma.surrogate import surrogate_batch_of
from basin.solvers.portfolio.descents import DescentRegime, PolishRegime
from basin.solvers.portfolio.evolution import DifferenceRegime, NarrowRegime, WideRegime
from basin.solvers.portfolio.noise import NoisyPlan
from basin.solvers.portfolio.opening import AxesRegime, RadialRegime
from basin.solvers.portfolio.plan import Plan

#: Against the clock, it plans for this many evaluations a variable until it knows their pace.
_FIRST_GUESS = 50
#: With noise, an estimate from fewer values does not count as reaching the target.
_DRAWS_FOR_A_TARGET = 10


class PortfolioState(SamplerState):
    """Where a portfolio stands. ``param`` is its best point or, with noise, its estimate."""

    def follow_centre(self) -> None:
        super().follow_centre()
        self.take_estimate()

    def take_estimate(self) -> None:
        """With noise, make the estimate the best point, so that no lucky value is reported."""
        best, plan = self.evaluation_log.best, self.sampler
        if isinstance(plan, NoisyPlan) and best.cost > -math.inf and (known := plan.estimate()):
            (violation, cost), x, draws = known
            found_at = best.nfev if cost == best.cost else self.counts.nfev
            best.keep(x, cost, found_at, violation, not violation)
            best.penalty = 0.0 if draws >= _DRAWS_FOR_A_TARGET else math.inf


class Portfolio(SamplingSolver[PortfolioState]):
    """Spends the ``budgets`` on several methods at once. An iteration is one round.

    Args:
        seed: Fixes the run. Left out, one is drawn and put in the state.
        in_rounds: Whether a round has exactly ``batch_size`` points even if that is 1. Otherwise
            it is then one method's batch, which may keep several workers busy.
        succeeds_at_budget: Whether to have spent the budget is a success.
        noisy, asynchronous: As for :func:`search`.
        surrogate, surrogate_batch: As for :class:`CmaEs`.
    """

    state_type = PortfolioState
    needs_exact_points = True

    def __init__(
        self,
        seed: int | None,
        budgets: Budgets,
        integrality: ArrayLike | None = None,
        in_rounds: bool = False,
        succeeds_at_budget: bool = False,
        *,
        noisy: bool = False,
        asynchronous: bool = False,
        surrogate: bool = True,
        surrogate_batch: int | None = None,
    ) -> None:
        super().__init__(seed, integrality=integrality, asynchronous=asynchronous)
        self.budgets, self.many_runs, self.examines_ends = budgets, True, False
        self.in_rounds, self.succeeds_at_budget = in_rounds, succeeds_at_budget
        self.expects_noise = _checks.flag("noisy", noisy)
        self.surrogate = _checks.flag("surrogate", surrogate)
        self.surrogate_batch = surrogate_batch_of(self.surrogate, surrogate_batch)

    def outermost_sampler(self, first: Start, seed: int) -> Sampler:
        if self.expects_noise:
            return NoisyPlan(first, seed)
        regimes = [RadialRegime(), WideRegime(), DifferenceRegime(), NarrowRegime()]
        if not first.constrained:
            regimes.append(AxesRegime())
        if first.known is None:  # some variables are reals
            regimes += [DescentRegime(), PolishRegime()]
        return Plan(first, seed, regimes)

    def check_size(self, n: int, popsize: int, constrained: bool) -> None:
        mend = "use method='lbfgs', or method='cma-es' with covariance='diagonal'"
        _checks.fits_in_memory(f"a portfolio in {n} variables", 24 * n * n, mend)
        what = f"a round of {popsize} points of {n} variables"
        _checks.fits_in_memory(what, 100 * popsize * (n + 8), "choose a smaller batch_size")

    def validate(self, problem: Problem, state: PortfolioState) -> None:
        require_moderate(state)
        super().validate(problem, state)

    def next_iter(self, problem: Problem, state: PortfolioState) -> Stop | None:
        stop = super().next_iter(problem, state)
        # The executor would wait for the last points too, but not tell the plan their values.
        while not stop and problem.in_flight and problem.counts.nfev >= problem.max_nfev:
            stop = super().next_iter(problem, state)
        return stop

    def from_elsewhere(self, state: PortfolioState, points: Matrix) -> Candidates:
        candidates = Candidates(points, points)  # each member has coordinates of its own
        candidates.origins = [None] * len(points)
        return candidates

    def before_asking(self, problem: Problem, state: PortfolioState) -> None:
        """Tell the plan what is left, and how large a round is."""
        plan, log, budgets = state.sampler, state.evaluation_log, self.budgets
        workers = problem.evaluator.workers if self.asynchronous else 1
        plan.popsize = max(problem.batch_size, workers)
        plan.is_exact = self.in_rounds or plan.popsize > 1
        plan.ahead = plan.left = max(budgets.evaluations - log.counts.nfev, 0)
        if self.asynchronous and len(plan.out) > len(log.in_flight):
            kept = (each for ticket, each in state.in_flight.items() if ticket in log.in_flight)
            plan.give_up_on({each.origins[0].run for each in kept})
        # The clock has no say while max_evals may end the run, so that the seed fixes it.
        is_early = budgets.evaluations < math.inf and state.elapsed < 0.25 * budgets.seconds
        if budgets.seconds < math.inf and not is_early:
            self._go_by_the_clock(plan, state)

    def result_fields(self, state: PortfolioState) -> dict[str, Any]:
        state.take_estimate()  # an interrupted round may have brought a lucky value
        return {}

    def _go_by_the_clock(self, plan: Plan, state: PortfolioState) -> None:
        ended = plan.archive.count
        if not (ended and state.elapsed):
            plan.ahead = min(plan.ahead, _FIRST_GUESS * plan.n + 10 * plan.popsize)
            return
        in_time = ended * max(self.budgets.seconds / state.elapsed - 1, 0.0)
        if in_time < plan.ahead:
            plan.ahead, plan.pace = in_time, max(plan.waited / ended, 1e-9)

    def _attach(self, problem: Problem, state: PortfolioState) -> None:
        super()._attach(problem, state)
        state._succeeds_at_budget = self.succeeds_at_budget
