"""The sizes of constraints' terms, from their values at points near each other.

``framework/problem/tolerance.py`` explains the estimate. It is compiled because every candidate of
a constrained run passes here.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy

from basin._core.linalg.loops cimport fill, matrix, size_of, vector
from basin._core.runtime.arrays cimport doubles, new_matrix

cnp.import_array()


cdef double distance(
    const double* x, const double* other, const double* sizes, Py_ssize_t n
) noexcept nogil:
    """The largest relative change of a variable."""
    cdef Py_ssize_t j
    cdef double change, largest = 0
    for j in range(n):
        change = fabs(x[j] - other[j]) / max(fabs(x[j]), sizes[j], 1e-300)
        largest = max(largest, change) if change == change else INFINITY
    return largest


def learn_terms(
    cnp.ndarray points,
    cnp.ndarray values,
    cnp.ndarray sizes,
    cnp.ndarray anchor,
    cnp.ndarray terms,
    double too_near,
    double near,
):
    """Update ``sizes``, ``anchor`` and ``terms`` in place, from each row and the one before it.

    A pair counts if its distance is between the two limits. The first row has been seen before.
    """
    cdef Py_ssize_t i, j, n = size_of(sizes), m = size_of(terms), last = 0
    cdef const double* x = doubles(points, 2)
    cdef Py_ssize_t count = points.shape[0]
    cdef const double* c = matrix(values, count, m)
    cdef double* size = vector(sizes, n)
    cdef double* centre = vector(anchor, n)
    cdef double* term = vector(terms, m)
    cdef cnp.ndarray scratch = new_matrix(1, count)
    cdef double* apart = doubles(scratch, 2)  # 0 for a pair that does not count
    cdef bint is_anchored = False
    matrix(points, count, n)
    for i in range(1, count):
        for j in range(n):
            size[j] = max(size[j], min(fabs(x[i * n + j]), 1.0))
    for i in range(1, count):
        apart[i] = distance(x + i * n, x + (i - 1) * n, size, n)
        for j in range(m):
            if not isfinite(c[i * m + j] - c[(i - 1) * m + j]):
                apart[i] = 0
        if too_near < apart[i] < near:
            last = i
            is_anchored |= distance(x + i * n, centre, size, n) < 2 * near
        else:
            apart[i] = 0
    if last and not is_anchored:
        memcpy(centre, x + last * n, n * sizeof(double))
        fill(term, 0, m)
    for i in range(1, count):
        if apart[i] and distance(x + i * n, centre, size, n) < 2 * near:
            for j in range(m):
                term[j] = max(term[j], fabs(c[i * m + j] - c[(i - 1) * m + j]) / apart[i])


def tolerances_at(
    cnp.ndarray points,
    cnp.ndarray sizes,
    cnp.ndarray anchor,
    cnp.ndarray errors,
    double near,
    double least,
):
    """A row for each point: ``errors`` if it is within twice ``near``, and at least ``least``."""
    cdef Py_ssize_t i, j, n = size_of(sizes), m = size_of(errors)
    cdef const double* x = doubles(points, 2)
    cdef const double* error = vector(errors, m)
    cdef cnp.ndarray tolerances = new_matrix(points.shape[0], m)
    cdef double* out = doubles(tolerances, 2)
    cdef bint is_near
    matrix(points, points.shape[0], n)
    for i in range(points.shape[0]):
        is_near = distance(x + i * n, vector(anchor, n), vector(sizes, n), n) < 2 * near
        for j in range(m):
            out[i * m + j] = max(error[j], least) if is_near else least
    return tolerances
