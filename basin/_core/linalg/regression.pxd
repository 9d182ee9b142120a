"""Linear least squares by the normal equations, on rows that are padded to a ``width``.

BLAS is not used, since its threads would change the bits and spin during the evaluations.
"""

from libc.math cimport INFINITY, sqrt

from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale
from basin._core.linalg.vector cimport PADDING, Kernels, Product


cdef struct Equations:
    const Kernels* kernels
    Py_ssize_t count, size, width
    const double* design  # X, of count rows and size columns, the first of them the constant term
    double* factor  # R, with RᵀR = XᵀX


cdef inline bint prepare(Equations* e, double ridge) noexcept nogil:
    """Factorise XᵀX, with its diagonal raised by the share ``ridge``, or tell that it failed."""
    cdef Py_ssize_t first = 0, i
    cdef Product product
    while first < e.size:
        product = Product(
            rows=min(PADDING, e.size - first), columns=e.width - first, depth=e.count,
            a=e.design + first, a_row_stride=1, a_depth_stride=e.width, b=e.design + first,
            c=e.factor + first * e.width + first, stride=e.width, keep=0, gain=1,
        )
        e.kernels.multiply(&product)
        first += PADDING
    for i in range(e.size):
        e.factor[i * e.width + i] *= 1 + ridge
    return factorize(e.kernels, e.factor, e.size, e.width)


cdef inline Py_ssize_t best_fitted(
    const Equations* e, const double* targets, Py_ssize_t columns, double margin, double* scratch
) noexcept nogil:
    """The column t of ``targets`` of which a fit leaves the least share of the variance.

    The rows of ``targets`` and the ``size`` rows of ``scratch`` are PADDING wide. The elements
    of R⁻ᵀXᵀt are the parts of t that each term explains in turn, so no fit has to be completed.
    A later column wins only if it leaves less than ``margin`` times what the first does.
    """
    cdef Py_ssize_t best = 0, i, j
    cdef double variance, left, least = INFINITY
    cdef Product product = Product(
        rows=e.size, columns=PADDING, depth=e.count, a=e.design, a_row_stride=1,
        a_depth_stride=e.width, b=targets, c=scratch, stride=PADDING, keep=0, gain=1,
    )
    e.kernels.multiply(&product)
    for i in range(e.size):
        if i:
            product = Product(
                rows=1, columns=PADDING, depth=i, a=e.factor + i, a_row_stride=1,
                a_depth_stride=e.width, b=scratch, c=scratch + i * PADDING, stride=PADDING,
                keep=1, gain=-1,
            )
            e.kernels.multiply(&product)
        rescale(scratch + i * PADDING, 1 / e.factor[i * e.width + i], PADDING)
    for j in range(columns):
        left = variance = squares(targets + j, e.count) - scratch[j] * scratch[j]
        left -= squares(scratch + PADDING + j, e.size - 1)
        if left / variance < least:
            best, least = j, left / variance if j else margin * left / variance - 1e-10
    return best


cdef inline double squares(const double* column, Py_ssize_t rows) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(rows):
        total += column[i * PADDING] * column[i * PADDING]
    return total


cdef inline void least_squares(
    const Equations* e, const double* target, double* solution, double* step
) noexcept nogil:
    """Fit one column of targets, with one step of iterative refinement."""
    cdef const double* row
    cdef Py_ssize_t k
    fill(solution, 0, e.size)
    for _ in range(2):
        fill(step, 0, e.size)
        for k in range(e.count):
            row = e.design + k * e.width
            add_multiple(step, target[k * PADDING] - inner(row, solution, e.size), row, e.size)
        solve(e.factor, e.size, e.width, step)
        add_multiple(solution, 1, step, e.size)


cdef inline bint factorize(
    const Kernels* kernels, double* upper, Py_ssize_t size, Py_ssize_t width
) noexcept nogil:
    """Replace an upper triangle by its Cholesky factor R, or tell that it has none."""
    cdef Py_ssize_t first, i, j
    cdef double* diagonal
    cdef Product product
    for i in range(size):
        first, diagonal = i - i % PADDING, upper + i * width + i
        if i == first and i:
            product = Product(
                rows=min(PADDING, size - i), columns=width - i, depth=i,
                a=upper + i, a_row_stride=1, a_depth_stride=width, b=upper + i,
                c=diagonal, stride=width, keep=1, gain=-1,
            )
            kernels.multiply(&product)
        for j in range(first, i):
            add_multiple(diagonal, -upper[j * width + i], upper + j * width + i, size - i)
        if not 0 < diagonal[0] < INFINITY:
            return False
        rescale(diagonal, 1 / sqrt(diagonal[0]), size - i)
    return True


cdef inline void solve(
    const double* factor, Py_ssize_t size, Py_ssize_t width, double* x
) noexcept nogil:
    """Replace x by the solution of RᵀR y = x."""
    cdef Py_ssize_t i
    cdef const double* diagonal
    for i in range(size):
        diagonal = factor + i * width + i
        x[i] /= diagonal[0]
        add_multiple(x + i + 1, -x[i], diagonal + 1, size - i - 1)
    for i in range(size - 1, -1, -1):
        diagonal = factor + i * width + i
        x[i] = (x[i] - inner(diagonal + 1, x + i + 1, size - i - 1)) / diagonal[0]
