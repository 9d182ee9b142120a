"""A full covariance with a triangular factor (Krause, Arbonès and Igel 2016)."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from basin._core.cma.covariance cimport FullCovariance
from basin._core.linalg.loops cimport add_multiple, fill, rescale
from basin._core.linalg.vector cimport PADDING, Product

cdef enum:
    STRIP = 32  # columns of a sample that are summed to the same depth
    BLOCK = 24  # rows of the factor that are eliminated together


@cython.auto_pickle(False)
cdef class CholeskyCovariance(FullCovariance):
    """``factor`` is the upper triangle R with RᵀR = C, so that A = Rᵀ.

    Cholesky's method is indifferent to the units of the variables, so ``condition`` is that of
    the correlation matrix, estimated from below by the pivots.
    """

    def axis_lengths(self):
        return np.linalg.svd(self.save()["factor"], compute_uv=False)[::-1].copy()

    cdef void shape(self, const double* z, double* y, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t first = 0
        cdef Product product
        while first < self.n:
            product = Product(
                rows=count, columns=min(STRIP, self.width - first),
                depth=min(first + STRIP, self.n), a=z, a_row_stride=self.n, a_depth_stride=1,
                b=&self.factor[0, first], c=y + first, stride=self.width, keep=0, gain=1,
            )
            self.kernels().multiply(&product)
            first += STRIP

    cdef void whiten(self, const double* y, double* z) noexcept nogil:
        cdef Py_ssize_t n = self.n, i
        memcpy(z, y, n * sizeof(double))
        for i in range(n):
            z[i] /= self.factor[i, i]
            add_multiple(z + i + 1, -z[i], &self.factor[i, i] + 1, n - i - 1)

    cdef bint factorize(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, first = 0, last, i
        cdef double pivot
        self.condition = 1
        while first < n:
            last = min(first + BLOCK, n)
            for i in range(first, last):
                memcpy(&self.factor[i, first], &self.matrix[i, first], (n - first) * sizeof(double))
                fill(&self.factor[i, 0] + n, 0, self.width - n)
            self.eliminate(first, last - first, 0, first)
            for i in range(first, last):
                self.eliminate(i, 1, first, i - i % PADDING)
                pivot = self.factor[i, i]
                if not 0 < pivot < INFINITY:
                    return False
                self.condition = max(self.condition, self.matrix[i, i] / pivot)
                fill(&self.factor[i, first], 0, i - first)
                rescale(&self.factor[i, i], 1 / sqrt(pivot), n - i)
            first = last
        return True

    cdef void eliminate(
        self, Py_ssize_t row, Py_ssize_t rows, Py_ssize_t since, Py_ssize_t column
    ) noexcept nogil:
        """Subtract the finished rows from ``since`` on from the next ``rows``."""
        cdef Product product = Product(
            rows=rows, columns=self.width - column, depth=row - since,
            a=&self.factor[since, row], a_row_stride=1, a_depth_stride=self.width,
            b=&self.factor[since, column], c=&self.factor[row, column], stride=self.width,
            keep=1, gain=-1,
        )
        if row > since:
            self.kernels().multiply(&product)
