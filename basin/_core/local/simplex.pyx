"""The geometry of a simplex whose vertices are rows, sorted from best to worst."""

cimport numpy as cnp
from libc.math cimport fabs, isfinite
from libc.string cimport memcpy, memmove, memset

from basin._core.runtime.arrays cimport doubles, new_vector
from basin._core.linalg.loops cimport add_multiple, matrix, size_of, vector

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


def extent(cnp.ndarray vertices, cnp.ndarray steps, bint relative):
    """How far any vertex is from the first along any variable whose step is not 0.

    If ``relative``, each distance is divided by its variable's step.
    """
    cdef Py_ssize_t i, j, n = size_of(steps), count = len(vertices)
    cdef const double* rows = matrix(vertices, count, n)
    cdef const double* step = vector(steps, n)
    cdef double most = 0, along
    for j in range(n):
        along = 0
        for i in range(1, count):
            along = max(along, fabs(rows[i * n + j] - rows[j]))
        if step[j] > 0:
            most = max(most, along / step[j] if relative else along)
    return most
