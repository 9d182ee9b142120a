"""A sampler's recent values, in bounded memory, and the stop tests that look at them.

The tests are those of Hansen, *The CMA Evolution Strategy: A Tutorial* (2016), appendix B.3. They
run after every generation, so they are compiled. ``sampling/stopping.py`` puts them into words.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, fabs, isnan

from basin._core.linalg.ranking cimport rank
from basin._core.runtime.arrays cimport doubles

cnp.import_array()

cdef enum:
    ENTRIES = 1000  # when the long record is this full, every other entry is dropped
    REVIEW_EVERY = 20
    PATIENCE = 20  # generations in a row that are flat from the start, or wholly rejected
    NOISE = 1000  # values that have levelled out may vary by this many times the tolerance
    SIGNAL = 20  # or at a noise that is this many times less than their first variation

_NUMBERS = (
    "patience", "generations", "thinnings", "flat_for", "level", "gap", "scale",
    "last_variation", "scale_is_final", "stagnant", "rejected_for", "spread", "least",
    "precision",
)


@cython.auto_pickle(False)
cdef class CostHistory:
    """The best values of the last ``window`` generations, and a thinned record of the whole run.

    ``level`` is the last generation's median, and ``gap`` that less its best. ``scale`` is how
    much the values varied at first, or 0 if they have not yet. ``flat_for`` counts the
    generations in a row whose values were all equal, and ``rejected_for`` those with no value.
    ``stagnant`` is the tutorial's test: no progress in the last fifth of the run, or in
    ``patience`` generations if that is more. ``spread`` is how wide the search is, as a share of
    its first width. ``precision`` is that of single precision while all values have fitted it.

    ``least`` is the run's best value, which its owner sets: ``-inf`` if that did not repeat. The
    last generation is ``noteworthy`` if it was better, or so far above that the run may have
    settled there. It ``is_still`` if its values vary so little that the run may be ending.
    """

    def __init__(self, size_t window, size_t patience):
        self.window, self.patience = max(window, <size_t> 2), patience
        self.level = self.gap = self.least = INFINITY
        self.precision = FLT_EPSILON
        self.recent, self.long_run = np.zeros(self.window), np.zeros((2, ENTRIES))
        self.spread, self.ranks = 1, np.empty((2, 0), np.intp)

    def save(self):
        """All that changes, as numbers and views of arrays."""
        arrays = {"recent": np.asarray(self.recent), "long_run": np.asarray(self.long_run)}
        return arrays | {name: getattr(self, name) for name in _NUMBERS}

    def add_generation(self, cnp.ndarray values, double spread):
        """Take note of a generation's values. Say whether they differ, and so can be ranked."""
        cdef const double* data = doubles(values, 1)
        cdef Py_ssize_t count = values.shape[0]
        if not count:
            raise ValueError("a generation needs at least one value")
        if self.ranks.shape[1] < count:
            self.ranks = np.empty((2, count), np.intp)
        rank(data, count, &self.ranks[0, 0], &self.ranks[1, 0])
        cdef double best = nan_to_inf(data[self.ranks[0, 0]])
        cdef double worst = nan_to_inf(data[self.ranks[0, count - 1]])
        if best == INFINITY:
            self.rejected_for += 1
            self.noteworthy = True
        else:
            self.note(best, nan_to_inf(data[self.ranks[0, count // 2]]), worst, spread, best)
        return best < worst

    def add(self, double best, double median, double worst, double spread, double progress):
        """The same from a summary. ``progress`` is a figure that falls while the run gains."""
        self.note(best, median, worst, spread, progress)

    def converged(self, double tol_x, double tol_fun):
        """``"steps"`` or ``"values"`` if those are within their tolerance, and otherwise None.

        It is ``"noise"`` if the steps have shrunk but the values still vary as they did at first.
        """
        if self.spread < tol_x:
            return "noise" if self.is_only_noise() else "steps"
        # The gap is part of the range, and much quicker to compare.
        if not self.gap <= NOISE * tol_fun * self.scale + 4 * self.precision * fabs(self.level):
            return None
        if tol_fun and self.scale and self.recent_range() <= self.threshold(tol_fun) < INFINITY:
            return "values"
        return None

    cpdef double threshold(self, double tol_fun):
        """The range of values that counts as converged.

        It shrinks with an objective whose values varied by less than 1 at first. Values that
        differ only by rounding, or have levelled out at a tiny noise of their own, also count.
        """
        cdef double size = fabs(self.level)
        cdef double usual = max(tol_fun * min(1.0, self.scale), 4 * DBL_EPSILON * size)
        cdef double noise_floor = NOISE * tol_fun * min(size, self.scale)
        noise_floor = max(noise_floor, 4 * self.precision * size)
        if usual < self.recent_range() <= noise_floor and self.has_levelled():
            return noise_floor
        return usual

    def stalled(self):
        """``"rejected"``, ``"flat"`` or ``"stagnant"`` if the values are so, and otherwise None."""
        if self.rejected_for >= PATIENCE:
            return "rejected"
        if self.flat_for >= (self.window + 1 if self.scale else <size_t> PATIENCE):
            return "flat"
        return "stagnant" if self.stagnant else None

    def is_at_noise_floor(self):
        """Whether the values have ceased to fall, and vary far less than they did at first."""
        return (
            self.least > -INFINITY
            and self.recent_range() <= self.scale / SIGNAL
            and (self.stagnant or self.has_not_gained_in(4))
        )

    def forget(self):
        """Begin the record anew, for a run that goes on from another place."""
        self.generations = self.thinnings = self.flat_for = self.rejected_for = 0
        self.level = self.gap = INFINITY
        self.stagnant = False

    def has_settled_above(self, double cost, double share, size_t generations):
        """Whether the last ``generations`` vary by less than ``share`` of their excess over it."""
        cdef double threshold = share * (self.level - cost)
        return self.gap < threshold and self.recent_range(generations) < threshold

    def has_not_gained_in(self, size_t windows):
        """Whether the best values of the last window are no lower than those ``windows`` back."""
        cdef size_t shift = self.thinnings % 64
        cdef size_t entries = min(self.generations >> shift, <size_t> ENTRIES)
        cdef size_t span = windows * self.window >> shift
        cdef size_t part = max(self.window >> shift, <size_t> 1)
        return part <= span <= entries and (
            median_of(&self.long_run[0, entries - part], part)
            >= median_of(&self.long_run[0, entries - span], part)
        )

    cpdef double recent_range(self, size_t generations=0):
        """The range of the recent best values and of the last generation's better half."""
        generations = min(generations or self.window, self.window)
        if self.generations < generations:
            return INFINITY
        cdef double most = -INFINITY
        cdef size_t age
        for age in range(generations):
            most = max(most, self.recent[(self.generations - 1 - age) % self.window])
        return max(most - self.least_recent(0, generations), self.gap)

    cpdef bint has_levelled(self):
        """Whether the later half of the recent generations did no better than the earlier."""
        cdef size_t half = self.window // 2
        return self.least_recent(0, half) >= self.least_recent(half, self.window - half)

    cdef bint is_only_noise(self):
        return self.spread < 1e-6 and self.scale / SIGNAL < self.recent_range() < INFINITY

    cdef void note(
        self, double best, double median, double worst, double spread, double progress
    ) noexcept nogil:
        self.level, self.gap, self.spread, self.rejected_for = median, median - best, spread, 0
        self.flat_for = self.flat_for + 1 if best == worst else 0
        self.recent[self.generations % self.window] = best
        self.generations += 1
        self.noteworthy = best < self.least or median - self.least > 3 * self.gap
        if <float> best != best or <float> median != median:
            self.precision = DBL_EPSILON
        if not self.scale_is_final:
            self.find_scale(self.gap or worst - best, spread)
        cdef size_t stride = <size_t> 1 << (self.thinnings % 64)
        cdef size_t entries = min(self.generations // stride, <size_t> ENTRIES)
        if entries and self.generations % stride == 0:
            self.long_run[0, entries - 1], self.long_run[1, entries - 1] = progress, median
            if entries % REVIEW_EVERY == 0:
                self.review(entries)
        self.is_still = self.stagnant or self.gap <= 1e-6 * fabs(median) + 1e-9 * self.scale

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


cdef inline double nan_to_inf(double value) noexcept nogil:
    return INFINITY if isnan(value) else value


cdef double median_of(const double* values, size_t count) noexcept nogil:
    cdef Py_ssize_t[ENTRIES] order
    cdef Py_ssize_t[ENTRIES] spare
    rank(values, count, order, spare)
    return values[order[count // 2]]
