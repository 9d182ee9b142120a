"""Points and slopes along a line. ``box`` has ``lower`` and ``upper`` vectors, or is None.

Unlike NumPy's, these operations overflow without a warning, and cost little on short vectors.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, isfinite

from basin._core.arrays cimport new_vector
from basin._core.loops cimport clamp, inner, is_held, vector

cnp.import_array()


def dot(cnp.ndarray a not None, cnp.ndarray b):
    """The inner product."""
    cdef Py_ssize_t n = cnp.PyArray_SIZE(a)
    return inner(vector(a, n), vector(b, n), n)


def largest(cnp.ndarray a not None):
    """The largest magnitude, or NaN if any element is not finite."""
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(a)
    cdef const double* data = vector(a, n)
    cdef double most = 0
    for i in range(n):
        if not isfinite(data[i]):
            return NAN
        most = max(most, fabs(data[i]))
    return most


def free_gradient(cnp.ndarray point not None, cnp.ndarray gradient, box):
    """The gradient with 0 for each variable that a bound holds; itself if there is no box."""
    if box is None:
        return gradient
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(point)
    cdef cnp.ndarray result = new_vector(n)
    cdef const double* x = vector(point, n)
    cdef const double* g = vector(gradient, n)
    cdef const double* lower = vector(box.lower, n)
    cdef const double* upper = vector(box.upper, n)
    cdef double* out = vector(result, n)
    for i in range(n):
        out[i] = 0 if isfinite(g[i]) and is_held(x[i], g[i], lower[i], upper[i]) else g[i]
    return result


def longest_step(cnp.ndarray point not None, cnp.ndarray direction, box):
    """The multiple of ``direction`` at which the line leaves the box."""
    if box is None:
        return INFINITY
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(point)
    cdef const double* x = vector(point, n)
    cdef const double* d = vector(direction, n)
    cdef const double* lower = vector(box.lower, n)
    cdef const double* upper = vector(box.upper, n)
    cdef double longest = INFINITY
    for i in range(n):
        if d[i] != 0:
            longest = min(longest, ((upper[i] if d[i] > 0 else lower[i]) - x[i]) / d[i])
    return longest


def point_along(cnp.ndarray point not None, double step, cnp.ndarray direction, box):
    """``point + step * direction`` in the box; None if that is ``point`` or is not finite.

    A variable that reaches its bound lands on it exactly, whatever the rounding.
    """
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(point)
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


def secant_products(
    cnp.ndarray old_point not None,
    cnp.ndarray new_point,
    cnp.ndarray old_gradient,
    cnp.ndarray new_gradient,
):
    """The step s, the change y of the gradient, s·y, and y·y over the variables that moved."""
    cdef Py_ssize_t i, n = cnp.PyArray_SIZE(old_point)
    cdef cnp.ndarray step = new_vector(n), change = new_vector(n)
    cdef const double* x0 = vector(old_point, n)
    cdef const double* x1 = vector(new_point, n)
    cdef const double* g0 = vector(old_gradient, n)
    cdef const double* g1 = vector(new_gradient, n)
    cdef double* s = vector(step, n)
    cdef double* y = vector(change, n)
    cdef double squares = 0
    for i in range(n):
        s[i] = x1[i] - x0[i]
        y[i] = g1[i] - g0[i]
        if s[i] != 0:
            squares += y[i] * y[i]
    return step, change, inner(s, y, n), squares
