"""CMA-ES whose best candidates are refined by a local solver.

Hansen, "Injecting external solutions into CMA-ES" (2011), makes it safe to feed the refined
points back: however far away one is, its step counts with a bounded length.
"""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.framework.criteria import Criterion
from basin.framework.iteration import advance
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver, StoredPoints
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.cma.solver import CmaEs
from basin.solvers.cma.state import CmaEsState
from basin.solvers.local.inner import InnerSolver

#: Settings of CMA-ES that the inner solver could not keep to.
UNSUPPORTED = ("integrality", "noise", "asynchronous", "feasible", "repair", "penalty")
#: A refinement that has not converged after this many iterations gives way to the next.
_MOST_INNER_ITERATIONS = 500


class CmaInjectState(CmaEsState):
    """A :class:`CmaEsState` that also holds the refinements of :class:`CmaInject`.

    Attributes:
        refining: The inner solver's state for each candidate that is being refined.
        refinements: How many have been completed.
    """

    def __init__(self, mean: ArrayLike, sigma: float = 0.5, stds: ArrayLike | None = None) -> None:
        super().__init__(mean, sigma, stds)
        self.refining: list[State] = []
        self.refinements = 0
        self.round_evals = 0
        self.best_refined = math.inf
        self.patience = 1
        self.next_round_at = 0


class CmaInject(Solver[CmaInjectState]):
    """CMA-ES finds the basins, and a local solver on the same problem descends into them.

    An iteration is one generation, then a few inner iterations on each candidate under
    refinement, whose points join the next generation. Between rounds of refinement CMA-ES spends
    as much as the last round took, and twice as much again each time that a round finds no better
    minimum, so an inner solver that is of no use takes an ever smaller share.

    Args:
        cma: The outer search. By default ``CmaEs()``.
        inner: By default :class:`Lbfgs`, for which the problem needs a gradient or
            :class:`FiniteDiff`.
        inner_state: Makes its state from a point. By default its ``state_type``.
        candidates: How many of a generation's best points a round refines.
        inner_iterations: The inner iterations for each of them after each generation.
    """

    state_type = CmaInjectState
    handles_bounds = True

    def __init__(
        self,
        cma: CmaEs | None = None,
        inner: Solver[Any] | None = None,
        inner_state: Callable[[Vector], State] | None = None,
        *,
        candidates: int = 1,
        inner_iterations: int = 10,
    ) -> None:
        if not isinstance(cma, CmaEs | None):
            raise TypeError(f"cma must be an instance of basin.CmaEs, not {cma!r}")
        self.cma = cma or CmaEs()
        for name in UNSUPPORTED:
            setting = getattr(self.cma.rules, name, getattr(self.cma, name, None))
            if setting is not None and setting is not False:
                raise ValueError(f"CmaInject's inner solver cannot honour {name}: use CmaEs alone")
        self.inner = InnerSolver(inner, inner_state)
        self.candidates = _checks.whole_number("candidates", candidates, minimum=1)
        self.inner_iterations = _checks.whole_number("inner_iterations", inner_iterations, 1)

    def validate(self, problem: Problem, state: CmaInjectState) -> None:
        super().validate(problem, state)
        self.inner.validate(problem, state.param)
        self.cma.validate(problem, state)

    def _attach(self, problem: Problem, state: CmaInjectState) -> None:
        self.cma._attach(problem, state)

    def _catch_up(self, problem: Problem, state: CmaInjectState, stored: StoredPoints) -> bool:
        state.refining = []
        return self.cma._catch_up(problem, state, stored)

    def default_criteria(self) -> list[Criterion]:
        return self.cma.default_criteria()

    def init(self, problem: Problem, state: CmaInjectState) -> Stop | None:
        return self.cma.init(problem, state)

    def next_iter(self, problem: Problem, state: CmaInjectState) -> Stop | None:
        if stop := self.cma.next_iter(problem, state):
            return stop
        if not state.refining and problem.counts.nfev >= state.next_round_at:
            usable = state.population[state.population_costs < math.inf]
            state.refining = [self.inner.state_at(x) for x in usable[: self.candidates]]
            state.round_evals = 0
            problem.log.differences.coarsen()
        for local in list(state.refining):
            verdict = self._refine(problem, state, local)
            if verdict and verdict.reason is TerminationReason.UNBOUNDED:
                return verdict
            if math.isfinite(local.cost):
                state.inject(local.param, local.cost)
            if verdict or local.nit >= _MOST_INNER_ITERATIONS:
                _retire(state, local)
        return None

    def finish(self, problem: Problem, state: CmaInjectState, stop: Stop) -> None:
        self.cma.finish(problem, state, stop)

    def _refine(self, problem: Problem, state: CmaInjectState, local: State) -> Stop | None:
        before, verdict = problem.counts.nfev, None
        for _ in range(self.inner_iterations):
            if verdict := advance(problem, self.inner.solver, local, self.inner.criteria):
                break
        state.round_evals += problem.counts.nfev - before
        return verdict


def _retire(state: CmaInjectState, local: State) -> None:
    """End one refinement and, with the last of its round, set the time of the next round."""
    state.refining.remove(local)
    state.refinements += 1
    if local.cost + 1e-6 * abs(local.cost) < state.best_refined:
        state.best_refined, state.patience = local.cost, 1
    if not state.refining:
        state.next_round_at = state.counts.nfev + state.patience * state.round_evals
        state.patience *= 2
