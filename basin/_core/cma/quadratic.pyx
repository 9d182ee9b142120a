"""Polynomials of degree two or less: fitting, values and rank correlation.

A polynomial in n variables is its vector of coefficients, for the terms 1; z_i; z_i²; and
z_i z_j for j < i, row by row. A shorter vector leaves out the later groups, so that it has
1 + n, 1 + 2n or (n + 1)(n + 2)/2 elements.
"""

cimport numpy as cnp
from libc.math cimport isfinite, sqrt

from basin._core.runtime.arrays cimport doubles, indices, new_matrix, new_vector
from basin._core.linalg.loops cimport fill, inner, rescale, vector
from basin._core.linalg.regression cimport Equations, best_fitted, least_squares, prepare
from basin._core.linalg.vector cimport PADDING, Kernels, aligned_zeros, fastest, padded, portable

cnp.import_array()

# Raising the diagonal by this share lets points that do not determine every term be fitted.
cdef double RIDGE = 1e-13


def fit(
    cnp.ndarray points,
    cnp.ndarray values,
    cnp.ndarray rows not None,
    Py_ssize_t size,
    cnp.ndarray bends,
    double margin,
    double top_weight,
    double reach,
    bint same_on_every_cpu=False,
):
    """The ``size`` coefficients that best fit some ``rows``, or None if nothing finite does.

    They minimise the sum over k of (w_k (p(z_k) − g(f_k − f_0)))². Here z_k and f_k are the point
    and value of ``rows[k]``, which come best first, and w_k = r_k / (1 + ‖z_k‖²/``reach``), with
    r_k falling evenly from ``top_weight`` towards 1. Of the curves g that up to eight ``bends``
    give, the first is taken unless another leaves less than ``margin`` times its misfit.

    The normal equations cost less than half of a QR factorisation, and a second pass over the
    residuals wins back the digits that they lose.
    """
    cdef const double* z = doubles(points, 2)
    cdef const double* f = vector(values, points.shape[0])
    cdef const double* bend = doubles(bends, 1)
    cdef const cnp.npy_intp* order = indices(rows, points.shape[0])
    cdef Py_ssize_t count = rows.shape[0], n = points.shape[1], width = padded(size), j, k
    require_size(size, n)
    if count == 0:
        raise ValueError("a fit needs points")
    if not 0 < bends.shape[0] <= PADDING:
        raise ValueError(f"a fit takes 1 to {PADDING} bends")

    cdef cnp.ndarray coefficients = new_vector(size), scratch = new_matrix(count + size, PADDING)
    cdef cnp.ndarray workspace = aligned_zeros(count + size + 1, width)
    cdef double* targets = doubles(scratch, 2)
    cdef double* design = doubles(workspace, 2)
    cdef const Kernels* kernels = portable() if same_on_every_cpu else fastest()
    cdef Equations equations = Equations(
        kernels, count, size, width, design, design + count * width
    )
    cdef double least = f[order[0]], weight
    cdef double unit = f[order[count // 2]] - least or f[order[count - 1]] - least or 1
    cdef const double* row
    fill(targets, 0, count * PADDING)
    for k in range(count):
        row = z + order[k] * n
        weight = (top_weight - (top_weight - 1) * k / count) / (1 + inner(row, row, n) / reach)
        write_terms(row, n, weight, design + k * width, size)
        for j in range(bends.shape[0]):
            targets[k * PADDING + j] = weight * bent((f[order[k]] - least) / unit, bend[j])

    cdef double* c = doubles(coefficients, 1)
    if not prepare(&equations, RIDGE):
        return None
    j = best_fitted(&equations, targets, bends.shape[0], margin, targets + count * PADDING)
    least_squares(&equations, targets + j, c, design + (count + size) * width)
    rescale(c, unit, size)
    return coefficients if all_finite(c, size) else None


def evaluate(cnp.ndarray coefficients, cnp.ndarray points):
    """The polynomial at each row of ``points``."""
    cdef const double* c = doubles(coefficients, 1)
    cdef const double* z = doubles(points, 2)
    cdef Py_ssize_t count = points.shape[0], i
    cdef Py_ssize_t size = coefficients.shape[0], n = points.shape[1]
    require_size(size, n)
    cdef cnp.ndarray values = new_vector(count)
    cdef double* out = doubles(values, 1)
    for i in range(count):
        out[i] = value_at(z + i * n, n, c, size)
    return values


def kendall_tau(cnp.ndarray first, cnp.ndarray second):
    """Kendall's rank correlation τ-b of two vectors, and 0 if either is constant."""
    cdef const double* a = doubles(first, 1)
    cdef const double* b = doubles(second, 1)
    cdef Py_ssize_t count = first.shape[0], i, j
    cdef long long agreement = 0, untied_a = 0, untied_b = 0
    cdef int order_a, order_b
    if second.shape[0] != count:
        raise ValueError("the vectors differ in length")
    for i in range(count):
        for j in range(i):
            order_a = (a[i] > a[j]) - (a[i] < a[j])
            order_b = (b[i] > b[j]) - (b[i] < b[j])
            agreement += order_a * order_b
            untied_a += order_a * order_a
            untied_b += order_b * order_b
    return agreement / sqrt(<double> untied_a * untied_b) if agreement else 0.0


cdef int require_size(Py_ssize_t size, Py_ssize_t n) except -1:
    if n < 1 or (size != 1 + n and size != 1 + 2 * n and size != (n + 1) * (n + 2) // 2):
        raise ValueError(f"no polynomial in {n} variables has {size} coefficients")
    return 0


cdef inline double bent(double u, double bend) noexcept nogil:
    """u + bend u² or, for a negative bend, the inverse of u + |bend| u². Both rise with u."""
    return u + bend * u * u if bend >= 0 else 2 * u / (1 + sqrt(1 - 4 * bend * u))


cdef void write_terms(
    const double* z, Py_ssize_t n, double weight, double* terms, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double* products = terms + 1 + 2 * n
    terms[0] = weight
    for i in range(n):
        terms[1 + i] = weight * z[i]
    if size > 1 + n:
        for i in range(n):
            terms[1 + n + i] = terms[1 + i] * z[i]
    if size > 1 + 2 * n:
        for i in range(n):
            for j in range(i):
                products[j] = terms[1 + i] * z[j]
            products += i


cdef double value_at(
    const double* z, Py_ssize_t n, const double* c, Py_ssize_t size
) noexcept nogil:
    cdef const double* products = c + 1 + 2 * n
    cdef double total = 0, factor
    cdef Py_ssize_t i, j
    for i in range(n):
        factor = c[1 + i]
        if size > 1 + n:
            factor += c[1 + n + i] * z[i]
        if size > 1 + 2 * n:
            for j in range(i):
                factor += products[j] * z[j]
            products += i
        total += factor * z[i]
    return c[0] + total


cdef bint all_finite(const double* data, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if not isfinite(data[i]):
            return False
    return True
