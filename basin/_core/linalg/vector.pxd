from libc.stdint cimport uint32_t, uint64_t


cdef extern from "linalg/simd/table.h" nogil:
    enum:
        CHACHA_BLOCKS "BASIN_CHACHA_BLOCKS"
        NORMAL_GROUP "BASIN_NORMAL_GROUP"
        PADDING "BASIN_PADDING"

    ctypedef struct Product "basin_product":
        Py_ssize_t rows, columns, depth
        const double* a
        Py_ssize_t a_row_stride, a_depth_stride
        const double* b
        double* c
        Py_ssize_t stride
        double keep, gain

    ctypedef struct Kernels "basin_kernels":
        void (*chacha)(const uint32_t*, uint64_t, uint64_t, uint64_t*) noexcept nogil
        void (*normals)(const uint64_t*, double*, Py_ssize_t) noexcept nogil
        void (*multiply)(const Product*) noexcept nogil
        Py_ssize_t tile_columns


cdef const Kernels* fastest() noexcept nogil
cdef const Kernels* portable() noexcept nogil
cdef Py_ssize_t padded(Py_ssize_t n) noexcept nogil
cdef object aligned_zeros(Py_ssize_t rows, Py_ssize_t width)
