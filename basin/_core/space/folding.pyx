"""Folds the real line into an interval, so that a search need not know about bounds.

The line is mirrored at ``lower - margin`` and ``upper + margin``. Within two margins of a mirror
a parabola leads to the bound, and between the parabolas nothing changes. An optimum on a bound
thus becomes a smooth minimum; with no margin, the fold is a plain reflection.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmod, round, sqrt

from basin._core.runtime.arrays cimport doubles, new_matrix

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


def straighten(cnp.ndarray points, cnp.ndarray limits, const double[::1] centre):
    """The rows of ``points``, moved so that they are a linear image of the folded ones.

    Near ``centre`` they hardly move. A function that is quadratic in the box is then quadratic
    in them, whatever folds lie between. A variable whose centre is on a bound is left as it is,
    since there it is the fold that makes the function smooth.
    """
    cdef cnp.ndarray straight = fold(points, limits)
    cdef const double* source = doubles(points, 2)
    cdef const double* lower = doubles(limits, 2)
    cdef double* out = doubles(straight, 2)
    cdef Py_ssize_t n = points.shape[1], k, i
    cdef double image, slope
    if centre.shape[0] != n:
        raise ValueError("the centre does not match the points")
    for i in range(n):
        image = fold_one(centre[i], lower[i], lower[n + i], lower[2 * n + i])
        slope = usable_slope(centre[i], lower[i], lower[n + i], lower[2 * n + i])
        for k in range(i, points.shape[0] * n, n):
            out[k] = centre[i] + (out[k] - image) / slope if slope else source[k]
    return straight


def unstraighten(
    const double[:, ::1] points, const double[:, ::1] limits, const double[::1] centre
):
    """Undo :func:`straighten`. A point that lies beyond a bound is put on it."""
    cdef Py_ssize_t n = points.shape[1], k, i
    if limits.shape[0] != 3 or limits.shape[1] != n or centre.shape[0] != n:
        raise ValueError("the limits do not match the points")
    bent = np.array(points)
    cdef double[:, ::1] out = bent
    cdef double image, slope, x
    for i in range(n):
        image = fold_one(centre[i], limits[0, i], limits[1, i], limits[2, i])
        slope = usable_slope(centre[i], limits[0, i], limits[1, i], limits[2, i])
        for k in range(points.shape[0] if slope else 0):
            x = image + slope * (points[k, i] - centre[i])
            out[k, i] = unfold_one(x, limits[0, i], limits[1, i], limits[2, i], centre[i])
    return bent


cdef double usable_slope(double t, double lower, double upper, double margin) noexcept nogil:
    """The fold's slope at ``t``, or 0 so close to a bound that it is less than a quarter."""
    cdef double x = fold_one(t, lower, upper, margin), gap = min(x - lower, upper - x)
    cdef double left = lower - margin, right = upper + margin, period = 2 * (right - left)
    cdef double slope = sqrt(gap / margin) if gap < margin else 1
    if slope < 0.25:
        return 0
    if left <= t <= right:
        return slope
    return -slope if fmod(left - t if t < left else t - right, period) < period / 2 else slope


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
