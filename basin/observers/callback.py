"""Calls the user's function after each iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.observer import Observer
from basin.framework.problem.problem import Problem
from basin.framework.space.view import for_the_user
from basin.framework.state import State


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback is given.

    Attributes:
        x: A copy of the best point so far.
        fun: Its value.
        nfev: Evaluations made.
        nit: Iterations completed.
        state: The solver's live state, to be read and not changed.
        params: ``x`` as a dict, if the parameters have names.
    """

    x: Vector
    fun: float
    nfev: int
    nit: int
    state: Any
    params: dict[str, Any] | None = None


class Callback(Observer):
    """Ends the run when ``function`` returns True or raises ``StopIteration``."""

    def __init__(self, function: Callable[[Progress], Any]) -> None:
        self._function = function

    def observe(self, problem: Problem, state: State) -> bool:
        log = state.evaluation_log
        x = log.best_point(state.param)
        progress = Progress(
            x, log.best.cost, log.counts.nfev, state.nit, for_the_user(state), log.space.params(x)
        )
        try:
            answer = self._function(progress)
        except StopIteration:
            return True
        # Only True itself stops: `lambda p: log.write(...)` returns a count by accident.
        return answer is True or answer is np.True_
