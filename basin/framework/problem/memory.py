"""What a run remembers of its objective's outputs: info for the result, and values for reuse."""

import hashlib
from typing import Any, NamedTuple, Self

from basin._typing import Vector
from basin.evaluation.outputs import CheckedOutputs
from basin.framework.record import Record, storable

#: Methods come back to a point within a few rounds of differences, or else it is their best.
_POINTS, _POINTS_A_VARIABLE = 256, 8


def key_of(x: Vector) -> bytes:
    """What a point in the user's units is known by. It is short, since points may be long."""
    return hashlib.blake2b((x + 0.0).tobytes(), digest_size=16).digest()


def repeated(key: bytes) -> bytes:
    """The key of the next evaluation of the same point, as a method makes to measure noise."""
    return key + b"+"


def capacity_for(n: int) -> int:
    """How many recent points of ``n`` variables are remembered."""
    return _POINTS + _POINTS_A_VARIABLE * n


@storable
class PointInfo(NamedTuple):
    """The ``info`` of one evaluation. A ``probe`` has not competed for the best point yet."""

    key: bytes
    cost: float
    probe: bool
    info: Any


@storable
class Simulation(NamedTuple):
    """What has been computed at one point, when the objective also gives constraints.

    Attributes:
        parts: The values by kind, such as ``"cost"`` and ``"gradient"``; ``"constraints"`` are
            the declared ones. None if the call failed.
        margins: The objective's ``nonpositive`` and ``zero``, or None if it gave none.
        is_used: Whether the solver has had the cost. If it asks again, it wants a new value.
    """

    parts: dict[str, Any] | None
    margins: tuple[Vector, Vector] | None
    is_used: bool

    def part(self, kind: str) -> Any:
        """The value of this kind, or None."""
        return self.parts and self.parts.get(kind)

    def lacks(self, kind: str) -> bool:
        """Whether a value of this kind is still to be computed."""
        return self.parts is not None and kind not in self.parts

    def gives(self, kinds: set[str]) -> bool:
        """Whether it can stand for a call that gives these kinds of value."""
        return not (self.is_used or any(map(self.lacks, kinds)))

    def completed(self, kind: str, value: Any) -> "Simulation":
        """The same with one more part, whose failure is that of the whole."""
        if value is None or self.parts is None:
            return Simulation(None, None, self.is_used)
        return self._replace(parts=self.parts | {kind: value})

    def around(self, value: Any) -> Any:
        """``value`` with the objective's constraints."""
        return value if self.margins is None else CheckedOutputs(value, *self.margins, None)


class SimulationMemory(Record):
    """The latest simulations and that of the best point, by key, oldest first."""

    def __init__(self, n: int) -> None:
        self.capacity = capacity_for(n)
        self.entries: dict[bytes, Simulation] = {}

    def keep(self, key: bytes, simulation: Simulation) -> None:
        """Make this the latest. It does not replace one that is still to be used, if it is too."""
        while key in self.entries and not (simulation.is_used or self.entries[key].is_used):
            key = repeated(key)
        self.entries.pop(key, None)
        self.entries[key] = simulation

    def make_room(self, count: int, best: bytes) -> None:
        """Forget the oldest before a batch of ``count``, but not the one with the key ``best``."""
        self.capacity = max(self.capacity, 2 * count)
        if best in self.entries:
            self.entries[best] = self.entries.pop(best)
        while len(self.entries) + count > self.capacity:
            del self.entries[next(iter(self.entries))]

    def protect(self) -> None:
        """Make it large enough that all it holds now will be there when it is asked for."""
        self.capacity = max(self.capacity, 2 * len(self.entries))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Entries are never changed, and AskTell copies the state for each attempt at a step.
        copy = type(self)(0)
        copy.capacity, copy.entries = self.capacity, dict(self.entries)
        return copy
