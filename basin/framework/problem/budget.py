"""The part of a :class:`Problem` that counts evaluations and enforces the budgets."""

import math
from collections.abc import Sequence

from basin._typing import Matrix
from basin.evaluation.batch import Batch
from basin.evaluation.evaluator import Evaluator
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.problem.evaluation_log import EvalCounts, EvaluationLog
from basin.framework.termination import Stop, TerminationReason


class BudgetSpentError(Exception):
    """Unwinds an iteration that would pass a budget. The executor turns it into a clean stop."""

    def __init__(self, reason: TerminationReason, limit: float, what: str) -> None:
        self.stop = Stop(reason, f"reached the limit of {limit:.0f} {what}")
        super().__init__(self.stop.message)


class Meter:
    """Stands between a solver and the evaluator. ``kinds`` are the counters that a call raises."""

    def __init__(self) -> None:
        self.ledger = EvaluationLog()
        self.max_nfev = math.inf
        self.max_njev = math.inf
        self.slack = FEASIBILITY_TOLERANCE
        self.evaluator: Evaluator

    def keep_account_in(self, ledger: EvaluationLog) -> None:
        """Count on from ``ledger``."""
        self.ledger = ledger
        self.evaluator.failures = ledger.failures

    @property
    def counts(self) -> EvalCounts:
        """The evaluations begun so far."""
        return self.ledger.counts

    def _evaluate(self, batch: Batch, kinds: Sequence[str]) -> None:
        self._require_budget(kinds, len(batch.points))
        try:
            self.evaluator.evaluate(batch)
        finally:
            self._count(kinds, batch.started)

    def _count(self, kinds: Sequence[str], calls: int) -> None:
        counts = self.ledger.counts
        for kind in kinds:
            setattr(counts, kind, getattr(counts, kind) + calls)

    def _require_budget(self, kinds: Sequence[str], calls: int) -> None:
        counts = self.ledger.counts
        if kinds[0] in ("cost", "residual") and counts.nfev + calls > self.max_nfev:
            raise self._out_of_evaluations()
        if ("gradient" in kinds or "jacobian" in kinds) and counts.njev + calls > self.max_njev:
            raise self._out_of_derivatives()

    def _affordable(self, points: Matrix, probe: bool) -> Matrix:
        """The rows that the budget allows. Probes are of use only if all of them fit."""
        room = self.max_nfev - self.ledger.counts.nfev
        if len(points) <= room:
            return points
        if probe or room <= 0:
            raise self._out_of_evaluations()
        return points[: int(room)]

    def _out_of_evaluations(self) -> BudgetSpentError:
        return BudgetSpentError(TerminationReason.MAX_COST_EVALS, self.max_nfev, "evaluations")

    def _out_of_derivatives(self) -> BudgetSpentError:
        return BudgetSpentError(
            TerminationReason.MAX_GRADIENT_EVALS, self.max_njev, "gradient evaluations"
        )
