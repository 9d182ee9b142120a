from basin._core.linalg.vector cimport Kernels


cdef class Covariance:
    cdef readonly Py_ssize_t n, width
    cdef public double condition
    cdef double[::1] variances
    cdef double[::1] deviations

    cdef void shape(self, const double* z, double* y, Py_ssize_t count) noexcept nogil
    cdef void whiten(self, const double* y, double* z) noexcept nogil
    cdef void orient(self, const double* z, double* out) noexcept nogil
    cdef const double* axis(self, Py_ssize_t index) noexcept nogil
    cdef void decay(self, double factor) noexcept nogil
    cdef void add(self, double weight, const double* y) noexcept nogil
    cdef bint refresh(self) noexcept nogil


cdef class FullCovariance(Covariance):
    cdef double[:, ::1] matrix
    cdef double[:, ::1] factor
    cdef double[:, ::1] steps
    cdef double[::1] weights
    cdef Py_ssize_t waiting
    cdef public double kept

    cdef const Kernels* kernels(self) noexcept nogil
    cdef void shape_columns(
        self, const double* z, double* y, Py_ssize_t count, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil
    cdef Py_ssize_t rows_within(self, Py_ssize_t columns) noexcept nogil
    cdef void flush(self) noexcept nogil
    cdef void flush_rows(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil
    cdef bint factorize(self) noexcept nogil


cdef class EigenCovariance(FullCovariance):
    cdef double[:, ::1] basis
    cdef double[::1] lengths

    cdef bint decompose(self) noexcept nogil
