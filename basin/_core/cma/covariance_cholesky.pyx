"""A full covariance with a triangular factor (Krause, Arbonès and Igel 2016)."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from basin._core.cma.covariance cimport FullCovariance
from basin._core.linalg.loops cimport add_multiple, fill, rescale
from basin._core.linalg.vector cimport PADDING, Product
from basin._core.runtime.threads cimport advance, in_parallel, wait_for

cdef enum:
    BLOCK = 24  # rows of the factor that are eliminated together
    PANEL = 96  # columns that one thread takes down to the diagonal: whole blocks and whole tiles


@cython.final
@cython.auto_pickle(False)
cdef class CholeskyCovariance(FullCovariance):
    """``factor`` is the upper triangle R with RᵀR = C, so that A = Rᵀ.

    Cholesky's method is indifferent to the units of the variables, so ``condition`` is that of
    the correlation matrix, estimated from below by the pivots.
    """

    # During a factorisation: how many pivots are known, or more than n once one has failed.
    cdef int64_t pivots
    cdef double[::1] row_scales
    # A history asks for the axes after every generation, and they change only with the factor.
    cdef object axes
    cdef bint axes_are_known

    def __init__(self, Py_ssize_t n):
        FullCovariance.__init__(self, n)
        self.row_scales = np.empty(n)

    def axis_lengths(self):
        if not self.axes_are_known:
            self.axes = np.linalg.svd(self.factor.base[:, : self.n], compute_uv=False)[::-1]
            self.axes_are_known = True
        return self.axes.copy()

    cdef Py_ssize_t rows_within(self, Py_ssize_t columns) noexcept nogil:
        return min(columns, self.n)

    cdef void whiten(self, const double* y, double* z) noexcept nogil:
        cdef Py_ssize_t n = self.n, i
        memcpy(z, y, n * sizeof(double))
        for i in range(n):
            z[i] /= self.factor[i, i]
            add_multiple(z + i + 1, -z[i], &self.factor[i, i] + 1, n - i - 1)

    cdef bint factorize(self) noexcept nogil:
        cdef Py_ssize_t n = self.n
        cdef double products = n / 6.0 * n * n
        self.condition, self.pivots, self.axes_are_known = 1, 0, False
        in_parallel(factorize_panel, <void*> self, max((n + PANEL // 2) // PANEL, 1), products)
        return self.pivots == n

    cdef void factorize_columns(self, Py_ssize_t left) noexcept nogil:
        """One panel, by blocks of rows. A block needs its pivots from the panel that has them."""
        cdef Py_ssize_t first = 0, last, start, i
        # The last panel takes any remainder that is less than half of one.
        cdef Py_ssize_t end = left + PANEL if self.n - left >= PANEL + PANEL // 2 else self.n
        cdef Py_ssize_t right = end if end < self.n else self.width
        while first < end:
            last, start = min(first + BLOCK, end), max(first, left)
            if first < left and wait_for(&self.pivots, last) > self.n:
                return
            for i in range(first, last):
                memcpy(
                    &self.factor[i, start], &self.matrix[i, start], (end - start) * sizeof(double)
                )
                fill(&self.factor[i, 0] + end, 0, right - end)
            self.eliminate(first, last - first, 0, start, right)
            for i in range(first, last):
                start = max(i, left)
                self.eliminate(i, 1, first, start - start % PADDING, right)
                if i >= left and not self.take_pivot(i, first):
                    advance(&self.pivots, self.n + 1)
                    return
                rescale(&self.factor[i, start], self.row_scales[i], end - start)
            if first >= left:
                advance(&self.pivots, last - first)
            first = last

    cdef inline bint take_pivot(self, Py_ssize_t i, Py_ssize_t first) noexcept nogil:
        cdef double pivot = self.factor[i, i]
        if not 0 < pivot < INFINITY:
            return False
        self.condition = max(self.condition, self.matrix[i, i] / pivot)
        self.row_scales[i] = 1 / sqrt(pivot)
        fill(&self.factor[i, first], 0, i - first)
        return True

    cdef inline void eliminate(
        self, Py_ssize_t row, Py_ssize_t rows, Py_ssize_t since, Py_ssize_t left, Py_ssize_t right
    ) noexcept nogil:
        """Subtract the finished rows from ``since`` on from the next ``rows``, in some columns."""
        cdef Product product = Product(
            rows=rows, columns=right - left, depth=row - since,
            a=&self.factor[since, row], a_row_stride=1, a_depth_stride=self.width,
            b=&self.factor[since, left], c=&self.factor[row, left], stride=self.width,
            keep=1, gain=-1,
        )
        if row > since:
            self.kernels().multiply(&product)


cdef void factorize_panel(void* covariance, Py_ssize_t index) noexcept nogil:
    (<CholeskyCovariance> covariance).factorize_columns(index * PANEL)
