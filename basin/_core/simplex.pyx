"""The geometry of a simplex whose vertices are rows, sorted from best to worst."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmod, isfinite
from libc.string cimport memcpy, memmove, memset

from basin._core.arrays cimport doubles, new_vector
from basin._core.loops cimport add_multiple, clamp, matrix, size_of, vector

cnp.import_array()


def beyond_centroid(cnp.ndarray vertices, double coefficient):
    """c + coefficient (c - worst), for the centroid c of the others; None if that overflows."""
    cdef const double* rows = doubles(vertices, 2)
    cdef Py_ssize_t i, others = vertices.shape[0] - 1, n = vertices.shape[1]
    if others < 1:
        raise ValueError("a simplex needs two vertices to move")
    cdef cnp.ndarray point = new_vector(n)
    cdef double* out = vector(point, n)
    memset(out, 0, n * sizeof(double))
    for i in range(others):
        add_multiple(out, 1, rows + i * n, n)
    for i in range(n):
        out[i] /= others
        out[i] += coefficient * (out[i] - rows[others * n + i])
        if not isfinite(out[i]):
            return None
    return point


def replace_worst(cnp.ndarray vertices, cnp.ndarray costs, cnp.ndarray point, double cost):
    """Drop the last vertex, and put ``point`` behind all that are no worse. Return its rank."""
    cdef Py_ssize_t count = size_of(costs), last = count - 1, rank = last
    cdef double* values = vector(costs, count)
    cdef double* rows = doubles(vertices, 2)
    cdef Py_ssize_t n = vertices.shape[1]
    cdef const double* new = vector(point, n)
    matrix(vertices, max(count, 1), n)
    while rank > 0 and cost < values[rank - 1]:
        values[rank] = values[rank - 1]
        rank -= 1
    values[rank] = cost
    memmove(rows + (rank + 1) * n, rows + rank * n, (last - rank) * n * sizeof(double))
    memcpy(rows + rank * n, new, n * sizeof(double))
    return rank


def extent(cnp.ndarray vertices, cnp.ndarray units):
    """How far any vertex is from the first along any variable, in that variable's unit."""
    cdef const double* rows = doubles(vertices, 2)
    cdef Py_ssize_t i, j, n = vertices.shape[1]
    cdef const double* unit = vector(units, n) if units is not None else NULL
    cdef double most = 0, along
    for j in range(n):
        along = 0
        for i in range(1, vertices.shape[0]):
            along = max(along, fabs(rows[i * n + j] - rows[j]))
        if along > 0:
            most = max(most, along / unit[j] if unit else along)
    return most


def fold(cnp.ndarray point, box, cnp.ndarray margins):
    """Map all of space smoothly onto the box.

    Farther than its margin from a bound a variable is unchanged. Nearer, it follows a parabola
    that touches the bound one margin outside, and beyond that it is mirrored.
    """
    cdef Py_ssize_t i, n = size_of(point)
    cdef cnp.ndarray result = new_vector(n)
    cdef const double* v = vector(point, n)
    cdef const double* lower = vector(box.lower, n)
    cdef const double* upper = vector(box.upper, n)
    cdef const double* margin = vector(margins, n)
    cdef double* out = vector(result, n)
    for i in range(n):
        out[i] = fold_one(v[i], lower[i], upper[i], margin[i])
    return result


cdef double fold_one(double v, double lower, double upper, double margin) noexcept nogil:
    if margin == 0:
        return clamp(v, lower, upper)
    cdef double start = lower - margin, end = upper + margin, period = 2 * (end - start)
    if not start <= v <= end:
        if period < INFINITY:
            v = start + fmod(fabs(v - start), period)
        if v < start:
            v = start + (start - v)
        elif v > end:
            v = end - (v - end)
    if v < lower + margin:
        v = lower + (v - start) / margin * (v - start) / 4
    elif v > upper - margin:
        v = upper - (end - v) / margin * (end - v) / 4
    return clamp(v if isfinite(v) else 0, lower, upper)
