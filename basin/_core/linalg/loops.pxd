"""Loops over vectors that the kernels share."""

cimport numpy as cnp

from basin._core.runtime.arrays cimport doubles


cdef inline double* vector(cnp.ndarray array, Py_ssize_t size) except NULL:
    """The data of a float64 vector, which must have this size."""
    cdef double* data = doubles(array, 1)
    if array.shape[0] != size:
        raise ValueError(f"expected a vector of {size} numbers, not {array.shape[0]}")
    return data


cdef inline Py_ssize_t size_of(cnp.ndarray array) except -1:
    """The length of a float64 vector."""
    doubles(array, 1)
    return array.shape[0]


cdef inline double* matrix(cnp.ndarray array, Py_ssize_t rows, Py_ssize_t columns) except NULL:
    """The data of a float64 matrix, which must have this shape."""
    cdef double* data = doubles(array, 2)
    if array.shape[0] != rows or array.shape[1] != columns:
        raise ValueError(f"expected a matrix of shape ({rows}, {columns})")
    return data


cdef inline double inner(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Four sums in a fixed order: as quick as memory allows, and the same on every CPU.
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Py_ssize_t i, whole = n - n % 4
    for i in range(0, whole, 4):
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(whole, n):
        first += a[i] * b[i]
    return (first + third) + (second + fourth)


cdef inline void add_multiple(
    double* target, double factor, const double* source, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] += factor * source[i]


cdef inline void rescale(double* target, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] *= factor


cdef inline void fill(double* target, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = value


cdef inline double clamp(double value, double lower, double upper) noexcept nogil:
    return lower if value < lower else upper if value > upper else value


cdef inline bint is_held(double x, double gradient, double lower, double upper) noexcept nogil:
    """Whether a bound keeps this variable from moving downhill."""
    return (x <= lower and gradient >= 0) or (x >= upper and gradient <= 0)
