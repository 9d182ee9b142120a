"""Hands a sampler's points to a caller, and knows them again by their coordinates alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from basin import _checks
from basin._core.linalg.ranking import ranking
from basin._typing import Matrix, Vector
from basin.framework.record import Record
from basin.sampling.candidates import Candidates, join, no_candidates
from basin.sampling.run import Run
from basin.sampling.state import SamplerState

#: A point that has been out for this many batches is forgotten. If it does come back, it is
#: used like any point from elsewhere.
_MEMORY = 100


class PointMatcher(Record):
    """The points that are out. Those that it gives and takes are in the user's units.

    Attributes:
        whole: A whole batch that is out, while nothing else has been asked for or told.
        out: For the bytes of each other point that is out, its candidates.
        constraint_sizes: How many inequalities and equalities each point has come with.
    """

    def __init__(self) -> None:
        self.constraint_sizes: list[int] | None = None
        self.whole: Candidates | None = None
        self.out: dict[bytes, list[Candidates]] = {}

    def pending(self, state: SamplerState) -> Matrix:
        """The points that have been asked for and not told."""
        parts = [each for same in self.out.values() for each in same]
        parts += [] if self.whole is None else [self.whole]
        return _for_the_user(state, join(parts or [no_candidates(state.param.size)])).copy()

    def ask(self, solver: Any, state: SamplerState, count: int | None, most: float) -> Matrix:
        """``count`` points, or else those of a batch, but no more than ``most``."""
        sampler = state.sampler
        if count is None:
            is_idle = True
            size = 0
            for run in sampler.runs:
                is_idle &= not run.handed_out
                size += len(run.draw(solver))
            if is_idle and size <= most:
                self.whole = sampler.ask(solver)
                return _for_the_user(state, self.whole).copy()
            count = int(min(size if is_idle else self.popsize(solver, state), most))
        self._split_whole(state)
        return self._file(state, sampler.ask(solver, count)).copy()

    def popsize(self, solver: Any, state: SamplerState) -> int:
        """The number of points in a generation or, if there are none, in the present batch."""
        runs = state.sampler.runs
        return sum(getattr(run.core, "popsize", 0) or len(run.draw(solver)) for run in runs)

    def recognise(self, solver: Any, state: SamplerState, points: Matrix) -> Candidates:
        """The candidates that these points are. One that the objective may not take is refused."""
        whole = self.whole
        if whole is not None and points.tobytes() == _for_the_user(state, whole).tobytes():
            return whole
        _checks.every("X", points, np.isfinite(points), "finite")
        assert state.start is not None
        for row, x in enumerate(points):
            state.start.domain.require_allowed_by_user(f"X[{row}]", x)
        self._split_whole(state)
        for row, x in enumerate(points) if solver.needs_exact_points else ():
            if x.tobytes() not in self.out:
                self._refuse_rounded(state, row, x)
        parts = [
            self.out[key][0]
            if (key := x.tobytes()) in self.out
            else solver.from_elsewhere(state, state.evaluation_log.space.to_search(x)[np.newaxis])
            for x in points
        ]
        return join(parts or [no_candidates(state.param.size)])

    def _refuse_rounded(self, state: SamplerState, row: int, x: Vector) -> None:
        """A method that waits for exact points would wait for ever for one that was rounded."""
        pending = self.pending(state)
        if np.isclose(pending, x, rtol=1e-5, atol=0).all(axis=1).any():
            raise ValueError(
                f"X[{row}] is almost a point that was asked for, but this method needs that very "
                "point: tell it with all its digits, as float64"
            )

    def parts(
        self, solver: Any, state: SamplerState, told: Candidates, points: Matrix
    ) -> Iterator[Candidates]:
        """What ``recognise`` returned, now evaluated, in the order in which to tell it."""
        if told is self.whole:
            self.whole = None
            yield told
            return
        own, others = [], []
        for row in ranking(told.costs).tolist():
            if (candidate := self._claim(points[row].tobytes())) is None:
                others.append(told.take([row]))
                others[-1].origins = [None]
            else:
                own.append(candidate.evaluated_in(told, row))
        # Oldest first, and in the order drawn, so that the order of the rows does not matter.
        yield from sorted(own, key=_place_in_the_search)
        # More than a generation of points from elsewhere would only drag the search to the worst.
        yield from others[: max(self.popsize(solver, state), 1)] if others else ()

    def forget_old_points(self, runs: list[Run]) -> None:
        """Drop the points that are very late, or that are of none of these ``runs``."""
        if self.out:
            oldest = {run.number: run.batches - _MEMORY for run in runs}
            for key, same in list(self.out.items()):
                origin = same[-1].origins[0]
                if origin.batch < oldest.get(origin.run, np.inf):
                    del self.out[key]

    def _split_whole(self, state: SamplerState) -> None:
        if self.whole is not None:
            self._file(state, state.sampler.labelled())
            self.whole = None

    def _file(self, state: SamplerState, candidates: Candidates) -> Matrix:
        points = _for_the_user(state, candidates)
        for row, x in enumerate(points):
            self.out.setdefault(x.tobytes(), []).append(candidates.take([row]))
        return points

    def _claim(self, key: bytes) -> Candidates | None:
        if key not in self.out:
            return None
        candidate = self.out[key].pop(0)
        if not self.out[key]:
            del self.out[key]
        return candidate


def _for_the_user(state: SamplerState, candidates: Candidates) -> Matrix:
    return state.evaluation_log.space.to_user(candidates.points)


def _place_in_the_search(candidate: Candidates) -> tuple[int, bool, int, int]:
    origin = candidate.origins[0]
    return origin.batch, origin.row is None, origin.run, origin.row or 0
