"""Polynomials of degree two or less: fitting, values, the minimum, and rank correlation.

A polynomial in n variables is its vector of coefficients, for the terms 1; z_i; z_i²; and
z_i z_j for j < i, row by row. A shorter vector leaves out the later groups, so that it has
1 + n, 1 + 2n or (n + 1)(n + 2)/2 elements.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, isfinite, sqrt

from basin._core.arrays cimport doubles, new_vector
from basin._core.loops cimport add_multiple, fill, inner, rescale
from basin._core.vector cimport (
    PADDING, Kernels, Product, aligned_zeros, fastest, padded, portable
)

cnp.import_array()

# Raising the diagonal by this share lets points that do not determine every term be fitted.
cdef double RIDGE = 1e-13


def fit(
    cnp.ndarray points,
    cnp.ndarray values,
    const cnp.npy_intp[::1] rows,
    Py_ssize_t size,
    double top_weight,
    double reach,
    bint same_on_every_cpu=False,
):
    """The ``size`` coefficients that best fit some ``rows``, or None if nothing finite does.

    They minimise the sum over k of (w_k (p(z_k) − (f_k − f_0)))², where z_k and f_k are the
    point and value of ``rows[k]``, and w_k = r_k / (1 + ‖z_k‖²/``reach``), with r_k falling
    evenly from ``top_weight`` towards 1.

    The normal equations cost less than half of a QR factorisation, and a second pass over the
    residuals wins back the digits that they lose. BLAS is not used, since its threads would
    change the bits and spin during the evaluations.
    """
    cdef const double* z = doubles(points, 2)
    cdef const double* f = doubles(values, 1)
    cdef Py_ssize_t count = rows.shape[0], n = points.shape[1], width = padded(size), k
    require_size(size, n)
    if count == 0 or values.shape[0] != points.shape[0]:
        raise ValueError("a fit needs points, each with a value")
    for k in range(count):
        if not 0 <= rows[k] < points.shape[0]:
            raise IndexError(f"there is no row {rows[k]}")

    cdef cnp.ndarray coefficients = new_vector(size), targets = new_vector(count)
    cdef cnp.ndarray workspace = aligned_zeros(count + size + 1, width)
    cdef double* c = doubles(coefficients, 1)
    cdef double* target = doubles(targets, 1)
    cdef double* design = doubles(workspace, 2)
    cdef double* factor = design + count * width
    cdef double* step = factor + size * width
    cdef const Kernels* kernels = portable() if same_on_every_cpu else fastest()
    cdef const double* row
    cdef double weight
    for k in range(count):
        row = z + rows[k] * n
        weight = (top_weight - (top_weight - 1) * k / count) / (1 + inner(row, row, n) / reach)
        write_terms(row, n, weight, design + k * width, size)
        target[k] = weight * (f[rows[k]] - f[rows[0]])
    with nogil:
        write_gram(kernels, design, count, factor, size, width)
    if not factorize(kernels, factor, size, width):
        return None
    fill(c, 0, size)
    for _ in range(2):
        fill(step, 0, size)
        for k in range(count):
            row = design + k * width
            add_multiple(step, target[k] - inner(row, c, size), row, size)
        solve(factor, size, width, step)
        add_multiple(c, 1, step, size)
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


def minimum(cnp.ndarray coefficients, Py_ssize_t n):
    """The point at which the polynomial is least, or None if it is not strictly convex."""
    cdef const double* c = doubles(coefficients, 1)
    cdef Py_ssize_t size = coefficients.shape[0], width = padded(n), i, j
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

    cdef cnp.ndarray workspace = aligned_zeros(n, width)
    cdef double* hessian = doubles(workspace, 2)
    for i in range(n):
        for j in range(i):
            hessian[j * width + i] = c[1 + 2 * n + i * (i - 1) // 2 + j]
        hessian[i * width + i] = 2 * c[1 + n + i]
        z[i] = -c[1 + i]
    if not factorize(portable(), hessian, n, width):
        return None
    solve(hessian, n, width, z)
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


cdef void write_gram(
    const Kernels* kernels,
    const double* design,
    Py_ssize_t count,
    double* gram,
    Py_ssize_t size,
    Py_ssize_t width,
) noexcept nogil:
    """The upper triangle of XᵀX, with its ridge."""
    cdef Py_ssize_t first = 0, i
    cdef Product product
    while first < size:
        product = Product(
            rows=min(PADDING, size - first), columns=width - first, depth=count,
            a=design + first, a_row_stride=1, a_depth_stride=width, b=design + first,
            c=gram + first * width + first, stride=width, keep=0, gain=1,
        )
        kernels.multiply(&product)
        first += PADDING
    for i in range(size):
        gram[i * width + i] *= 1 + RIDGE


cdef bint factorize(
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


cdef void solve(const double* factor, Py_ssize_t size, Py_ssize_t width, double* x) noexcept nogil:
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
