"""A full covariance that LAPACK decomposes. Only this kind needs ``scipy.linalg`` loaded."""

import numpy as np

cimport cython
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dsyevd

from basin._core.cma.covariance cimport EigenCovariance
from basin._core.linalg.blas cimport blas_int


@cython.auto_pickle(False)
cdef class LapackCovariance(EigenCovariance):
    """Uses ``dsyevd``, the divide-and-conquer driver."""

    cdef double[::1] work
    cdef blas_int[::1] integer_work

    def __init__(self, Py_ssize_t n):
        if n > 32_000 and sizeof(blas_int) == 4:
            raise ValueError(f"LAPACK's 32-bit workspace cannot hold {n} variables")
        EigenCovariance.__init__(self, n)
        self.work = np.empty(1 + 70 * n + 2 * n * n)
        self.integer_work = np.empty(3 + 5 * n, f"i{sizeof(blas_int)}")

    cdef bint decompose(self) noexcept nogil:
        cdef blas_int n = self.n, stride = self.width, info
        cdef blas_int size = self.work.shape[0], integer_size = self.integer_work.shape[0]
        memcpy(&self.basis[0, 0], &self.matrix[0, 0], self.n * self.width * sizeof(double))
        # Fortran's columns are our rows.
        dsyevd(
            b"V", b"L", &n, &self.basis[0, 0], &stride, &self.lengths[0],
            &self.work[0], &size, &self.integer_work[0], &integer_size, &info,
        )
        return info == 0
