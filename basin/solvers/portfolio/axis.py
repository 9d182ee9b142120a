"""A global search along one variable, by parabolas and by halving the most promising gap.

Baudiš and Pošík, *Global Line Search Algorithm Hybridized with Quadratic Interpolation and Its
Extension to Separable Functions* (GECCO 2015), known as Brent-STEP. Here the interval also
grows towards a minimum that lies near its end, so that no bounds are needed.
"""

import math

import numpy as np

from basin.framework.record import Record

#: Every so many points, a gap is halved even though a parabola promises a gain.
_HALVING_PERIOD = 6
#: A gap is judged by how hard it would be to undercut the best by this share of a typical rise.
_UNDERCUT = 1e-3
#: The interval grows while the best point is within this share of its length from an end.
_EDGE = 0.15
_LOPSIDED = 10.0


class Axis(Record):
    """The positions tried along one variable, in order, and how far each value is above the best.

    Args:
        start: The first position.
        radius: How far to look at first on each side.
        lower, upper: The bounds.
    """

    def __init__(self, start: float, radius: float, lower: float, upper: float) -> None:
        self.positions, self.rises = np.array([start]), np.zeros(1)
        self.best = start
        self.ends = [max(start - radius, lower), min(start + radius, upper)]
        self.lower, self.upper = max(lower, start - 1e6 * radius), min(upper, start + 1e6 * radius)

    def propose(self, resolution: float) -> float | None:
        """The next position, if there is a new one. Gains below ``resolution`` are not sought."""
        for end in self.ends:
            if not self.positions[0] <= end <= self.positions[-1]:
                return end
        if self.positions.size == 1:
            return None
        position = self._beyond_an_end()
        if position is None and self.positions.size % _HALVING_PERIOD:
            position = self._best_vertex(resolution)
        if position is None or position in self.positions:
            position = self._middle_of_easiest_gap()
        return None if position in self.positions else position

    def record(self, position: float, rise: float) -> float:
        """Note that ``position`` is ``rise`` above the best, and return the gain, if any."""
        place = self.positions.searchsorted(position)
        self.positions = np.concatenate(
            [self.positions[:place], [position], self.positions[place:]]
        )
        rise = rise if math.isfinite(rise) else math.inf
        self.rises = np.concatenate([self.rises[:place], [rise], self.rises[place:]])
        if rise >= 0:
            return 0.0
        self.best = position
        self.rises -= rise
        return -rise

    def _beyond_an_end(self) -> float | None:
        first, last = self.positions.item(0), self.positions.item(-1)
        if self.best - first < _EDGE * (last - first) and first > self.lower:
            return max(self.best - 0.5 * (last - self.best), self.lower)
        if last - self.best < _EDGE * (last - first) and last < self.upper:
            return min(self.best + 0.5 * (self.best - first), self.upper)
        return None

    def _best_vertex(self, resolution: float) -> float | None:
        """Of the parabolas through each dip and its neighbours, the lowest one's vertex."""
        gaps = np.diff(self.positions)
        slopes = np.diff(self.rises) / gaps
        bends = np.diff(slopes) / (gaps[:-1] + gaps[1:])
        central_slopes = slopes[:-1] + bends * gaps[:-1]
        steps = -0.5 * central_slopes / bends
        lows = self.rises[1:-1] + 0.5 * central_slopes * steps
        promising = np.flatnonzero((slopes[:-1] <= 0) & (slopes[1:] >= 0) & (lows < -resolution))
        if not promising.size:
            return None
        dip = promising[lows[promising].argmin()]
        step, left, right = steps[dip], gaps[dip], gaps[dip + 1]
        near = min(left, right)
        if max(left, right) > _LOPSIDED * near and abs(step) < near:
            # With one neighbour far away the vertices would creep, so bring that side in.
            step = math.copysign(2 * near, right - left)
        return float(self.positions[dip + 1] + step)

    def _middle_of_easiest_gap(self) -> float:
        """Where the least curvature would take a parabola through the ends below the best."""
        finite = np.sort(self.rises[self.rises < math.inf])
        # A rejected point counts as the worst, so that the gaps beside it are still searched.
        rises = np.minimum(self.rises, finite[-1])
        depths = np.sqrt(rises + (_UNDERCUT * finite[finite.size // 2] or 1e-300))
        gap = ((depths[:-1] + depths[1:]) / np.diff(self.positions)).argmin()
        return float(0.5 * self.positions[gap] + 0.5 * self.positions[gap + 1])
