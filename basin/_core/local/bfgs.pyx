"""The dense inverse Hessian of BFGS. Equations are from Nocedal and Wright (2006)."""

cimport numpy as cnp

from basin._core.runtime.arrays cimport new_vector
from basin._core.linalg.loops cimport inner, matrix, size_of, vector

cnp.import_array()


def newton_direction(cnp.ndarray inverse_hessian, cnp.ndarray gradient):
    """-H g (6.18)."""
    cdef Py_ssize_t i, n = size_of(gradient)
    cdef cnp.ndarray direction = new_vector(n)
    cdef const double* h = matrix(inverse_hessian, n, n)
    cdef const double* g = vector(gradient, n)
    cdef double* d = vector(direction, n)
    for i in range(n):
        d[i] = -inner(h + i * n, g, n)
    return direction


def update_inverse(
    cnp.ndarray inverse_hessian, cnp.ndarray step, cnp.ndarray change, double growth
):
    """Apply (6.17) in place, having multiplied H by (s·y)/(y·Hy), kept within [1, growth]."""
    cdef Py_ssize_t i, j, n = size_of(step)
    cdef cnp.ndarray scratch = new_vector(n)
    cdef double* h = matrix(inverse_hessian, n, n)
    cdef const double* s = vector(step, n)
    cdef const double* y = vector(change, n)
    cdef double* u = vector(scratch, n)
    for i in range(n):
        u[i] = inner(h + i * n, y, n)
    cdef double curvature = inner(s, y, n), modelled = inner(y, u, n)
    cdef double factor = min(curvature / modelled, growth) if 0 < modelled < curvature else 1
    cdef double weight = 0.5 * (1 + factor * modelled / curvature)
    # Written as H + s uᵀ + u sᵀ, the update leaves H symmetric to the last bit.
    for i in range(n):
        u[i] = (weight * s[i] - factor * u[i]) / curvature
    for i in range(n):
        for j in range(n):
            h[i * n + j] = factor * h[i * n + j] + (s[i] * u[j] + u[i] * s[j])
