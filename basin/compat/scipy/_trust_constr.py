"""SQP with the end that SciPy's trust-constr promises."""

from typing import Any

import numpy as np

from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.solvers.sqp.solver import Sqp

#: With noise, steps need never become short. So many successes are put off.
_MOST_FURTHER = 5


class SqpToShortSteps(Sqp):
    """Goes on after SQP has converged, until a step is shorter than ``xtol``.

    The state gets ``last_step``, how far that moved the best point, and a count of ``successes``.
    """

    def __init__(self, xtol: float) -> None:
        super().__init__()
        self.xtol = xtol

    def next_iter(self, problem: Problem, state: Any) -> Stop | None:
        before, stop = state.best_param, super().next_iter(problem, state)
        state.last_step = float(np.linalg.norm(state.best_param - before))
        if stop is None or not stop.reason.is_success:
            return stop
        state.successes = getattr(state, "successes", 0) + 1
        return stop if state.last_step < self.xtol or state.successes > _MOST_FURTHER else None
