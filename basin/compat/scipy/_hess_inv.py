"""The field ``hess_inv``, from which scripts take standard errors.

When rounding ends a search, basin drops its estimate and tries the gradient alone. What it learns
from those last steps is noise, so these states keep the estimate from before.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.evidence.survey import span_of
from basin.framework.space.box import Box
from basin.framework.termination import Stop
from basin.solvers.local.bfgs import BfgsState
from basin.solvers.local.lbfgs import LbfgsState
from basin.solvers.local.line_search_solver import LineSearchState

#: Steps that gain at most this share of the values' span have not left the place of an estimate.
_SAME_PLACE = 1e-8


class _KeepsEstimate(LineSearchState):
    kept: Any = None
    cost_when_kept = math.inf

    def current_estimate(self) -> Any:
        """A copy of what the method goes by now."""
        raise NotImplementedError

    def estimate(self) -> Any:
        """The estimate with which the run came to this place."""
        return self.kept if self._is_where_kept() else self.current_estimate()

    def arrive(self, x: Vector, cost: float, gradient: Vector, box: Box | None) -> Stop | None:
        stop = super().arrive(x, cost, gradient, box)
        if self.differenced:  # the last steps' changes of the gradient may be mere errors
            self._keep()
        return stop

    def forget(self) -> bool:
        self._keep()
        return super().forget()

    def _keep(self) -> None:
        if not self._is_where_kept():
            self.kept, self.cost_when_kept = self.current_estimate(), self.cost

    def _is_where_kept(self) -> bool:
        span = span_of(self.cost, self.divergence_guard.first_cost)
        return self.kept is not None and self.cost_when_kept - self.cost <= _SAME_PLACE * span


class ScipyBfgsState(_KeepsEstimate, BfgsState):
    """Its estimate is a matrix: the identity before the first step, as in SciPy."""

    def current_estimate(self) -> Any:
        known = self.inverse_hessian
        return np.eye(self.param.size) if known is None else known.copy()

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
