"""The base of a wrapper that interrupts a run to evaluate points of its own."""

from typing import Any

from basin.framework.solver import StoredPoints
from basin.sampling.candidates import Candidates, join
from basin.sampling.sampler import Sampler, Wrapper


class Check(Wrapper):
    """Asks for the ``wanted`` points in batches of a generation's size, filled up with samples.

    Callers may count on that size, and workers on whole rounds. Around a sampler that asks for
    other sizes itself, the points are one batch.

    Attributes:
        wanted: The points that it needs, or None while the run goes on.
        parts: Those that have been evaluated so far.
    """

    may_skip_points = True

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.wanted: Candidates | None = None
        self.parts: list[Candidates] = []

    @property
    def takes_substitutes(self) -> bool:  # type: ignore[override]
        return self.wanted is None and self.inner.takes_substitutes

    def take_wanted(self, solver: Any, told: Candidates) -> None:
        """Learn the values of all the wanted points, and want others or none."""
        raise NotImplementedError

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        if self.wanted is None or count is not None:
            return self.inner.ask(solver, count)
        batch = self.wanted.take(self._next_rows(self.wanted))
        missing = self.core.popsize - len(batch) if self.inner.takes_substitutes else 0
        return join([batch, self.inner.ask(solver, missing)]) if missing else batch

    def tell(self, solver: Any, told: Candidates) -> bool:
        if self.wanted is None:
            return self.inner.tell(solver, told)
        self.core.incumbent.consider(self.core, told)
        rows = self._next_rows(self.wanted)
        self.parts.append(told.take(range(len(rows))))
        if rows.stop == len(self.wanted):
            parts, self.parts, self.wanted = self.parts, [], None
            self.take_wanted(solver, join(parts))
        return True

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.wanted, self.parts = None, []
        super().catch_up(solver, stored, best)

    def _next_rows(self, wanted: Candidates) -> range:
        first = sum(map(len, self.parts))
        size = self.core.popsize if self.inner.takes_substitutes else len(wanted)
        return range(first, min(first + size, len(wanted)))
