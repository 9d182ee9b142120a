"""CMA-ES as a solver: it evaluates what the search asks for."""

import math
from typing import Any

import numpy as np

from basin.framework.criteria import Criterion
from basin.framework.problem.problem import BudgetSpentError, Problem
from basin.framework.solver import Solver
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, join
from basin.sampling.pending import Ticket
from basin.solvers.cma import steps
from basin.solvers.cma.settings import Settings
from basin.solvers.cma.state import CmaEsState

_ALL_FIXED = Stop(TerminationReason.SOLVER_CONVERGED, "the bounds fix every variable")
#: The run of a ticket for the mean, which is evaluated but not ranked.
_NO_RUN = -1
#: After these, one more evaluation would be unwelcome or of no use.
_NO_LAST_TRY = (
    TerminationReason.TARGET_COST,
    TerminationReason.MAX_TIME,
    TerminationReason.UNBOUNDED,
    TerminationReason.NO_FINITE_VALUE,
)


class CmaEs(Settings, Solver[CmaEsState]):
    """Active CMA-ES (Hansen 2016), which needs only the cost. It keeps to bounds and constraints.

    Args:
        seed: Fixes the run. Left out, one is drawn and put in the state.
        evaluate_mean: Whether the mean is evaluated in the same batch as each generation, the
            first at ``init``. If not, it is tried once, when the run ends.
        integrality: True for each variable that takes whole numbers only.
        popsize: Points in a generation. The default is 4 + ⌊3 ln n⌋.
        covariance: ``"full"``, or ``"diagonal"`` for sep-CMA-ES, which is linear in n.
        decomposition: ``"cholesky"`` (what ``"auto"`` picks), ``"lapack"``, or ``"jacobi"``,
            with which a seed gives the same run on every CPU.
        active: Whether the worst points shrink the covariance matrix.
        restarts: ``"ipop"`` or ``"bipop"`` begins a new run whenever one ends.
        max_restarts: The most restarts, or ``inf``. By default they go on until the population
            has doubled 9 times.
        populations: How many runs go on at once, with their generations in one batch.
        boundary: How points are kept in the box: ``"transform"``, ``"clip"`` or ``"mirror"``.
        noise: ``"expand"`` or ``"reevaluate"``. The result is then the mean.
        surrogate: Whether a quadratic model ranks the points that it can be trusted with, in
            place of evaluations.
        surrogate_batch: The surrogate evaluates multiples of this many points at a time. The
            default of 1 takes the fewest evaluations; the number of workers keeps them all busy.
        asynchronous: Whether a free worker gets a new point without waiting for the others.
        feasible: ``feasible(x)`` says whether a point is acceptable; if not, it is drawn again.
        repair: ``repair(x)`` returns the point that is evaluated in place of ``x``.
        penalty: ``penalty(x)`` is added to the cost for ranking.
        max_resamples: How often a point that is not feasible is drawn again.
        tol_x: Ends a run when the steps have shrunk to this share of their first size.
        tol_fun: Ends a run when its recent values lie this close together.
    """

    state_type = CmaEsState
    handles_bounds = True
    handles_constraints = True

    def validate(self, problem: Problem, state: CmaEsState) -> None:
        super().validate(problem, state)
        # A sampler can afford to ask for strictly feasible points.
        problem.slack = 0.0
        search, constrained = state.search, problem.constraints is not None
        if search is None or not state.started:
            steps.begin(self, state, problem.box, constrained, problem.evaluator.workers)
        elif search.constrained != constrained or not search.domain.is_for(problem.box):
            raise ValueError(
                "this CmaEsState has run with other bounds or constraints: start a new one at "
                "its best_param"
            )

    def default_criteria(self) -> list[Criterion]:
        return steps.default_criteria(self)

    def init(self, problem: Problem, state: CmaEsState) -> Stop | None:
        if state.search is None:
            self.validate(problem, state)
        if not state.search.runs:
            state.cost = _evaluate(problem, state.search.centre(self)).costs.item()
            return _ALL_FIXED
        return self.next_iter(problem, state) if self.evaluate_mean else None

    def next_iter(self, problem: Problem, state: CmaEsState) -> Stop | None:
        search = state.search
        if not search.runs:
            return _ALL_FIXED
        if state.offers:
            steps.admit_offers(self, state, problem.constraint_batch)

        run = search.runs[0]
        if self.asynchronous:
            self._keep_workers_busy(problem, state)
        elif self.evaluate_mean:
            self._generation_with_mean(problem, state)
        elif search.is_plain and not (run.asked or run.guests or run.injected or self.screen):
            run.advance(search.domain, problem.cost_batch)
        else:
            while not search.tell(_evaluate(problem, search.ask(self))):
                pass
        return steps.review(self, state, not self.evaluate_mean)

    def finish(self, problem: Problem, state: CmaEsState, stop: Stop) -> None:
        """Try the mean, which is often better than any sample."""
        if self.evaluate_mean or stop.reason in _NO_LAST_TRY or not math.isnan(state.cost):
            return
        if state.started and state.search.runs and problem.counts.nfev < problem.max_nfev:
            centre = _evaluate(problem, state.search.centre(self))
            state.param, state.cost = centre.points[0], centre.costs.item()

    def result_fields(self, state: CmaEsState) -> dict[str, Any]:
        return steps.noisy_result(state, state.cost) if self.noise else {}

    def _generation_with_mean(self, problem: Problem, state: CmaEsState) -> None:
        search = state.search
        told = _evaluate(problem, join([search.centre(self), search.ask(self)]))
        state.move_to(told.points[0].copy(), told.costs.item(0))
        told = told.take(np.arange(1, len(told)))
        while not search.tell(told):
            told = _evaluate(problem, search.ask(self))

    def _keep_workers_busy(self, problem: Problem, state: CmaEsState) -> None:
        """Give each free worker a point, until enough values have arrived for a generation."""
        search, in_flight = state.search, problem.ledger.in_flight
        out = {key: ticket for key, ticket in search.exchange.out.items() if key in in_flight}
        search.exchange.out = out
        mean = Ticket(search.centre(self), _NO_RUN) if self.evaluate_mean else None
        while True:
            while problem.in_flight < problem.evaluator.workers:
                ticket, mean = mean or search.lend(self), None
                penalties = ticket.candidate.result_penalties()
                penalty = 0.0 if penalties is None else penalties.item()
                try:
                    out[problem.submit(ticket.candidate.points[0], penalty)] = ticket
                except BudgetSpentError:
                    if not problem.in_flight:
                        raise
                    break
            key, cost, values = problem.collect()
            ticket = out.pop(key)
            ticket.candidate.costs = np.array([cost])
            if search.constrained:
                ticket.candidate.constraints = [values and tuple(values)]
            if ticket.run == _NO_RUN:
                state.move_to(ticket.candidate.points[0], cost)
            elif search.settle(self, ticket):
                return


class BoundedCmaEs(CmaEs):
    """:class:`CmaEs` for a problem that must have bounds: one without them is refused."""

    def validate(self, problem: Problem, state: CmaEsState) -> None:
        if problem.box is None:
            raise TypeError(
                "BoundedCmaEs needs a problem with finite bounds in `lower` or `upper`, as in "
                "BoxConstraints: add them, or use CmaEs"
            )
        super().validate(problem, state)


def _evaluate(problem: Problem, candidates: Candidates) -> Candidates:
    points = candidates.points
    penalties = None if candidates.penalties is None else candidates.result_penalties()
    if problem.constraints is None:
        candidates.costs = problem.cost_batch(points, penalties=penalties)
        return candidates
    return candidates.evaluated(*problem.constrained_batch(points, penalties=penalties))
