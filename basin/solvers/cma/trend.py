"""What the stop tests need to remember of a run's values, in bounded memory."""

import math

from basin.framework.record import Record

_MOST_ENTRIES = 1000


class Trend(Record):
    """The recent best values, and a thinned record of the whole run.

    Attributes:
        window: How many generations count as recent.
        patience: How many generations without progress count as stagnation, at least.
        level: The median value of the last generation.
        gap: That median less the generation's best.
        scale: How much the values varied at first, or 0 if they have not yet.
        flat_for: For how many generations in a row all values have been equal.
        stagnant: Whether a long stretch of generations has brought no progress.
    """

    def __init__(self, n: int, popsize: int) -> None:
        self.window = 10 + math.ceil(30 * n / popsize)
        self.patience = self.window + 110
        self.recent: list[float] = []
        self.level = self.gap = math.inf
        self.scale = 0.0
        self.scale_is_final = False
        self.flat_for = 0
        self.generations = 0
        self.stride = 1
        self.long_run: tuple[list[float], list[float]] = ([], [])
        self.stagnant = False

    def add(self, best: float, middle: float, worst: float, spread: float, progress: float) -> None:
        """Take note of a generation. ``progress`` is a figure that falls while the run gains."""
        self.level, self.gap = middle, middle - best
        self.flat_for = self.flat_for + 1 if best == worst else 0
        self.recent.append(best)
        if not self.scale_is_final:
            self._find_scale(self.gap or worst - best, spread)
        self.generations += 1
        if self.generations % self.stride == 0:
            self.long_run[0].append(progress)
            self.long_run[1].append(middle)
        if self.generations % (20 * self.stride) == 0:
            self._review()

    def recent_range(self) -> float:
        """The range of the recent best values and of the last generation's better half."""
        if len(self.recent) < self.window:
            return math.inf
        values = self.recent[-self.window :]
        return max(max(values) - min(values), self.gap)

    def has_levelled(self) -> bool:
        """Whether the later half of the recent generations did no better than the earlier."""
        half = self.window // 2
        return min(self.recent[-half:]) >= min(self.recent[-self.window : -half])

    def _find_scale(self, variation: float, spread: float) -> None:
        if not 0 < variation < math.inf:
            return
        self.scale = self.scale or variation
        if spread < 0.01:
            # The first values may have come from a wall around a shallow valley, so look again
            # now that the steps are a hundred times shorter.
            self.scale = min(self.scale, 1e4 * variation)
            self.scale_is_final = True

    def _review(self) -> None:
        """The tutorial's stagnation test, on the last fifth of the run or more."""
        del self.recent[: -self.window]
        entries = len(self.long_run[0])
        stretch = max(self.patience // self.stride, entries // 5)
        part = int(0.3 * stretch)
        self.stagnant = entries >= stretch and all(
            _median(series[-part:]) >= _median(series[-stretch:][:part]) for series in self.long_run
        )
        if entries >= _MOST_ENTRIES:
            self.stride *= 2
            for series in self.long_run:
                del series[::2]


def _median(values: list[float]) -> float:
    return sorted(values)[len(values) // 2]
