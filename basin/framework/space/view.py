"""Shows a solver's state in the user's units."""

from typing import Any

import numpy as np

from basin import _checks
from basin.framework.state import State

_POINTS = ("param", "previous_param", "population", "simplex")


class StateView:
    """A state that holds logarithms, with its points, derivatives and ``stds`` converted.

    So are its ``details``. Every other attribute is the state's own.
    An :class:`Executor` takes it like a state.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def best_param(self) -> Any:
        return self._state.evaluation_log.best_point(self._state.param)

    def details(self) -> dict[str, Any]:
        state = self._state
        return state.evaluation_log.space.in_users_units(state.details(), state.param)

    def inject(self, x: Any, cost: float | None = None) -> None:
        state: Any = self._state
        space = state.evaluation_log.space
        point = _checks.point("the injected point", space.in_order(x, "the injected point"))
        if point.size == state.param.size:  # otherwise the state says what is wrong
            given, point = point, space.to_search(point)
            _checks.every("the injected point", given, np.isfinite(point), "positive, as log=True")
        state.inject(point, cost)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        state: Any = self._state
        value, space = getattr(state, name), state.evaluation_log.space
        if value is None:
            return None
        if name in _POINTS:
            return space.to_user(value)
        if name == "hessian":
            return space.log_scale.users_hessian(state.param, value, state.gradient)
        return space.in_users_units({name: value}, state.param)[name]

    def __dir__(self) -> list[str]:
        return dir(self._state)

    def __repr__(self) -> str:
        return repr(self._state)


def for_the_user(state: State) -> Any:
    """The state itself, or a view of it if some parameter has a log scale."""
    return state if state.evaluation_log.space.log_scale is None else StateView(state)


def for_the_solver(state: Any) -> Any:
    """The inverse of :func:`for_the_user`."""
    return state._state if isinstance(state, StateView) else state
