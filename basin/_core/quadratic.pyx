"""Polynomials of degree two or less: fitting, values, the minimum, and rank correlation.

A polynomial in n variables is its vector of coefficients, for the terms 1; z_i; z_i²; and
z_i z_j for j < i, row by row. A shorter vector leaves out the later groups, so that it has
1 + n, 1 + 2n or (n + 1)(n + 2)/2 elements.
"""

cimport numpy as cnp
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from basin._core.arrays cimport doubles, new_matrix, new_vector

cnp.import_array()

# Raising the diagonal by this share lets points that do not determine every term be fitted.
cdef double RIDGE = 1e-13


def fit(
    cnp.ndarray points,
    cnp.ndarray values,
    const cnp.npy_intp[::1] rows,
    int size,
    double top_weight,
    double reach,
):
    """The ``size`` coefficients that best fit some ``rows``, or None if nothing finite does.

    They minimise the sum over k of (w_k (p(z_k) − (f_k − f_0)))², where z_k and f_k are the
    point and value of ``rows[k]``, and w_k = r_k / (1 + ‖z_k‖²/``reach``), with r_k falling
    evenly from ``top_weight`` towards 1.

    The normal equations cost less than half of a QR factorisation, and a second pass over
    the residuals wins back the digits that they lose.
    """
    cdef const double* z = doubles(points, 2)
    cdef const double* f = doubles(values, 1)
    cdef int count = rows.shape[0], n = points.shape[1], i, _pass
    require_size(size, n)
    if count == 0 or values.shape[0] != points.shape[0]:
        raise ValueError("a fit needs points, each with a value")
    for i in range(count):
        if not 0 <= rows[i] < points.shape[0]:
            raise IndexError(f"there is no row {rows[i]}")

    cdef cnp.ndarray coefficients = new_vector(size)
    cdef cnp.ndarray workspace = new_matrix(count + size + 1, size + 2)
    cdef double* c = doubles(coefficients, 1)
    cdef double* design = doubles(workspace, 2)
    cdef double* gram = design + <Py_ssize_t> count * size
    cdef double* step = gram + <Py_ssize_t> size * size
    cdef double* targets = step + size
    cdef double* residuals = targets + count
    cdef double one = 1, minus_one = -1, zero = 0, weight
    cdef const double* point
    cdef int unit = 1, info
    with nogil:
        for i in range(count):
            point = z + rows[i] * n
            weight = top_weight - (top_weight - 1) * i / count
            weight /= 1 + ddot(&n, <double*> point, &unit, <double*> point, &unit) / reach
            write_terms(point, n, weight, design + <Py_ssize_t> i * size, size)
            targets[i] = weight * (f[rows[i]] - f[rows[0]])
        dsyrk("L", "N", &size, &count, &one, design, &size, &zero, gram, &size)
        for i in range(size):
            gram[<Py_ssize_t> i * (size + 1)] *= 1 + RIDGE
        dpotrf("L", &size, gram, &size, &info)
    if info != 0:
        return None
    memset(c, 0, size * sizeof(double))
    for _pass in range(2):
        memcpy(residuals, targets, count * sizeof(double))
        dgemv("T", &size, &count, &minus_one, design, &size, c, &unit, &one, residuals, &unit)
        dgemv("N", &size, &count, &one, design, &size, residuals, &unit, &zero, step, &unit)
        dpotrs("L", &size, &unit, gram, &size, step, &size, &info)
        for i in range(size):
            c[i] += step[i]
    return coefficients if all_finite(c, size) else None


def evaluate(cnp.ndarray coefficients, cnp.ndarray points):
    """The polynomial at each row of ``points``."""
    cdef const double* c = doubles(coefficients, 1)
    cdef const double* z = doubles(points, 2)
    cdef Py_ssize_t count = points.shape[0], i
    cdef int size = coefficients.shape[0], n = points.shape[1]
    require_size(size, n)
    cdef cnp.ndarray values = new_vector(count)
    cdef double* out = doubles(values, 1)
    for i in range(count):
        out[i] = value_at(z + i * n, n, c, size)
    return values


def minimum(cnp.ndarray coefficients, int n):
    """The point at which the polynomial is least, or None if it is not strictly convex."""
    cdef const double* c = doubles(coefficients, 1)
    cdef int size = coefficients.shape[0], unit = 1, info, i
    require_size(size, n)
    if size == 1 + n:
        return None
    cdef cnp.ndarray point = new_vector(n)
    cdef double* z = doubles(point, 1)
    if size == 1 + 2 * n:
        for i in range(n):
            if not c[1 + n + i] > 0:
                return None
            z[i] = -0.5 * c[1 + i] / c[1 + n + i]
        return point if all_finite(z, n) else None

    cdef cnp.ndarray workspace = new_matrix(n, n)
    cdef double* hessian = doubles(workspace, 2)
    for i in range(n):
        memcpy(hessian + i * n, c + 1 + 2 * n + i * (i - 1) // 2, i * sizeof(double))
        hessian[i * n + i] = 2 * c[1 + n + i]
        z[i] = -c[1 + i]
    dpotrf("U", &n, hessian, &n, &info)
    if info != 0:
        return None
    dpotrs("U", &n, &unit, hessian, &n, z, &n, &info)
    return point if all_finite(z, n) else None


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


cdef void write_terms(
    const double* z, int n, double weight, double* terms, int size
) noexcept nogil:
    cdef int i, j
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


cdef double value_at(const double* z, int n, const double* c, int size) noexcept nogil:
    cdef const double* products = c + 1 + 2 * n
    cdef double total = 0, factor
    cdef int i, j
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


cdef bint all_finite(const double* data, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        if not isfinite(data[i]):
            return False
    return True
