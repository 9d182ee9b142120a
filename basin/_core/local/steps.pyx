"""Steps and gradients within bounds. ``box`` has ``lower`` and ``upper`` vectors, or is None.

Unlike NumPy's, these operations overflow without a warning, and cost little on short vectors.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, isfinite

from basin._core.runtime.arrays cimport new_vector
from basin._core.linalg.loops cimport clamp, inner, is_held, size_of, vector

cnp.import_array()


def dot(cnp.ndarray a, cnp.ndarray b):
    """The inner product."""
    cdef Py_ssize_t n = size_of(a)
    return inner(vector(a, n), vector(b, n), n)


def largest(cnp.ndarray a):
    """The largest magnitude, or NaN if any element is not finite."""
    cdef Py_ssize_t i, n = size_of(a)
    cdef const double* data = vector(a, n)
    cdef double most = 0
    for i in range(n):
        if not isfinite(data[i]):
            return NAN
        most = max(most, fabs(data[i]))
    return most


def free_gradient(cnp.ndarray point, cnp.ndarray gradient, box):
    """The gradient with 0 for each variable that a bound holds; itself if there is no box."""
    if box is None:
        return gradient
    cdef Py_ssize_t i, n = size_of(point)
    cdef cnp.ndarray result = new_vector(n)
    cdef const double* x = vector(point, n)
    cdef const double* g = vector(gradient, n)
    cdef const double* lower = vector(box.lower, n)
    cdef const double* upper = vector(box.upper, n)
    cdef double* out = vector(result, n)
    for i in range(n):
        out[i] = 0 if isfinite(g[i]) and is_held(x[i], g[i], lower[i], upper[i]) else g[i]
    return result


cpdef double longest_step(cnp.ndarray point, cnp.ndarray direction, box) except? -1:
    """The multiple of ``direction`` at which the line leaves the box."""
    if box is None:
        return INFINITY
    cdef Py_ssize_t i, n = size_of(point)
    cdef const double* x = vector(point, n)
    cdef const double* d = vector(direction, n)
    cdef const double* lower = vector(box.lower, n)
    cdef const double* upper = vector(box.upper, n)
    cdef double longest = INFINITY
    for i in range(n):
        if d[i] != 0:
            longest = min(longest, ((upper[i] if d[i] > 0 else lower[i]) - x[i]) / d[i])
    return longest


cpdef point_along(cnp.ndarray point, double step, cnp.ndarray direction, box):
    """``point + step * direction`` in the box; None if that is ``point`` or is not finite.

    A variable that reaches its bound lands on it exactly, whatever the rounding.
    """
    cdef Py_ssize_t i, n = size_of(point)
    cdef cnp.ndarray result = new_vector(n)
    cdef const double* x = vector(point, n)
    cdef const double* d = vector(direction, n)
    cdef const double* lower
    cdef const double* upper
    cdef double* out = vector(result, n)
    cdef double bound
    cdef bint moved = False
    for i in range(n):
        out[i] = x[i] + step * d[i]
    if box is not None:
        lower, upper = vector(box.lower, n), vector(box.upper, n)
        for i in range(n):
            bound = upper[i] if d[i] > 0 else lower[i]
            if d[i] != 0 and step >= (bound - x[i]) / d[i]:
                out[i] = bound
            else:
                out[i] = clamp(out[i], lower[i], upper[i])
    for i in range(n):
        if not isfinite(out[i]):
            return None
        moved |= out[i] != x[i]
    return result if moved else None
