"""Shows a solver's state in the user's units."""

from typing import Any

from basin import _checks
from basin.framework.state import State

_POINTS = ("param", "previous_param", "population", "simplex")


class StateView:
    """A state that holds logarithms, with its points, ``stds`` and ``details`` converted.

    Every other attribute is the state's own. An :class:`Executor` takes it like a state.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def best_param(self) -> Any:
        return self._state.evaluation_log.best_point(self._state.param)

    @property
    def stds(self) -> Any:
        return self.details()["stds"]

    def details(self) -> dict[str, Any]:
        state = self._state
        return state.evaluation_log.space.in_users_units(state.details(), state.param)

    def inject(self, x: Any, cost: float | None = None) -> None:
        state: Any = self._state
        space = state.evaluation_log.space
        point = _checks.point("the injected point", space.in_order(x, "the injected point"))
        state.inject(space.to_search(point) if point.size == state.param.size else point, cost)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._state, name)
        if name in _POINTS and value is not None:
            return self._state.evaluation_log.space.to_user(value)
        return value

    def __repr__(self) -> str:
        return repr(self._state)


def for_the_user(state: State) -> Any:
    """The state itself, or a view of it if some parameter has a log scale."""
    return state if state.evaluation_log.space.log_scale is None else StateView(state)


def for_the_solver(state: Any) -> Any:
    """The inverse of :func:`for_the_user`."""
    return state._state if isinstance(state, StateView) else state
