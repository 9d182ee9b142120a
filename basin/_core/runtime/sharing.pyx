"""Atomic claims on memory that processes share, a worker's watch on its parent, and file locks."""

cimport numpy as cnp
from libc.stdint cimport int64_t

cnp.import_array()

cdef extern from "runtime/sharing.h" nogil:
    bint basin_swap(int64_t* cell, int64_t expected, int64_t wanted)
    void basin_end_group_at_eof(int descriptor)
    bint basin_set_read_lock(int descriptor, int64_t start, int64_t length, bint on)


cdef int64_t* cells_of(cnp.ndarray cells) except NULL:
    if (
        cells is None
        or cnp.PyArray_NDIM(cells) != 1
        or cnp.PyArray_TYPE(cells) != cnp.NPY_INT64
        or not cnp.PyArray_ISCARRAY(cells)
    ):
        raise TypeError("expected a writable, contiguous int64 vector")
    return <int64_t*> cnp.PyArray_DATA(cells)


def swap(cnp.ndarray cells, Py_ssize_t index, int64_t expected, int64_t wanted):
    """Set one cell to ``wanted`` if it holds ``expected``, atomically. Tell whether it did."""
    cdef int64_t* data = cells_of(cells)
    if not 0 <= index < cells.shape[0]:
        raise IndexError(f"there is no cell {index}")
    return basin_swap(data + index, expected, wanted)


def swap_first(cnp.ndarray cells, size_t start, int64_t expected, int64_t wanted):
    """Swap the first cell from ``start`` on that holds ``expected``. Return its index, or -1."""
    cdef int64_t* data = cells_of(cells)
    cdef size_t i
    for i in range(start, <size_t> cells.shape[0]):
        if basin_swap(data + i, expected, wanted):
            return i
    return -1


def swap_all(cnp.ndarray cells, int64_t expected, int64_t wanted):
    """Swap every cell that holds ``expected``, and list their indices."""
    cdef int64_t* data = cells_of(cells)
    cdef Py_ssize_t i
    return [i for i in range(cells.shape[0]) if basin_swap(data + i, expected, wanted)]


def end_group_at_eof(int descriptor):
    """Wait until a pipe is closed at its other end, then kill this whole process group.

    It never takes the GIL back, so it works while the objective is stuck in compiled code.
    """
    with nogil:
        basin_end_group_at_eof(descriptor)


def set_read_lock(int descriptor, int64_t start, int64_t length, bint on):
    """Take or drop a read lock that belongs to the open file. False if the system does not."""
    return basin_set_read_lock(descriptor, start, length, on)
