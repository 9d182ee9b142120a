"""``exp`` and ``log`` with the same rounding on every platform, which C libraries do not have."""

from libc.math cimport INFINITY, M_SQRT1_2, NAN, floor, frexp, isnan, ldexp

# log 2 in two parts, the first so short that its multiples are exact.
cdef double LOG2_HIGH = 0.693145751953125
cdef double LOG2_LOW = 1.4286068203094173e-06


cpdef double exp(double x) noexcept nogil:
    """exp(k log 2 + r) = 2^k exp(r), with Taylor's series for the small remainder r."""
    if isnan(x):
        return x
    x = min(max(x, -800.0), 800.0)
    cdef double k = floor(x / (LOG2_HIGH + LOG2_LOW) + 0.5)
    cdef double r = (x - k * LOG2_HIGH) - k * LOG2_LOW, series = 1
    cdef int power
    for power in range(13, 0, -1):
        series = 1 + series * (r * (1.0 / power))
    return ldexp(series, <int> k)


cpdef double log(double x) noexcept nogil:
    """log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), with m near 1."""
    if not 0 < x < INFINITY:
        return -INFINITY if x == 0 else (x if x > 0 else NAN)
    cdef int k, power
    cdef double m = frexp(x, &k), series = 0
    if m < M_SQRT1_2:
        m, k = 2 * m, k - 1
    cdef double s = (m - 1) / (m + 1)
    for power in range(21, 0, -2):
        series = series * (s * s) + 2.0 / power
    return k * LOG2_HIGH + (k * LOG2_LOW + s * series)
