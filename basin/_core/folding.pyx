"""Folds the real line into an interval, so that a search need not know about bounds.

The line is mirrored at ``lower - margin`` and ``upper + margin``. Within two margins of a mirror
a parabola leads to the bound, and between the parabolas nothing changes. An optimum on a bound
thus becomes a smooth minimum; with no margin, the fold is a plain reflection.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmod, round, sqrt

from basin._core.arrays cimport doubles, new_matrix

cnp.import_array()


def fold(cnp.ndarray points, cnp.ndarray limits):
    """The rows of ``points`` in the box. The rows of ``limits`` are lower, upper and margin."""
    cdef const double* source = doubles(points, 2)
    cdef const double* lower = doubles(limits, 2)
    cdef Py_ssize_t count = points.shape[0], n = points.shape[1], k, i
    if limits.shape[0] != 3 or limits.shape[1] != n:
        raise ValueError("the limits do not match the points")
    cdef cnp.ndarray folded = new_matrix(count, n)
    cdef double* out = doubles(folded, 2)
    with nogil:
        for k in range(count):
            for i in range(n):
                out[k * n + i] = fold_one(
                    source[k * n + i], lower[i], lower[n + i], lower[2 * n + i]
                )
    return folded


def unfold(const double[::1] x, const double[:, ::1] limits, const double[::1] near):
    """Of the points that fold to ``x``, the one closest to ``near``."""
    cdef Py_ssize_t n = x.shape[0], i
    if limits.shape[0] != 3 or limits.shape[1] != n or near.shape[0] != n:
        raise ValueError("the limits do not match the point")
    unfolded = np.empty(n)
    cdef double[::1] out = unfolded
    for i in range(n):
        out[i] = unfold_one(x[i], limits[0, i], limits[1, i], limits[2, i], near[i])
    return unfolded


cdef inline double fold_one(double t, double lower, double upper, double margin) noexcept nogil:
    if lower + margin <= t <= upper - margin:
        return t
    cdef double left = lower - margin, right = upper + margin, period = 2 * (right - left), gap
    cdef bint low = t < lower + margin
    gap = fabs(t - left) if low else fabs(t - right)
    if gap > period:
        gap = fmod(gap, period)
    if gap > period / 2:
        gap = period - gap
    if gap > period / 4:
        gap, low = period / 2 - gap, not low
    gap = gap * (gap / (4 * margin)) if gap < 2 * margin else gap - margin
    t = lower + gap if low else upper - gap
    # Rounding must not cross a bound, and neither may a NaN.
    return upper if t > upper else (t if t >= lower else lower)


cdef double unfold_one(
    double x, double lower, double upper, double margin, double near
) noexcept nogil:
    cdef double left = lower - margin, right = upper + margin, period = 2 * (right - left)
    cdef double t = min(max(x, lower), upper)
    if t < lower + margin:
        t = left + 2 * sqrt(margin) * sqrt(t - lower)
    elif t > upper - margin:
        t = right - 2 * sqrt(margin) * sqrt(upper - t)
    if left <= near <= right:
        return t
    cdef double image = left - (t - left) if near < left else right + (right - t)
    if period < INFINITY:
        t += period * round((near - t) / period)
        image += period * round((near - image) / period)
    return image if fabs(image - near) < fabs(t - near) else t
