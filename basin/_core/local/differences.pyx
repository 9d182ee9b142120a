"""Difference quotients: where the probes go, and the derivatives that their values give."""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, copysign, fabs
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dasum, idamax

from basin._core.linalg.blas cimport blas_int
from basin._core.runtime.arrays cimport doubles, indices, new_matrix, new_vector
from basin._core.linalg.loops cimport vector as sized

cnp.import_array()


def clipped_steps(cnp.ndarray x, double relative, cnp.ndarray floor, cnp.ndarray ceiling):
    """``relative * clip(abs(x), floor, ceiling)``."""
    cdef const double* point = doubles(x, 1)
    cdef Py_ssize_t j, n = x.shape[0]
    cdef const double* low = sized(floor, n)
    cdef const double* high = sized(ceiling, n)
    cdef cnp.ndarray steps = new_vector(n)
    cdef double* out = doubles(steps, 1)
    for j in range(n):
        out[j] = relative * min(max(fabs(point[j]), low[j]), high[j])
    return steps


def place_probes(cnp.ndarray x, cnp.ndarray steps, cnp.ndarray lower, cnp.ndarray upper, int sides):
    """The values that each variable takes in its one or two probes, as a ``(sides, n)`` array.

    Two probes lie either side of ``x`` if they can, and else one and two steps to the same side.
    They keep within the bounds, which may be None, and cross zero only if a bound forces it.
    """
    cdef const double* point = doubles(x, 1)
    cdef Py_ssize_t j, n = x.shape[0]
    cdef const double* step = sized(steps, n)
    cdef const double* lows = NULL
    cdef const double* highs = NULL
    if lower is not None:
        lows, highs = sized(lower, n), sized(upper, n)
    cdef cnp.ndarray places = new_matrix(sides, n)
    cdef double* out = doubles(places, 2)
    cdef double at, h, low, high, ahead, behind
    if sides != 1 and sides != 2:
        raise ValueError("sides must be 1 or 2")
    for j in range(n):
        at = point[j]
        low, high = lows[j] if lows else -INFINITY, highs[j] if highs else INFINITY
        low, high = max(low, -DBL_MAX), min(high, DBL_MAX)
        h = max(step[j], 1e-15 * fabs(at), 1e-300)
        if sides == 2 and low <= at - h and at + h <= high and (at == 0 or h < fabs(at)):
            out[j], out[n + j] = at + h, at - h
            continue
        ahead, behind = (high - at, at - low) if at >= 0 else (at - low, high - at)
        if ahead >= sides * h or ahead >= behind:
            h = copysign(min(h, ahead / sides), 1 if at >= 0 else -1)
        else:
            h = copysign(min(h, behind / sides), -1 if at >= 0 else 1)
        out[j] = min(max(at + h, low), high)
        if sides == 2:
            out[n + j] = min(max(at + 2 * h, low), high)
        if out[j] == at:  # the box is a rounding error wide
            out[j] = out[(sides - 1) * n + j] = high if high > at else low
    return places


def probe_points(
    cnp.ndarray x, cnp.ndarray places, cnp.ndarray columns, cnp.ndarray groups, Py_ssize_t count
):
    """``count`` points for each row of ``places``; point ``groups[k]`` moves ``columns[k]``."""
    cdef const double* point = doubles(x, 1)
    cdef const double* place = doubles(places, 2)
    cdef Py_ssize_t i, k, side, n = x.shape[0], sides = places.shape[0]
    cdef const cnp.npy_intp* column = indices(columns, n)
    cdef const cnp.npy_intp* group = indices(groups, count)
    if places.shape[1] != n or groups.shape[0] != columns.shape[0]:
        raise ValueError("the shapes do not match")
    cdef cnp.ndarray points = new_matrix(sides * count, n)
    cdef double* out = doubles(points, 2)
    for i in range(sides * count):
        memcpy(out + i * n, point, n * sizeof(double))
    for side in range(sides):
        for k in range(columns.shape[0]):
            out[(side * count + group[k]) * n + column[k]] = place[side * n + column[k]]
    return points


