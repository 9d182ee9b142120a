"""The cyclic Jacobi eigendecomposition (Golub and Van Loan, *Matrix Computations*, §8.5).

It is plain loops without fused arithmetic, so every CPU gives the same bits. An element counts
as zero beside its own two diagonal elements, not beside the norm, which keeps the small
eigenvalues of a badly scaled positive definite matrix accurate (Demmel and Veselić 1992).
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, isfinite, sqrt

cdef enum:
    MOST_SWEEPS = 60


def eigh(const double[:, :] matrix):
    """The eigenvalues of a symmetric matrix, in no order, and its eigenvectors as rows."""
    cdef Py_ssize_t n = matrix.shape[0], i, j
    if matrix.shape[1] != n:
        raise ValueError("the matrix must be square")
    work, basis, values = np.empty((n, n)), np.zeros((n, n)), np.empty(n)
    cdef double[:, ::1] a = work, vectors = basis
    cdef double[::1] diagonal = values
    cdef bint converged
    with nogil:
        for i in range(n):
            vectors[i, i] = 1
            for j in range(n):
                a[i, j] = matrix[i, j]
        converged = diagonalize(a, vectors)
        for i in range(n):
            diagonal[i] = a[i, i]
    if not converged:
        raise np.linalg.LinAlgError("Jacobi's method did not converge: is the matrix finite?")
    return values, basis


cdef bint diagonalize(double[:, ::1] a, double[:, ::1] vectors) noexcept nogil:
    """Rotate the symmetric ``a`` until it is diagonal, and the rows of ``vectors`` with it."""
    cdef Py_ssize_t n = a.shape[0], p, q, rotations
    for _ in range(MOST_SWEEPS):
        rotations = 0
        for p in range(n):
            if not isfinite(a[p, p]):
                return False
            for q in range(p + 1, n):
                if not fabs(a[p, q]) <= DBL_EPSILON * sqrt(fabs(a[p, p])) * sqrt(fabs(a[q, q])):
                    annihilate(a, vectors, p, q)
                    rotations += 1
        if rotations == 0:
            return True
    return False


cdef inline void annihilate(
    double[:, ::1] a, double[:, ::1] vectors, Py_ssize_t p, Py_ssize_t q
) noexcept nogil:
    """Make a[p, q] zero by the smaller of the two rotations that do."""
    cdef Py_ssize_t n = a.shape[0], k
    cdef double first = a[p, p], second = a[q, q], off = a[p, q]
    cdef double tau = (second - first) / (2 * off)
    cdef double tangent = copysign(1, tau) / (fabs(tau) + sqrt(1 + tau * tau))
    cdef double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine
    rotate(&a[p, 0], &a[q, 0], cosine, sine, n)
    rotate(&vectors[p, 0], &vectors[q, 0], cosine, sine, n)
    a[p, p], a[q, q] = first - tangent * off, second + tangent * off
    a[p, q] = a[q, p] = 0
    for k in range(n):
        a[k, p], a[k, q] = a[p, k], a[q, k]


cdef inline void rotate(
    double* x, double* y, double cosine, double sine, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        x[k], y[k] = cosine * x[k] - sine * y[k], sine * x[k] + cosine * y[k]
