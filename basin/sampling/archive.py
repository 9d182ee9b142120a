"""The evaluations that concurrent searches share."""

import math

import numpy as np

from basin._core.runtime.calls import lowest_below
from basin._typing import Mask, Matrix, Vector
from basin.framework.record import Record
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates, join, violations_of

#: How a point stands: its violation, which is 0 if it is feasible, and then its cost.
Standing = tuple[float, float]
UNPLACED: Standing = (math.inf, math.inf)
#: The archive keeps this many points, beside 8 for each variable.
_ROOM = 400
#: A point is expected to fail if so many of its nearest neighbours all have.
_NEIGHBOURS = 3
#: Each variable's range is cut into this many parts, to see whether failures depend on it.
_PARTS = 4


def best_of(told: Candidates) -> tuple[int, Standing]:
    """The row of the best point and how it stands, or -1 if all were rejected."""
    if told.constraints is None:
        row = lowest_below(told.costs, math.inf)
        return row, UNPLACED if row < 0 else (0.0, told.costs.item(row))
    violations = violations_of(told)
    row = int(np.lexsort((told.costs, violations))[0]) if len(told) else -1
    if row < 0 or violations[row] == math.inf:
        return -1, UNPLACED
    return row, (violations.item(row), told.costs.item(row))


class SharedArchive(Record):
    """The best point, and an even sample of all the others, in the problem's coordinates.

    Attributes:
        best: That point as one candidate, or None while all have been rejected.
        count: How many points there have been, and ``failed`` how many were rejected.
        parts: The sample. It holds every ``stride``-th point.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.room = domain, _ROOM + 8 * domain.n
        self.best: Candidates | None = None
        self.standing = UNPLACED
        self.parts: list[Candidates] = []
        self.count = self.failed = self.kept = 0
        self.stride = 1

    @property
    def x(self) -> Vector:
        """The best point, or else the start."""
        return self.domain.nearest(self.domain.x0) if self.best is None else self.best.points[0]

    @property
    def cost(self) -> float:
        """The least cost of a feasible point."""
        return math.inf if self.standing[0] else self.standing[1]

    def add(self, told: Candidates) -> None:
        """Count evaluated points, and keep some."""
        count, first = len(told.points), -self.count % self.stride
        self.count += count
        self.failed += count - int(np.count_nonzero(told.costs < math.inf))
        if first < count:
            self.parts.append(_bare(told, range(first, count, self.stride)))
            self.kept += len(self.parts[-1])
        while self.kept > 2 * self.room:
            self.parts = [self.sample().take(range(0, self.kept, 2))]
            self.kept, self.stride = len(self.parts[0]), 2 * self.stride

    def consider(self, told: Candidates) -> bool:
        """Let evaluated points compete for the best. Say whether one of them won."""
        row, standing = best_of(told)
        if is_best := standing < self.standing:
            self.best, self.standing = _bare(told, range(row, row + 1)), standing
        return is_best

    def sample(self) -> Candidates:
        """The points that are kept, oldest first. There must be some."""
        if len(self.parts) > 1:
            self.parts = [join(self.parts)]
        return self.parts[0]

    def likely_to_fail(self, points: Matrix) -> Mask:
        """Which points lie among rejected ones, in the variables on which rejection depends."""
        if not self.failed or self.best is None:
            return np.zeros(len(points), bool)
        known = self.sample()
        failed = ~(known.costs < math.inf)
        if np.count_nonzero(failed) < _NEIGHBOURS:
            return np.zeros(len(points), bool)
        weights = _relevance(known.points, failed)
        squares = np.zeros((len(points), len(known)))
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(weights):
                squares += (weights[i] * (points[:, i, np.newaxis] - known.points[:, i])) ** 2
        nearest = np.partition(squares, _NEIGHBOURS - 1, axis=1)[:, _NEIGHBOURS - 1, np.newaxis]
        return np.asarray(((squares > nearest) | failed).all(axis=1))


def _bare(told: Candidates, rows: range) -> Candidates:
    """A copy of some rows, without what only the sampler that drew them understands."""
    part = slice(rows.start, rows.stop, rows.step)
    points = told.points[part].copy()
    bare = Candidates(points, points)
    bare.costs, bare.constraints = (
        told.costs[part].copy(),
        told.constraints and told.constraints[part],
    )
    return bare


@np.errstate(all="ignore")
def _relevance(points: Matrix, failed: Mask) -> Vector:
    """How much the rate of failure varies along each variable, over the variable's range."""
    lowest, ranges = points.min(axis=0), np.ptp(points, axis=0)
    parts = np.minimum(np.nan_to_num((points - lowest) / ranges * _PARTS), _PARTS - 1).astype(int)
    cells = (parts + _PARTS * np.arange(ranges.size)).ravel()
    counts = np.bincount(cells, minlength=_PARTS * ranges.size)
    surplus = np.bincount(cells, np.repeat(failed - failed.mean(), ranges.size), counts.size)
    explained = (surplus**2 / np.maximum(counts, 1)).reshape(-1, _PARTS).sum(axis=1)
    explained[explained < 0.1 * explained.max()] = 0.0
    return np.nan_to_num(explained / (explained.max() * ranges), posinf=0.0)
