"""The portfolio as a solver: its options, and the plan that they make."""

import math
from types import SimpleNamespace

from basin import _checks
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.differences.finite_diff import FiniteDiff
from basin.framework.problem.problem import Problem
from basin.sampling.from_solver import Replayed, never_called
from basin.sampling.sampler import Sampler, Start
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState
from basin.solvers.cma.solver import require_moderate
from basin.solvers.cma.surrogate import surrogate_batch_of
from basin.solvers.local.bfgs import Bfgs
from basin.solvers.local.line_search import Parabolic
from basin.solvers.portfolio.plan import Plan


class Portfolio(SamplingSolver[SamplerState]):
    """Spends a budget on several methods in turn. An iteration is one step of one of them.

    Args:
        seed: Fixes the run. Left out, one is drawn and put in the state.
        n: The number of variables.
        max_evals, max_time: The evaluations and the seconds to plan for.
        surrogate, surrogate_batch: As for :class:`CmaEs`.
    """

    handles_constraints = False
    needs_exact_points = True

    def __init__(
        self,
        seed: int | None,
        n: int,
        max_evals: float = math.inf,
        max_time: float = math.inf,
        surrogate: bool = True,
        surrogate_batch: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.max_evals, self.max_time, self.many_runs = max_evals, max_time, True
        self.surrogate = _checks.flag("surrogate", surrogate)
        self.surrogate_batch = surrogate_batch_of(self.surrogate, surrogate_batch)
        steps: list[Criterion] = [MaxIter(30 + 5 * n)]
        self.replayed = Replayed(
            FiniteDiff(SimpleNamespace(cost=never_called)), Bfgs(Parabolic()), steps
        )

    def outermost_sampler(self, first: Start, seed: int) -> Sampler:
        return Plan(first, seed)

    def check_size(self, n: int, popsize: int, constrained: bool) -> None:
        mend = "use method='lbfgs', or method='cma-es' with covariance='diagonal'"
        _checks.fits_in_memory(f"a portfolio in {n} variables", 12 * n * n, mend)

    def validate(self, problem: Problem, state: SamplerState) -> None:
        require_moderate(state)
        super().validate(problem, state)

    def before_asking(self, problem: Problem, state: SamplerState) -> None:
        state.sampler.seconds = state.elapsed
