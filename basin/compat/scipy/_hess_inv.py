"""The field ``hess_inv``, from which scripts take standard errors.

When rounding ends a search, basin drops its estimate and tries the gradient alone. What it learns
from those last steps is noise, so these states keep the estimate from before.
"""

import math
from typing import Any

import numpy as np

from basin.framework.evidence.survey import span_of
from basin.solvers.local.bfgs import BfgsState
from basin.solvers.local.lbfgs import LbfgsState
from basin.solvers.local.line_search_solver import LineSearchState

#: Steps that gain at most this share of the values' span have not left the place of an estimate.
_SAME_PLACE = 1e-8


class _KeepsEstimate(LineSearchState):
    kept: Any = None
    cost_when_kept = math.inf

    def current_estimate(self) -> Any:
        raise NotImplementedError

    def estimate(self) -> Any:
        """The first estimate that was dropped at this place, or else the current one."""
        span = span_of(self.cost, self.divergence_guard.first_cost)
        is_here = self.cost_when_kept - self.cost <= _SAME_PLACE * span
        return self.kept if is_here else self.current_estimate()

    def forget(self) -> bool:
        if (estimate := self.estimate()) is not self.kept:
            self.kept, self.cost_when_kept = estimate, self.cost
        return super().forget()


class ScipyBfgsState(_KeepsEstimate, BfgsState):
    """Its estimate is a matrix: the identity before the first step, as in SciPy."""

    def current_estimate(self) -> Any:
        known = self.inverse_hessian
        return np.eye(self.param.size) if known is None else known

    def hess_inv(self) -> Any:
        return self.estimate()


class ScipyLbfgsState(_KeepsEstimate, LbfgsState):
    """Its estimate is the remembered steps and the gradient's changes, oldest first."""

    def current_estimate(self) -> Any:
        pairs, stored = self.memory.pairs, self.memory.stored
        capacity = len(pairs) // 2
        rows = 2 * (np.arange(max(stored - capacity, 0), stored) % max(capacity, 1))
        return pairs[rows + 1], pairs[rows]

    def hess_inv(self) -> Any:
        from scipy.optimize import LbfgsInvHessProduct

        return LbfgsInvHessProduct(*self.estimate())
