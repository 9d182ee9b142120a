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
        is_whole: Whether positions are whole numbers.
    """

    def __init__(
        self, start: float, radius: float, lower: float, upper: float, is_whole: bool = False
    ) -> None:
        self.is_whole = is_whole
        self.positions, self.rises = np.array([start]), np.zeros(1)
        self.best = start
        radius = math.ceil(radius) if is_whole else radius
        self.ends = [max(start - radius, lower), min(start + radius, upper)]
        if upper - lower <= 2.001 * radius:  # wherever it starts, it looks as widely
            self.ends = [lower, upper]
        self.lower, self.upper = max(lower, start - 1e6 * radius), min(upper, start + 1e6 * radius)

    def propose(self, resolution: float, count: int = 1) -> list[float]:
        """Up to ``count`` new positions. Gains below ``resolution`` are not sought."""
        first, last = self.positions.item(0), self.positions.item(-1)
        if ends := [end for end in self.ends if not first <= end <= last]:
            between = np.linspace(self.ends[0], self.ends[1], max(count + 2 - len(ends), 2))[
                1:-1
            ].tolist()
            return self._new(ends + between, count)
        if self.positions.size == 1:
            return []
        wanted = [] if (beyond := self._beyond_an_end()) is None else [beyond]
        if count > 1 or self.positions.size % _HALVING_PERIOD:
            wanted += self._vertices(resolution, (count + 1) // 2)
        if len(new := self._new(wanted, count)) == count:
            return new
        return self._new(new + self._middles_of_easiest_gaps(count), count)

    def _new(self, wanted: list[float], count: int) -> list[float]:
        wanted = [float(round(each)) for each in wanted] if self.is_whole else wanted
        return [each for each in dict.fromkeys(wanted) if each not in self.positions][:count]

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

    def _vertices(self, resolution: float, count: int) -> list[float]:
        """Of the parabolas through each dip and its neighbours, the lowest ones' vertices."""
        gaps = np.diff(self.positions)
        slopes = np.diff(self.rises) / gaps
        bends = np.diff(slopes) / (gaps[:-1] + gaps[1:])
        central_slopes = slopes[:-1] + bends * gaps[:-1]
        steps = -0.5 * central_slopes / bends
        lows = self.rises[1:-1] + 0.5 * central_slopes * steps
        promising = np.flatnonzero((slopes[:-1] <= 0) & (slopes[1:] >= 0) & (lows < -resolution))
        vertices = []
        for dip in promising[lows[promising].argsort(kind="stable")[:count]].tolist():
            step, left, right = steps[dip], gaps[dip], gaps[dip + 1]
            near = min(left, right)
            if max(left, right) > _LOPSIDED * near and abs(step) < near:
                # With one neighbour far away the vertices would creep, so bring that side in.
                step = math.copysign(2 * near, right - left)
            vertices.append(float(self.positions[dip + 1] + step))
        return vertices

    def _middles_of_easiest_gaps(self, count: int) -> list[float]:
        """Where the least curvature would take a parabola through the ends below the best."""
        finite = np.sort(self.rises[self.rises < math.inf])
        # A rejected point counts as the worst, so that the gaps beside it are still searched.
        rises = np.minimum(self.rises, finite[-1])
        depths = np.sqrt(rises + (_UNDERCUT * finite[finite.size // 2] or 1e-300))
        widths = np.diff(self.positions)
        gaps = ((depths[:-1] + depths[1:]) / widths).argsort(kind="stable")
        gaps = gaps[widths[gaps] > self.is_whole][:count]
        return (0.5 * self.positions[gaps] + 0.5 * self.positions[gaps + 1]).tolist()
