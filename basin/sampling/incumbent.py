"""Brings a run back to its best point when it settles somewhere worse.

A sampler that ranks each generation forgets its earlier points. With steps that are far too wide
it leaves a good start for a plateau, and it may pass through a better basin than the one in which
it converges. Either way its best point would not be the minimum that it has found.
"""

import math
from typing import Any

import numpy as np

from basin._core.runtime.calls import lowest_below
from basin.framework.record import Record
from basin.sampling.candidates import Candidates

#: A run returns with steps of this share of those that drew the best point.
_NARROWER = 0.1
#: It has settled once its recent values vary by this share of their excess over the best one,
_SETTLED = 0.1
#: or by this share if it has stalled too.
_STALLED = 0.3
#: It also returns after this many generations in a row of rejected points, down to this width.
_LOST, _NARROWEST = 3, 1e-8
#: A run whose steps are this share of the first has come to an end.
_SHRUNK = 1e-6


class Incumbent(Record):
    """The best feasible point of one run.

    Attributes:
        point: That point, as one candidate, or None while there is none.
        value: Its cost with any penalty, and ``first_value`` that of the run's first point.
        spread: How wide the search was when it drew the point, as a share of its first width.
        due: A point that is to be one of the next generation.
        excess: While the point is evaluated again, how far above it the run has settled.
        is_repeatable: False once a point has had two quite different values.
        lowest_end: The least cost at which the steps have shrunk to nothing, feasible or not.
    """

    lowest_end = math.inf

    def __init__(self, start: Candidates | None) -> None:
        self.point: Candidates | None = None
        self.value, self.first_value, self.spread = math.inf, math.inf, 1.0
        self.due = start
        self.excess = 0.0
        self.is_repeatable = True

    def consider(self, sampler: Any, told: Candidates) -> None:
        """Take note of points that have been evaluated."""
        values = sampler.feasible_values(told)
        if self.first_value == math.inf and (finite := values[values < math.inf]).size:
            self.first_value = finite.item(0)
        if self.excess and self.point is not None:
            again = values[(told.points == self.point.points).all(axis=1)]
            if again.size and not again[0] < self.value + 0.1 * self.excess:
                self.value, self.is_repeatable = math.inf, False
        if (row := lowest_below(values, self.value)) >= 0:
            self.point = Candidates(told.internal[row : row + 1], told.points[row : row + 1])
            self.value, self.spread = values.item(row), sampler.history.spread
        if self.value > -math.inf:
            sampler.history.least = self.value if self.is_repeatable else -math.inf

    def recall(self, sampler: Any) -> None:
        """Have the run go on from the best point, if it has settled above that.

        The point is first evaluated again, since its value may have been the luck of noise.
        """
        history = sampler.history
        if self.point is None or not self.is_repeatable or self.due is not None:
            return
        if self.excess or (history.rejected_for >= _LOST and self.spread > _NARROWEST):
            self.note_end(sampler)
            self.excess, self.spread = 0.0, _NARROWER * self.spread
            sampler.begin_again(self.point.internal[0], self.spread)
            return
        share, excess = _STALLED if history.stagnant else _SETTLED, history.level - self.value
        has_settled = history.has_settled_above(self.value, share, history.window // 3 + 1)
        if has_settled and excess > self.negligible(sampler):
            self.excess, self.due = excess, self.point
            history.least = math.inf  # which makes the next generation noteworthy

    def note_end(self, sampler: Any) -> None:
        """Remember where a run stands that is about to begin again."""
        if sampler.history.spread < _SHRUNK and sampler.last is not None:
            costs = np.sort(sampler.last.costs)  # one of which may be the best point's again
            self.lowest_end = min(self.lowest_end, costs.item(costs.size // 2))

    def negligible(self, sampler: Any) -> float:
        """What rounding, or a constraint that holds only within its tolerance, may have gained."""
        history, lagrangian = sampler.history, sampler.lagrangian
        size = abs(self.value)
        rounding = max(1e-9 * min(1.0, history.scale), 1e-9 * size, 16 * history.precision * size)
        return rounding + (0.0 if lagrangian is None else lagrangian.worth_of_tolerance())
