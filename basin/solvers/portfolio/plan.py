"""Chooses each stage of a portfolio from what the earlier ones found and what is left to spend.

It opens with a test for separability and, if that passes, a search along the axes. A descent
comes next if the budget is too small for a full quadratic model, and then a wide run of CMA-ES.
After that the restart schedule shares the budget among its three regimes. Near the end of the
budget, a descent polishes an unfinished run.
"""

import math
from typing import Any

import numpy as np

from basin._core.runtime.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.framework.solver import StoredPoints
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates
from basin.sampling.from_solver import FoldedSolverSampler
from basin.sampling.policy import PolicySampler
from basin.sampling.restarts import OVER_ALLOWANCE, SETTLED_ABOVE, Restarts
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler, Start, whole_rounds
from basin.sampling.schedule import LARGE, LOCAL, SMALL, Strategy
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.cma.surrogate import Surrogate
from basin.solvers.cma.surrogate_model import model_sizes
from basin.solvers.local.bfgs import BfgsState
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.portfolio.stage import Stage

_STRATEGY = Strategy((LARGE, LOCAL, SMALL), growth=4, by_merit=True)
_OPENING, _POLISH = "opening", "polish"
_STAGNANT = Stop(TerminationReason.NO_IMPROVEMENT, "its values have ceased to fall")
#: A stage ends once its recent values vary by this share of their excess over the best.
_SETTLED = 0.1
#: A run of CMA-ES ends after this many times its history's window without any progress.
_PATIENCE = 4
#: A full quadratic model beats a descent given this many times n evaluations a coefficient.
_MODEL_PAYS = 0.4
#: With more variables, a model saves too little for the time that its fits take.
_MOST_MODELLED = 100


