"""Hands a sampler's points to a caller, and knows them again by their coordinates alone."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.evaluation.outputs import CheckedOutputs
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.record import Record
from basin.sampling.candidates import Candidates, join, no_candidates
from basin.sampling.state import SamplerState

#: A point that has been out for this many generations is forgotten. If it does come back, it is
#: used like any point from elsewhere.
_MEMORY = 100


class Told(NamedTuple):
    """The points of one call of ``tell``, in the user's units, and their values.

    ``constraints`` are the declared ones, and ``outputs`` are by row.
    """

    points: Matrix
    costs: Vector
    constraints: ConstraintValues | None
    outputs: dict[int, CheckedOutputs]


def key_of(x: Vector) -> bytes:
    """What a point is known by. Zero has no sign here, since ``int`` and many files drop it."""
    return (x + 0.0).tobytes()


class PointMatcher(Record):
    """The points that are out. Those that it gives and takes are in the user's units.

    While only one whole batch is out, its values are kept here until the last has come. The
    sampler is then told what :func:`minimize` would tell it, whatever their order was.

    Attributes:
        whole: That batch, until something else is asked for or told.
        waiting: Its rows that are still out, by key, once some have been told apart.
        arrived: Its other rows, each as an evaluated candidate.
        out: For the key of each other point that is out, its candidates.
        asked_at: For the same keys, the iteration at which each was last asked for.
        due: Evaluated candidates that the sampler is still to be told.
        cut_at: The last iteration in which the budget cut a batch short.
        constraint_sizes: How many inequalities and equalities each point has come with.
        first_calls: What the caller did before the first value that was not rejected, as the
            name of a method and its arguments. If that value has constraints, all is done again.
    """

    first_calls: Sequence[tuple[Any, ...]] = ()

    def __init__(self) -> None:
        self.constraint_sizes: list[int] | None = None
        self.whole: Candidates | None = None
        self.waiting: dict[bytes, list[int]] = {}
        self.arrived: dict[int, Candidates] = {}
        self.out: dict[bytes, list[Candidates]] = {}
        self.asked_at: dict[bytes, int] = {}
        self.due: list[Candidates] = []
        self.cut_at: int | None = None

    def pending(self, state: SamplerState) -> Matrix:
        """The points that have been asked for and not told."""
        parts = [np.frombuffer(key) for key, same in self.out.items() for _ in same]
        if self.whole is not None:
            parts.append(np.delete(_for_the_user(state, self.whole), list(self.arrived), axis=0))
        return np.vstack([np.empty((0, state.param.size)), *parts])

    def ask(self, solver: Any, state: SamplerState, count: int | None, most: float) -> Matrix:
        """``count`` points, or else a batch of at most ``most``. No whole batch may be out."""
        sampler = state.sampler
        if count is not None:
            return self._hand_out(state, sampler.ask(solver, count))
        is_idle = not any(run.handed_out for run in sampler.runs)
        rests = [max(len(run.draw(solver)) - run.handed_out, 0) for run in sampler.runs]
        if is_idle and 0 < sum(rests) <= most:
            self.whole = sampler.ask(solver)
            return _for_the_user(state, self.whole).copy()
        # A larger budget goes on with the batch that the last one has cut.
        goes_on = self.cut_at == state.nit and most < math.inf and any(rests) and not self.out
        if not (is_idle or goes_on):
            return self.ask(solver, state, int(min(self.popsize(solver, state), most)), most)
        self.cut_at, parts = state.nit, []
        for run, rest in zip(sampler.runs, rests, strict=True):
            parts.append(self._hand_out(state, run.ask(solver, int(min(rest, most)))))
            most -= len(parts[-1])
        return np.vstack(parts)

    def expect(self, solver: Any, state: SamplerState, points: Matrix) -> None:
        """Take note of points that are out, although this sampler has not asked for them."""
        for x in points:
            self._file(state, x, _from_elsewhere(solver, state, x))

    def popsize(self, solver: Any, state: SamplerState) -> int:
        """The number of points in a generation or, if there are none, in the present batch."""
        runs = state.sampler.runs
        return sum(getattr(run.core, "popsize", 0) or len(run.draw(solver)) for run in runs)

    def recognise(self, solver: Any, state: SamplerState, points: Matrix) -> Candidates:
        """The candidates that these points are. One that the objective may not take is refused."""
        if (whole := self.whole) is not None:
            if not self.arrived and points.tobytes() == _for_the_user(state, whole).tobytes():
                return whole
            if (rows := self._rows_in_whole(state, points)) is not None:
                return whole.take(rows)
        _checks.every("X", points, np.isfinite(points), "finite")
        assert state.start is not None
        for row, x in enumerate(points):
            state.start.domain.require_allowed_by_user(f"X[{row}]", x)
        if solver.needs_exact_points:
            self._refuse_substitutes(state, points)
        self.split_whole(state)
        parts = [
            self.out[key][0]
            if (key := key_of(x)) in self.out
            else _from_elsewhere(solver, state, x)
            for x in points
        ]
        return join(parts or [no_candidates(state.param.size)])

    def receive(self, solver: Any, state: SamplerState, told: Candidates, points: Matrix) -> None:
        """Take what ``recognise`` returned, now evaluated, and add to ``due`` what is due."""
        if self.whole is None:
            self._receive_singly(solver, state, told, points)
            return
        whole = self.whole
        if told is not whole:
            for row, x in enumerate(points):
                self.arrived[self.waiting[key_of(x)].pop(0)] = told.take([row])
            if len(self.arrived) < len(whole):
                return
            whole.evaluated_in(join([self.arrived[row] for row in range(len(whole))]), 0)
        self.due.append(whole)
        self.whole, self.waiting, self.arrived = None, {}, {}

    def split_whole(self, state: SamplerState) -> None:
        """Stop waiting for a whole batch, and treat each of its points by itself."""
        if self.whole is None:
            return
        labelled = state.sampler.labelled()
        for row, x in enumerate(_for_the_user(state, labelled)):
            if row in self.arrived:
                self.due.append(labelled.take([row]).evaluated_in(self.arrived[row], 0))
            else:
                self._file(state, x, labelled.take([row]))
        self.whole, self.waiting, self.arrived = None, {}, {}

    def forget_old_points(self, state: SamplerState) -> None:
        """Drop the points that are very late, so that lost ones do not fill the memory."""
        oldest = state.nit - _MEMORY * len(state.sampler.runs)
        for key in [key for key, nit in self.asked_at.items() if nit < oldest]:
            del self.out[key], self.asked_at[key]

    def _rows_in_whole(self, state: SamplerState, points: Matrix) -> list[int] | None:
        """The row of each point in the whole batch, or None unless all of them are out in it."""
        assert self.whole is not None
        if not self.waiting:
            for row, x in enumerate(_for_the_user(state, self.whole)):
                self.waiting.setdefault(key_of(x), []).append(row)
        rows, taken = [], Counter[bytes]()
        for key in map(key_of, points):
            if taken[key] >= len(self.waiting.get(key, ())):
                return None
            rows.append(self.waiting[key][taken[key]])
            taken[key] += 1
        return rows

    def _refuse_substitutes(self, state: SamplerState, points: Matrix) -> None:
        """A method that needs its own points would wait for ever for one that was rounded."""
        keys = list(map(key_of, points))
        out = Counter(map(key_of, self.pending(state)))
        unknown = [row for row, key in enumerate(keys) if key not in out]
        if unknown and out - Counter(keys):
            raise ValueError(
                f"X[{unknown[0]}] is none of the pending points, which this method needs exactly: "
                "tell those once each and with all their digits, as float64, before any other point"
            )

    def _receive_singly(
        self, solver: Any, state: SamplerState, told: Candidates, points: Matrix
    ) -> None:
        own, others = [], []
        for row in ranking(told.costs).tolist():
            candidate = self._claim(key_of(points[row]))
            if candidate is None or candidate.origins[0] is None:
                others.append(told.take([row]))
                others[-1].origins = [None]
            else:
                own.append(candidate.evaluated_in(told, row))
        # Oldest first, and in the order drawn, so that the order of the rows does not matter.
        self.due += sorted(own, key=_place_in_the_search)
        if others and not solver.needs_exact_points:
            # More than a generation of points from elsewhere would drag the search to the worst.
            del others[self.popsize(solver, state) :]
        self.due += others

    def _hand_out(self, state: SamplerState, candidates: Candidates) -> Matrix:
        points = _for_the_user(state, candidates)
        for row, x in enumerate(points):
            self._file(state, x, candidates.take([row]))
        return points.copy()

    def _file(self, state: SamplerState, x: Vector, candidate: Candidates) -> None:
        self.out.setdefault(key := key_of(x), []).append(candidate)
        self.asked_at[key] = state.nit

    def _claim(self, key: bytes) -> Candidates | None:
        if key not in self.out:
            return None
        candidate = self.out[key].pop(0)
        if not self.out[key]:
            del self.out[key], self.asked_at[key]
        return candidate


def _for_the_user(state: SamplerState, candidates: Candidates) -> Matrix:
    return state.evaluation_log.space.to_user(candidates.points)


def _from_elsewhere(solver: Any, state: SamplerState, x: Vector) -> Candidates:
    return solver.from_elsewhere(state, state.evaluation_log.space.to_search(x)[np.newaxis].copy())


def _place_in_the_search(candidate: Candidates) -> tuple[int, bool, int, int]:
    origin = candidate.origins[0]
    return origin.batch, origin.row is None, origin.run, origin.row or 0
