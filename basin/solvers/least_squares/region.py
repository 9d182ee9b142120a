"""The trust region of a fit, as a state keeps it."""

from typing import Any

from basin._core.least_squares.region import Region
from basin.framework.record import Record

_KEPT = (
    *("radius", "damping", "norms", "extent", "wary", "restarted"),
    *("curvature", "curved", "last_step", "last_size", "earlier_size", "mismatch"),
)


class FitRegion(Region, Record):
    """A region that can be stored. Its models are left out, as they follow from the Jacobian."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KEPT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Region.__init__(self, state["extent"].size)
        for name in _KEPT:
            setattr(self, name, state[name])

    def __reduce__(self) -> tuple[Any, ...]:
        return FitRegion, (0,), self.__getstate__()