class Plan(Restarts):
    """Restarts of one stage at a time, which end by themselves only if the cost is unbounded.

    Attributes:
        x, cost: The best point of all.
        spent, seconds: The evaluations and the time so far.
        middle: The average of the start and of the ``ends`` - 1 points at which restarts ended,
            in the domain's coordinates. It stands in for the middle of a box that is not known.
        wide_cost: The least cost that the last wide run found.
        pace: The seconds that an evaluation took when last timed.
        paused: The run that the polish has interrupted.
    """

    def __init__(self, first: Start, seed: int) -> None:
        domain = self.domain = first.domain
        self.random, self.middle, self.ends = first.random, domain.start, 1
        self.x, self.cost, self.wide_cost = domain.x0, math.inf, math.inf
        self.spent, self.seconds, self.pace = 0, 0.0, math.inf
        self.paused: Run | None = None
        self.may_polish = True
        self.last_stop: Stop | None = None
        test = SeparabilityTest(domain, domain.x0, domain.point(self._near_middle(0.5)))
        super().__init__([Run(Stage(test, self.x, math.inf, math.inf), 0, _OPENING)], first, seed)

    def tell(self, solver: Any, told: Candidates) -> bool:
        self.spent += len(told.points)
        if told.origins is not None and told.origins[0] is None:
            self._note(told)
        run = self.leader
        ended = super().tell(solver, told)
        self._note_stage(run)
        if ended and not self.ended:
            self._polish_if_due(solver)
        while not self.ended and (stop := self._cannot_go_on(solver, self.leader)):
            self.replace(solver, self.leader, stop)
            self.leader = self.runs[0]
        return ended

    def stop(self, solver: Any) -> Stop | None:
        return self.last_stop if self.ended else None

    def centre(self) -> tuple[Vector, float]:
        return self.x, self.cost if self.cost < math.inf else math.nan

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Leave the opening out, and go on with a run of CMA-ES from the latest points."""
        self.spent, self.paused = max(self.spent, len(stored.costs)), None
        self._note(best)
        self.leader = self._evolution(solver, LARGE, best.internal[0], 1.0, self.schedule.large)
        self.leader.catch_up(solver, stored._replace(iterations_ahead=2), best)
        self.runs, self.ended = [self.leader], False

    def verdict(self, solver: Any, run: Run) -> Stop | None:
        if stop := run.stop(solver):
            return stop
        history, stage = run.history, _stage_of(run)
        generations = 4
        if isinstance(run.core, CmaSampler):
            generations = history.window // 3 + 1
            if history.has_not_gained_in(_PATIENCE):
                return _STAGNANT
        settled = history.has_settled_above(stage.incumbent_cost, _SETTLED, generations)
        return SETTLED_ABOVE if settled else None

    def retire(self, run: Run, stop: Stop) -> None:
        stage = _stage_of(run)
        self._note_stage(run)
        self.pace = self.pace if math.isnan(stage.pace) else stage.pace
        self.last_stop = stop
        if run.regime in (_OPENING, _POLISH):
            return
        margin = 1e-6 * abs(stage.cost)  # the same minimum to one more digit is no discovery
        if run.regime == LOCAL:  # so much cheaper than a wide run that to match one is a success
            self.schedule.book(run, stage.cost - margin <= self.wide_cost)
        else:
            self.schedule.book(run, stage.cost + margin < stage.incumbent_cost)
        self.wide_cost = stage.cost if run.regime == LARGE else self.wide_cost
        self.ends += 1
        share = 1 / self.ends
        self.middle = (1 - share) * self.middle + share * self.domain.inward(stage.x)

    def may_restart(self, solver: Any) -> bool:
        return not self.ended

    def restart(self, solver: Any, ended: Run) -> Run:
        if self.paused is not None:
            run, self.paused = self.paused, None
            return run
        if ended.regime == _OPENING:
            return self._opening(solver, ended.core)
        plan = self.schedule.plan(_STRATEGY, self.random, (), self._left(solver))
        if plan.regime == LOCAL:
            return self._descent(LOCAL, self._near_middle(1.0), None, np.diag(self.domain.scale**2))
        mean = self.middle
        if plan.regime == SMALL:
            at_best = self.random.uniform(1)[0] < 0.5
            mean = self.domain.inward(self.x) if at_best else self._near_middle(1.0)
        return self._evolution(solver, plan.regime, mean, plan.sigma, plan.popsize)

    def _cannot_go_on(self, solver: Any, run: Run) -> Stop | None:
        """Whether a stage has no next batch, or one of probes that would leave nothing to use."""
        if isinstance(run.core, CmaSampler) or run.handed_out:  # a batch that is out is finished
            return None
        batch = run.draw(solver)
        if batch.probes is not None and batch.probes.any() and len(batch) >= self._left(solver):
            return OVER_ALLOWANCE
        return run.stop(solver)

    def _opening(self, solver: Any, last: Sampler) -> Run:
        domain, n, left = self.domain, self.domain.n, self._left(solver)
        if isinstance(last, SeparabilityTest) and last.separable:
            return self._run(_OPENING, CoordinateSearch(domain, self.x, self.cost), self.x)
        full = (n + 1) * (n + 2) // 2
        model_pays = self._is_modelled(solver) and full in model_sizes(n)
        if not isinstance(last, FoldedSolverSampler) and not (
            model_pays and left > _MODEL_PAYS * n * full
        ):
            shape = np.diag(domain.scale**2)
            return self._descent(_OPENING, domain.inward(self.x), self.cost, shape)
        # A larger first population costs a model little, and misses fewer basins.
        growth = min(max(math.sqrt(left / (100 * n)), 1), 3)
        popsize = self.schedule.large = int(self.first.popsize * growth)
        return self._evolution(solver, LARGE, domain.inward(self.x), 1.0, popsize)

    def _polish_if_due(self, solver: Any) -> None:
        """Near the end of the budget, descend from where a run of CMA-ES has got to."""
        run, left = self.leader, self._left(solver)
        stage, core = _stage_of(run), run.core
        if left > math.sqrt(self.domain.n * (self.spent + left) / 2):  # 5n of 50n, 32n of 2000n
            self.may_polish = True  # again, if the run was resumed with a larger budget
        elif self.may_polish and isinstance(core, CmaSampler) and stage.cost < math.inf:
            self.may_polish, distribution = False, core.distribution
            # A run whose model ranks most points for it is faster than a descent.
            if 2 * run.evaluations > distribution.popsize * distribution.generation:
                stds = distribution.sigma * distribution.scale
                with np.errstate(over="ignore", invalid="ignore"):
                    shape = stds[:, np.newaxis] * distribution.covariance.to_array() * stds
                start = self.domain.inward(stage.x, core.mean)
                self.paused, self.leader = run, self._descent(_POLISH, start, stage.cost, shape)
                self.runs = [self.leader]

    def _descent(self, regime: str, start: Vector, cost: float | None, shape: Matrix) -> Run:
        """BFGS from a point of the domain, with a first step of the covariance ``shape``."""
        state = BfgsState(start)
        state.first_shape, state.is_final = shape, False
        sampler = FoldedSolverSampler(state, self.domain, cost)
        return self._run(regime, sampler, self.domain.point(start))

    def _evolution(self, solver: Any, regime: str, mean: Vector, sigma: float, popsize: int) -> Run:
        batch_size = self.first.batch_size
        popsize = whole_rounds(popsize, batch_size)
        cma = CmaSampler(Start(self.domain, mean, sigma, popsize, self.next_stream()))
        cma.incumbent = None  # the plan chooses where to go on
        sampler: Sampler = cma
        if self._is_modelled(solver):
            surrogate = Surrogate(self.domain, max(solver.surrogate_batch, batch_size))
            sampler = PolicySampler(cma, surrogate)
        return self._run(regime, sampler, self.domain.point(mean))

    def _run(self, regime: str, sampler: Sampler, x: Vector) -> Run:
        stage = Stage(sampler, x, math.inf, self.cost)
        if not isinstance(stage.core, CmaSampler):
            self.begun += 1
        return Run(stage, self.begun - 1, regime)

    def _left(self, solver: Any) -> float:
        """The evaluations left, which against the clock are an estimate."""
        return min(solver.max_evals - self.spent, self._left_in_time(solver))

    def _left_in_time(self, solver: Any) -> float:
        # The clock has no say while max_evals may end the run, so that the seed fixes it.
        early = solver.max_evals < math.inf and self.seconds < 0.25 * solver.max_time
        if early or solver.max_time == math.inf:
            return math.inf
        return self.spent * max(solver.max_time / max(self.seconds, 1e-9) - 1, 0.0)

    def _is_modelled(self, solver: Any) -> bool:
        """Whether to use a surrogate: against the clock, only if evaluations take longer."""
        if not solver.surrogate or self.domain.n > _MOST_MODELLED:
            return False
        rough_seconds_to_fit = 5e-5 + 2e-11 * model_sizes(self.domain.n)[-1] ** 3
        timed = self._left_in_time(solver) < solver.max_evals - self.spent
        return not timed or self.pace > rough_seconds_to_fit

    def _near_middle(self, spread: float) -> Vector:
        return self.middle + spread * self.domain.scale * self.random.normal(self.domain.n)

    def _note(self, evaluated: Candidates) -> None:
        if (row := lowest_below(evaluated.costs, self.cost)) >= 0:
            self.x, self.cost = evaluated.points[row].copy(), evaluated.costs.item(row)

    def _note_stage(self, run: Run) -> None:
        stage = _stage_of(run)
        if stage.cost < self.cost:
            self.x, self.cost = stage.x, stage.cost


def _stage_of(run: Run) -> Stage:
    assert isinstance(run.inner, Stage)
    return run.inner
