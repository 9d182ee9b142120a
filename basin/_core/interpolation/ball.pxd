"""The least value of a quadratic in a ball.

Moré and Sorensen, "Computing a trust region step" (1983). As in Powell's UOBYQA (2002), the Hessian
is made tridiagonal first, so that each trial of the multiplier takes O(n) operations.
"""

from libc.math cimport copysign, fabs, sqrt

from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale

cdef enum:
    # How many vectors of scratch space ``least_in_ball`` needs.
    BALL_VECTORS = 5
    # Enough for bisection alone to find the multiplier to rounding.
    BALL_TRIALS = 100


cdef inline double least_in_ball(
    double* gradient, double* hessian, Py_ssize_t n, double radius, double* step, double* scratch
) noexcept nogil:
    """Write the ``step``, and return the ball's multiplier. It destroys the derivatives."""
    cdef double* diagonal = scratch
    cdef double* beside = scratch + n
    cdef double size = 0, shift
    cdef Py_ssize_t i
    # In units of the radius and of the larger term, no square can overflow.
    for i in range(n):
        size = max(size, fabs(gradient[i]) / radius)
    for i in range(n * n):
        size = max(size, fabs(hessian[i]))
    if not size > 1e-300:
        fill(step, 0, n)
        return 0
    rescale(gradient, -1 / size / radius, n)
    rescale(hessian, 1 / size, n * n)
    tridiagonalize(hessian, n, diagonal, beside, step)
    for i in range(n - 2):
        reflect(gradient + i + 1, hessian + i * n + i + 1, n - i - 1)
    shift = solve_in_unit_ball(diagonal, beside, gradient, n, step, scratch + 2 * n)
    for i in range(n - 3, -1, -1):
        reflect(step + i + 1, hessian + i * n + i + 1, n - i - 1)
    rescale(step, radius, n)
    return shift * size


cdef inline double make_mirror(double* x, Py_ssize_t n) noexcept nogil:
    """Make x the v for which I - v vᵀ maps x onto the first axis. Return where it lands."""
    cdef double norm = copysign(sqrt(inner(x, x, n)), x[0])
    if fabs(norm) < 1e-150:
        fill(x, 0, n)
        return 0
    x[0] += norm
    rescale(x, 1 / sqrt(norm * x[0]), n)
    return -norm


cdef inline void reflect(double* x, const double* mirror, Py_ssize_t n) noexcept nogil:
    add_multiple(x, -inner(mirror, x, n), mirror, n)


cdef inline void reflect_both_sides(
    double* block, Py_ssize_t stride, const double* mirror, Py_ssize_t n, double* image
) noexcept nogil:
    """Reflect the rows and the columns of a symmetric block."""
    cdef Py_ssize_t i, j
    cdef double* row
    cdef double of_image, of_mirror
    for i in range(n):
        image[i] = inner(block + i * stride, mirror, n)
    add_multiple(image, -0.5 * inner(image, mirror, n), mirror, n)
    for i in range(n):
        row, of_image, of_mirror = block + i * stride, mirror[i], image[i]
        for j in range(n):
            row[j] -= of_image * image[j] + of_mirror * mirror[j]


cdef inline void tridiagonalize(
    double* a, Py_ssize_t n, double* diagonal, double* beside, double* scratch
) noexcept nogil:
    """Householder's reduction. Row i of ``a`` keeps its mirror, to the right of the diagonal."""
    cdef Py_ssize_t i
    cdef double* mirror
    for i in range(n):
        diagonal[i], mirror = a[i * n + i], a + i * n + i + 1
        if i < n - 2:
            beside[i] = make_mirror(mirror, n - i - 1)
            reflect_both_sides(mirror + n, n, mirror, n - i - 1, scratch)
        else:
            beside[i] = mirror[0] if i < n - 1 else 0


cdef inline double solve_in_unit_ball(
    const double* diagonal, const double* beside, const double* downhill, Py_ssize_t n,
    double* step, double* scratch,
) noexcept nogil:
    """Solve (T + λI) step = downhill for the least λ that is definite and fits. Return λ."""
    cdef double* pivots = scratch
    cdef double* ratios = scratch + n
    cdef double* other = scratch + 2 * n
    cdef double shift = 0, low = 0, high = 0, norm, newton
    cdef bint is_indefinite = False
    cdef Py_ssize_t i, _trial
    for i in range(n):
        high = max(high, fabs(beside[i]) + (fabs(beside[i - 1]) if i else 0) - diagonal[i])
    high = 1.001 * (high + sqrt(inner(downhill, downhill, n))) + 1e-15
    for _trial in range(BALL_TRIALS):
        newton = -1
        if factor(diagonal, beside, shift, n, pivots, ratios):
            substitute(pivots, ratios, downhill, n, step)
            norm = sqrt(inner(step, step, n))
            if (shift == 0 and norm <= 1) or fabs(norm - 1) <= 1e-4:
                rescale(step, 1 / max(norm, 1), n)
                return shift
            low, high = (shift, high) if norm > 1 else (low, shift)
            substitute(pivots, ratios, step, n, other)
            newton = shift + (norm - 1) * norm * norm / inner(step, other, n)
        else:
            low, is_indefinite = shift, True
        if high - low <= 1e-6 * high or high < 1e-15:
            break
        shift = newton if low < newton < high else max(sqrt(low * high), 0.1 * high)

    factor(diagonal, beside, high, n, pivots, ratios)
    substitute(pivots, ratios, downhill, n, step)
    norm = inner(step, step, n)
    if is_indefinite and high > 1e-14 and norm < 1:
        # The hard case: go on to the boundary along the lowest eigenvector, by inverse iteration.
        for i in range(n):
            other[i] = 1 / (i + 1.7)
        for _trial in range(3):
            substitute(pivots, ratios, other, n, other)
            rescale(other, 1 / sqrt(inner(other, other, n)), n)
        newton = inner(step, other, n)
        add_multiple(step, copysign(sqrt(newton * newton + 1 - norm), newton) - newton, other, n)
    return high


cdef inline bint factor(
    const double* diagonal, const double* beside, double shift, Py_ssize_t n,
    double* pivots, double* ratios,
) noexcept nogil:
    """T + shift I = L D Lᵀ, with the inverse of D in ``pivots``. False if it is not definite."""
    cdef double pivot, taken = 0
    cdef Py_ssize_t i
    for i in range(n):
        pivot = diagonal[i] + shift - taken
        if not pivot > 1e-100:
            return False
        pivots[i] = 1 / pivot
        ratios[i] = beside[i] * pivots[i]
        taken = ratios[i] * beside[i]
    return True


cdef inline void substitute(
    const double* pivots, const double* ratios, const double* right, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    out[0] = right[0]
    for i in range(1, n):
        out[i] = right[i] - ratios[i - 1] * out[i - 1]
    out[n - 1] *= pivots[n - 1]
    for i in range(n - 2, -1, -1):
        out[i] = out[i] * pivots[i] - ratios[i] * out[i + 1]
