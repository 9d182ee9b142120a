"""Chooses the build of the vector kernels that this CPU runs, and lays out their matrices."""

cimport numpy as cnp

cnp.import_array()


cdef extern from "linalg/simd/table.h" nogil:
    const Kernels* basin_kernels_at(int level)


_LEVELS = ("portable", "avx2", "avx512", "neon")
cdef const Kernels* chosen


def instruction_sets():
    """The names of the builds that this CPU can run, the fastest last."""
    return [name for level, name in enumerate(_LEVELS) if basin_kernels_at(level) != NULL]


def use(name):
    """Switch the whole process to another build, so that tests and benchmarks reach each."""
    global chosen
    if name not in instruction_sets():
        raise ValueError(f"this CPU runs {instruction_sets()}, not {name!r}")
    chosen = basin_kernels_at(_LEVELS.index(name))


use(instruction_sets().pop())


cdef const Kernels* fastest() noexcept nogil:
    return chosen


cdef const Kernels* portable() noexcept nogil:
    return basin_kernels_at(0)


cdef Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """The width of a matrix with ``n`` columns: whole vectors, so that no loop has a remainder."""
    cdef Py_ssize_t width = (n + PADDING - 1) // PADDING * PADDING
    # Rows a multiple of 1 KiB apart would all compete for the same few cache sets.
    return width + PADDING if width % 128 == 0 else width


cdef object aligned_zeros(Py_ssize_t rows, Py_ssize_t width):
    """A matrix of zeros that starts on a cache line."""
    cdef cnp.npy_intp size = rows * width + PADDING
    cdef cnp.ndarray block = cnp.PyArray_ZEROS(1, &size, cnp.NPY_FLOAT64, 0)
    cdef Py_ssize_t skip = (-<size_t> cnp.PyArray_DATA(block) % 64) // sizeof(double)
    cdef cnp.npy_intp[2] shape = [rows, width]
    cdef cnp.ndarray matrix = cnp.PyArray_SimpleNewFromData(
        2, shape, cnp.NPY_FLOAT64, <double*> cnp.PyArray_DATA(block) + skip
    )
    cnp.set_array_base(matrix, block)
    return matrix
