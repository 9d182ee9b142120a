"""Small dense linear algebra on upper triangles, for least squares.

A *triangle* is a square, column-major array of ``size = n + 1`` columns: the factor R of a matrix
with n columns, and then the right-hand side that goes with it. Most fits have few parameters, so
these are plain loops, which finish before a call of LAPACK would begin.
"""

from libc.math cimport copysign, fabs, sqrt
from libc.stdlib cimport free, malloc
from scipy.linalg.cython_blas cimport daxpy, ddot
from scipy.linalg.cython_lapack cimport dtpqrt

from basin._core.linalg.blas cimport blas_int
from basin._core.linalg.loops cimport add_multiple, inner as dot

cdef enum:
    # From this many columns on, LAPACK's blocked code is the faster.
    BLOCKED = 64
    # From this length on, BLAS's wider vector instructions repay the call.
    LONG = 48


cdef inline double long_dot(double* a, double* b, blas_int size) noexcept nogil:
    cdef blas_int one = 1
    return ddot(&size, a, &one, b, &one) if size >= LONG else dot(a, b, size)


cdef inline void long_add(
    double* target, double factor, double* source, blas_int size
) noexcept nogil:
    cdef blas_int one = 1
    if size >= LONG:
        daxpy(&size, &factor, source, &one, target, &one)
    else:
        add_multiple(target, factor, source, size)


cdef inline double scaled_norm(
    const double* scale, const double* x, Py_ssize_t size
) noexcept nogil:
    """The 2-norm of ``scale * x``, without overflow or underflow in the squares."""
    cdef double largest = 0, total = 0, term
    cdef Py_ssize_t i
    for i in range(size):
        term = fabs(scale[i] * x[i])
        total += term * term
        largest = max(largest, term)
    if largest == 0 or 1e-140 < largest < 1e140:
        return sqrt(total)
    total = 0
    for i in range(size):
        term = scale[i] * x[i] / largest
        total += term * term
    return largest * sqrt(total)


cdef inline int fold(
    double* triangle, int size, double* block, int rows, bint upper
) except -1 nogil:
    """Make ``triangle`` that of itself stacked on ``block``, by Householder reflections.

    ``block`` is column-major, ``rows`` by ``size``, and is destroyed. If ``upper``, it is zero
    below its diagonal, which saves two thirds of the work.
    """
    cdef Py_ssize_t j, k, height
    cdef double* tail
    cdef double squares, old, new, head, factor, amount
    if size > BLOCKED:
        return fold_blocked(triangle, size, block, rows, upper)
    for j in range(size - 1):
        tail, height = block + j * rows, min(j + 1, rows) if upper else rows
        squares = long_dot(tail, tail, height)
        if squares < 1e-290:
            continue
        old = triangle[j * size + j]
        new = -copysign(sqrt(old * old + squares), old)
        head = old - new
        factor = 1 / (new * head)
        triangle[j * size + j] = new
        for k in range(j + 1, size):
            amount = head * triangle[k * size + j] + long_dot(tail, block + k * rows, height)
            amount *= factor
            triangle[k * size + j] += amount * head
            long_add(block + k * rows, amount, tail, height)
    return 0


cdef inline int fold_blocked(
    double* triangle, blas_int size, double* block, blas_int rows, bint upper
) except -1 nogil:
    cdef blas_int width = 32, trapezoid = rows if upper else 0, info
    cdef double* work = <double*> malloc(2 * width * sizeof(double) * size)
    if work == NULL:
        raise MemoryError
    dtpqrt(
        &rows, &size, &trapezoid, &width, triangle, &size, block, &rows,
        work, &width, work + width * size, &info,
    )
    free(work)
    return 0


cdef inline void solve(const double* triangle, Py_ssize_t size, double* x) noexcept nogil:
    """x ← R⁻¹ x."""
    cdef Py_ssize_t j
    for j in range(size - 2, -1, -1):
        x[j] /= triangle[j * size + j]
        add_multiple(x, -x[j], triangle + j * size, j)


cdef inline void solve_transposed(
    const double* triangle, Py_ssize_t size, double* x
) noexcept nogil:
    """x ← R⁻ᵀ x."""
    cdef Py_ssize_t j
    for j in range(size - 1):
        x[j] = (x[j] - dot(triangle + j * size, x, j)) / triangle[j * size + j]


cdef inline void multiply(const double* triangle, Py_ssize_t size, double* x) noexcept nogil:
    """x ← R x."""
    cdef Py_ssize_t j
    for j in range(size - 1):
        add_multiple(x, x[j], triangle + j * size, j)
        x[j] *= triangle[j * size + j]


cdef inline void multiply_transposed(
    const double* triangle, Py_ssize_t size, double* x
) noexcept nogil:
    """x ← Rᵀ x."""
    cdef Py_ssize_t j
    for j in range(size - 2, -1, -1):
        x[j] = dot(triangle + j * size, x, j + 1)


cdef inline double least_singular_value(
    const double* triangle, Py_ssize_t size, double* x
) noexcept nogil:
    """An estimate from above, by one inverse iteration from signs chosen for growth (LINPACK)."""
    cdef Py_ssize_t j
    cdef double partial, first
    for j in range(size - 1):
        partial = dot(triangle + j * size, x, j)
        x[j] = -(partial + copysign(1, partial)) / triangle[j * size + j]
    first = dot(x, x, size - 1)
    solve(triangle, size, x)
    return sqrt(first / dot(x, x, size - 1))
