"""The permutation that sorts a population: stable, with NaN last."""

import numpy as np

from libc.math cimport isnan
from libc.string cimport memcpy

cdef enum:
    SHORT = 32  # up to here, counting without branches beats merging


def ranking(const double[::1] values):
    """The indices of ``values`` from the lowest to the highest."""
    cdef Py_ssize_t count = values.shape[0]
    order = np.empty((2, count), np.intp)
    cdef Py_ssize_t[:, ::1] work = order
    if count:
        with nogil:
            rank(&values[0], count, &work[0, 0], &work[1, 0])
    return order[0]


cdef void rank(
    const double* values, Py_ssize_t count, Py_ssize_t* order, Py_ssize_t* spare
) noexcept nogil:
    cdef Py_ssize_t i, numbers = 0
    for i in range(count):
        if not isnan(values[i]):
            order[numbers] = i
            numbers += 1
    merge_sort(values, order, numbers, spare)
    for i in range(count):
        if isnan(values[i]):
            order[numbers] = i
            numbers += 1


cdef void merge_sort(
    const double* values, Py_ssize_t* order, Py_ssize_t count, Py_ssize_t* spare
) noexcept nogil:
    if count <= SHORT:
        counting_sort(values, order, count)
        return
    cdef Py_ssize_t half = count // 2, left = 0, right = half
    merge_sort(values, order, half, spare)
    merge_sort(values, order + half, count - half, spare)
    memcpy(spare, order, half * sizeof(Py_ssize_t))
    while left < half:
        if right < count and values[order[right]] < values[spare[left]]:
            order[left + right - half] = order[right]
            right += 1
        else:
            order[left + right - half] = spare[left]
            left += 1


cdef void counting_sort(const double* values, Py_ssize_t* order, Py_ssize_t count) noexcept nogil:
    """Each value's place is the number of values that come before it."""
    cdef double[SHORT] keys
    cdef Py_ssize_t[SHORT] indices
    cdef Py_ssize_t i, j, place
    for i in range(count):
        indices[i], keys[i] = order[i], values[order[i]]
    for i in range(count):
        place = 0
        for j in range(i):
            place += keys[j] <= keys[i]
        for j in range(i + 1, count):
            place += keys[j] < keys[i]
        order[place] = indices[i]
