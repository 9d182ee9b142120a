"""Spares a search whose variables are all integers from evaluating a point twice."""

import math
from typing import Any

import numpy as np

from basin.framework.record import Record
from basin.framework.solver import StoredPoints
from basin.framework.space.lattice import Lattice
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, candidates_at, join
from basin.sampling.sampler import Sampler, Wrapper

#: The memory begins anew when its points take this many numbers.
_MOST_NUMBERS = 2**22


class KnownPoints(Record):
    """The cost and the constraint values of each lattice point that any run has evaluated.

    Attributes:
        out: The points that have been asked for and not told.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.outcomes: dict[bytes, tuple[float, Any]] = {}
        self.out: set[bytes] = set()

    @property
    def is_complete(self) -> bool:
        """Whether every point has been evaluated."""
        return len(self.outcomes) >= self.lattice.size

    @property
    def has_new_points(self) -> bool:
        """Whether any point has not been asked for."""
        return len(self.outcomes) + len(self.out) < self.lattice.size

    def keys(self, candidates: Candidates) -> list[bytes]:
        """What each point is known by."""
        return [(row + 0.0).tobytes() for row in self.lattice.whole_parts(candidates.points)]

    def claim(self, key: bytes) -> bool:
        """Say whether a point is new, and if so count it as asked for."""
        if key in self.outcomes or key in self.out:
            return False
        self.out.add(key)
        return True

    def recall(self, point: Candidates) -> bool:
        """Fill in the outcome of one point if it is known, and otherwise count it as asked for."""
        (key,) = self.keys(point)
        if key not in self.outcomes:
            self.out.add(key)
            return False
        cost, values = self.outcomes[key]
        point.costs, point.constraints = np.array([cost]), values and [values]
        return True

    def keep(self, told: Candidates) -> None:
        """Take note of evaluated points."""
        for row, key in enumerate(self.keys(told)):
            self.out.discard(key)
            self.outcomes[key] = told.costs.item(row), told.constraints and told.constraints[row]

    def catch_up(self, stored: StoredPoints, constrained: bool) -> None:
        """Take note of a checkpoint's points, unless they lack the constraints' values."""
        self.out = set()
        if not constrained:
            self.keep(Candidates(stored.points, stored.points).evaluated(stored.costs))


def all_evaluated(known: KnownPoints) -> Stop:
    """The stop of a search that has no point left to try."""
    message = f"each of the {known.lattice.size:.0f} points has been evaluated"
    return Stop(TerminationReason.SOLVER_CONVERGED, message)


class Remembering(Wrapper):
    """Asks only for the new points of each batch or, if it has none, for one new point near it.

    If the caller has chosen ``popsize``, such points fill the whole batch.

    Attributes:
        batch: The inner sampler's.
    """

    may_skip_points = True

    def __init__(self, inner: Sampler, known: KnownPoints) -> None:
        super().__init__(inner)
        self.known = known
        self.batch: Candidates | None = None

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        known, drawn = self.known, self.inner.ask(solver, count)
        if count is None:
            self.batch = drawn
            if len(known.outcomes) * known.lattice.columns.size > _MOST_NUMBERS:
                known.outcomes = {}
        rows = [row for row, key in enumerate(known.keys(drawn)) if known.claim(key)]
        has_none = not (rows or known.has_new_points or solver.asynchronous)
        if known.is_complete if count is None else has_none:
            # The caller goes on in spite of the stop, or may have lost the last points.
            rows = list(range(len(drawn)))
        parts, least = [drawn.take(rows)], min(len(drawn), 1)
        if solver.popsize is not None and count is None:  # which is to fill the workers
            least = len(drawn)
        while len(rows) + len(parts) <= least and known.has_new_points:
            parts.append(self._new_point_near(solver, drawn))
        return join(parts)

    def tell(self, solver: Any, told: Candidates) -> bool:
        known, batch = self.known, self.batch
        assert batch is not None
        known.keep(told)
        keys = known.keys(batch)
        if added := [row for row, key in enumerate(known.keys(told)) if key not in keys]:
            self.inner.inject(solver, told.take(added))
        # A point that another run is still waiting for is rejected.
        outcomes = [known.outcomes.get(key, (math.nan, None)) for key in keys]
        batch.costs = np.array([cost for cost, _ in outcomes])
        if told.constraints is not None or self.core.lagrangian is not None:
            batch.constraints = [values for _, values in outcomes]
        return self.inner.tell(solver, batch)

    def stop(self, solver: Any) -> Stop | None:
        return all_evaluated(self.known) if self.known.is_complete else self.inner.stop(solver)

    def inject(self, solver: Any, candidates: Candidates) -> None:
        if candidates.costs is not None:
            self.known.keep(candidates)
        self.inner.inject(solver, candidates)

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.known.catch_up(stored, best.constraints is not None)
        super().catch_up(solver, stored, best)

    def _new_point_near(self, solver: Any, drawn: Candidates) -> Candidates:
        """The first new point on a random walk from the first of ``drawn``."""
        lattice, random = self.known.lattice, self.core.random
        integers = lattice.whole_parts(drawn.points[0]) + 0.0
        while not self.known.claim(integers.tobytes()):
            which, way = random.uniform(2).tolist()
            i = int(which * integers.size)
            moved = integers[i] + math.copysign(max(1, math.ulp(integers[i])), way - 0.5)
            integers[i] = min(max(moved, lattice.lower[i]), lattice.upper[i]) + 0.0
        internal = lattice.internal(integers[np.newaxis], drawn.points[0], drawn.internal[0])
        new = candidates_at(internal, lattice.domain, solver.rules)
        if self.known.keys(new) != [integers.tobytes()]:  # the user's rule has repaired it
            self.known.out.discard(integers.tobytes())
        return new