def quotients(
    cnp.ndarray x,
    cnp.ndarray base,
    list values,
    cnp.ndarray places,
    cnp.ndarray columns,
    cnp.ndarray groups,
    cnp.ndarray starts,
    cnp.ndarray rows,
    cnp.ndarray entries,
    cnp.ndarray measures,
):
    """Write the derivatives along ``columns`` to ``entries``, from ``values`` at the probes.

    ``starts`` and ``rows`` are a compressed-column pattern, or None for dense columns one after
    another. For each column, ``measures`` gets the largest first and second differences over
    one step, and the largest derivative; NaN if a value is not finite.
    """
    cdef const double* point = doubles(x, 1)
    cdef const double* center = doubles(base, 1)
    cdef const double* place = doubles(places, 2)
    cdef double* entry = doubles(entries, 1)
    cdef double* measure = doubles(measures, 2)
    cdef Py_ssize_t n = x.shape[0], m = base.shape[0], sides = places.shape[0]
    cdef Py_ssize_t count = len(values) // max(sides, 1), size = entries.shape[0]
    cdef const cnp.npy_intp* column = indices(columns, n)
    cdef const cnp.npy_intp* group = indices(groups, count)
    cdef const cnp.npy_intp* start = NULL
    cdef const cnp.npy_intp* row = NULL
    if starts is not None:
        start, row = indices(starts, size + 1), indices(rows, m)
    if (
        not 1 <= sides <= 2
        or (places.shape[1], measures.shape[0], measures.shape[1]) != (n, 3, n)
        or groups.shape[0] != columns.shape[0]
        or (size != m * n if starts is None else starts.shape[0] != n + 1 or rows.shape[0] != size)
    ):
        raise ValueError("the shapes do not match")
    cdef const double* near
    cdef const double* far
    cdef Py_ssize_t i, j, k, at, first, last
    cdef double a, b, slope, turn, steepest, sharpest, poison
    for k in range(columns.shape[0]):
        j = column[k]
        first = start[j] if start else j * m
        last = start[j + 1] if start else first + m
        near = sized(values[group[k]], m)
        far = sized(values[(sides - 1) * count + group[k]], m)
        # The steps really taken, which rounding makes differ from those asked for.
        a, b = place[j] - point[j], place[(sides - 1) * n + j] - point[j]
        steepest = sharpest = poison = 0
        if a == b and not row:
            steepest = forward_column(center, near, a, entry + first, m)
            last = first
        for at in range(first, last):
            i = row[at] if row else at - first
            slope = (near[i] - center[i]) / a
            if a != b:  # the slope at x of the parabola through the three values
                turn = ((far[i] - center[i]) / b - slope) * (a / (b - a))
                slope -= turn
                sharpest = max(sharpest, fabs(turn))
            entry[at] = slope
            steepest = max(steepest, fabs(slope))
            poison += 0 * slope
        if poison != 0 or steepest != steepest:
            steepest = sharpest = NAN
        measure[j], measure[n + j] = steepest * fabs(a), 2 * sharpest * fabs(a)
        measure[2 * n + j] = steepest


cdef double forward_column(
    const double* center, const double* near, double step, double* slopes, Py_ssize_t m
) noexcept nogil:
    """The usual case of ``quotients``, in loops that the compiler turns into vector code."""
    cdef Py_ssize_t i, first = 0
    cdef double steepest = 0, poison = 0
    cdef blas_int rows, one = 1
    while first < m:
        rows = min(1024, m - first)
        for i in range(first, first + rows):
            slopes[i] = (near[i] - center[i]) / step
        poison += 0 * dasum(&rows, slopes + first, &one)
        if poison == 0:
            steepest = max(steepest, fabs(slopes[first + idamax(&rows, slopes + first, &one) - 1]))
        first += rows
    return steepest + poison


def column_errors(cnp.ndarray measures, double noise):
    """The relative errors of central differences: of rounding, of truncation, and the worst sum.

    The third derivative is taken to be to the second as the second is to the first.
    """
    cdef const double* measure = doubles(measures, 2)
    cdef Py_ssize_t j, n = measures.shape[1]
    cdef cnp.ndarray rounding = new_vector(n), truncation = new_vector(n)
    cdef double* rounded = doubles(rounding, 1)
    cdef double* truncated = doubles(truncation, 1)
    cdef double change, curved, worst = 0
    if measures.shape[0] != 3:
        raise ValueError("the shapes do not match")
    for j in range(n):
        change, curved = measure[j], measure[n + j] - 4 * noise
        rounded[j] = noise / max(change, measure[n + j], noise)
        truncated[j] = (curved / max(change, curved)) ** 2 / 6 if curved > 0 else 0
        if change != change:
            rounded[j], worst = NAN, INFINITY
        elif rounded[j] + truncated[j] > worst:
            worst = rounded[j] + truncated[j]
    return rounding, truncation, worst


def magnitude(cnp.ndarray x, cnp.ndarray base, cnp.ndarray measures):
    """The largest value or term ``x[j] * derivative``, whose rounding error the values carry."""
    cdef const double* point = doubles(x, 1)
    cdef const double* center = doubles(base, 1)
    cdef const double* measure = doubles(measures, 2)
    cdef Py_ssize_t i, n = x.shape[0]
    cdef double largest = 0
    if measures.shape[0] != 3 or measures.shape[1] != n:
        raise ValueError("the shapes do not match")
    for i in range(base.shape[0]):
        largest = max(largest, fabs(center[i]))
    for i in range(n):
        if fabs(point[i]) * measure[2 * n + i] > largest:
            largest = fabs(point[i]) * measure[2 * n + i]
    return min(largest, 1e300)


def not_above(cnp.ndarray values, cnp.ndarray columns, double threshold):
    """Those of ``columns`` whose value is NaN or at most ``threshold``, as a list."""
    cdef const double* value = doubles(values, 1)
    cdef const cnp.npy_intp* column = indices(columns, values.shape[0])
    cdef Py_ssize_t k
    return [column[k] for k in range(columns.shape[0]) if not value[column[k]] > threshold]


def group_columns(
    const cnp.npy_intp[::1] starts,
    const cnp.npy_intp[::1] rows,
    const cnp.npy_intp[::1] row_starts,
    const cnp.npy_intp[::1] row_columns,
    cnp.npy_intp[::1] groups,
):
    """Give each column the first group in which no other shares a row with it.

    The pattern is given by columns and by rows (Curtis, Powell and Reid 1974).
    """
    cdef cnp.npy_intp n = groups.shape[0], i, j, k, group
    cdef cnp.npy_intp[::1] barred_for = cnp.PyArray_ZEROS(1, &n, cnp.NPY_INTP, 0)
    for j in range(n):
        for i in range(starts[j], starts[j + 1]):
            for k in range(row_starts[rows[i]], row_starts[rows[i] + 1]):
                if row_columns[k] < j:
                    barred_for[groups[row_columns[k]]] = j
        group = 0
        while group < j and barred_for[group] == j:
            group += 1
        groups[j] = group
