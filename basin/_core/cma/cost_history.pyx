"""What the stop tests of CMA-ES need to remember of a run's values, in bounded memory."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from basin._core.linalg.ranking cimport rank

cdef enum:
    ENTRIES = 1000  # when the long record is this full, every other entry is dropped
    REVIEW_EVERY = 20

_NUMBERS = (
    "patience", "generations", "thinnings", "flat_for", "level", "gap", "scale",
    "last_variation", "scale_is_final", "stagnant",
)


@cython.auto_pickle(False)
cdef class CostHistory:
    """The best values of the last ``window`` generations, and a thinned record of the whole run.

    ``level`` is the last generation's median, and ``gap`` that less its best. ``scale`` is how
    much the values varied at first, or 0 if they have not yet. ``flat_for`` counts the
    generations in a row whose values were all equal. ``stagnant`` is the tutorial's test: no
    progress in the last fifth of the run, or in ``patience`` generations if that is more.
    """

    def __init__(self, size_t window, size_t patience):
        self.window, self.patience = max(window, <size_t> 2), patience
        self.level = self.gap = INFINITY
        self.recent, self.long_run = np.zeros(self.window), np.zeros((2, ENTRIES))

    def save(self):
        """All that changes, as numbers and views of arrays."""
        arrays = {"recent": np.asarray(self.recent), "long_run": np.asarray(self.long_run)}
        return arrays | {name: getattr(self, name) for name in _NUMBERS}

    def add(self, double best, double median, double worst, double spread, double progress):
        """Take note of a generation. ``progress`` is a figure that falls while the run gains."""
        self.note(best, median, worst, spread, progress)

    def recent_range(self):
        """The range of the recent best values and of the last generation's better half."""
        if self.generations < self.window:
            return INFINITY
        cdef double most = -INFINITY
        cdef size_t i
        for i in range(self.window):
            most = max(most, self.recent[i])
        return max(most - self.least_recent(0, self.window), self.gap)

    def has_levelled(self):
        """Whether the later half of the recent generations did no better than the earlier."""
        cdef size_t half = self.window // 2
        return self.least_recent(0, half) >= self.least_recent(half, self.window - half)

    cdef void note(
        self, double best, double median, double worst, double spread, double progress
    ) noexcept nogil:
        self.level, self.gap = median, median - best
        self.flat_for = self.flat_for + 1 if best == worst else 0
        self.recent[self.generations % self.window] = best
        self.generations += 1
        if not self.scale_is_final:
            self.find_scale(self.gap or worst - best, spread)
        cdef size_t stride = <size_t> 1 << (self.thinnings % 64)
        cdef size_t entries = min(self.generations // stride, <size_t> ENTRIES)
        if entries and self.generations % stride == 0:
            self.long_run[0, entries - 1], self.long_run[1, entries - 1] = progress, median
            if entries % REVIEW_EVERY == 0:
                self.review(entries)

    cdef void find_scale(self, double variation, double spread) noexcept nogil:
        if not 0 < variation < INFINITY:
            return
        # The first values may come from a wall around a shallow valley. So look again after a
        # sudden fall, and once the steps are a hundred times shorter.
        if not self.scale or variation < 1e-8 * self.last_variation:
            self.scale = variation
        self.last_variation = variation
        if spread < 0.01:
            self.scale, self.scale_is_final = min(self.scale, 1e4 * variation), True

    cdef void review(self, size_t entries) noexcept nogil:
        cdef size_t stretch = max(self.patience >> (self.thinnings % 64), entries // 5)
        cdef size_t part = max(3 * stretch // 10, <size_t> 1), series, i
        self.stagnant = stretch <= entries
        for series in range(<size_t> 2):
            self.stagnant = self.stagnant and (
                median_of(&self.long_run[series, entries - part], part)
                >= median_of(&self.long_run[series, entries - stretch], part)
            )
            if entries == ENTRIES:
                for i in range(<size_t> ENTRIES // 2):
                    self.long_run[series, i] = self.long_run[series, 2 * i + 1]
        self.thinnings += entries == ENTRIES

    cdef double least_recent(self, size_t newest, size_t count) noexcept nogil:
        """The least of ``count`` best values, from the one ``newest`` generations ago backward."""
        cdef double least = INFINITY
        cdef size_t age, last = self.generations + self.window - 1
        for age in range(newest, newest + count):
            least = min(least, self.recent[(last - age) % self.window])
        return least


cdef double median_of(const double* values, size_t count) noexcept nogil:
    cdef Py_ssize_t[ENTRIES] order
    cdef Py_ssize_t[ENTRIES] spare
    rank(values, count, order, spare)
    return values[order[count // 2]]
