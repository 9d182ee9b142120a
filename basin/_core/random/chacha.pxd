from libc.stdint cimport uint32_t, uint64_t


cdef class ChaCha8:
    cdef readonly tuple key
    cdef readonly uint64_t stream
    cdef public uint64_t position
    cdef uint32_t words[8]
    cdef uint64_t buffer[128]
    cdef uint64_t buffered_at
    cdef bint buffered

    cdef void fill_bits(self, uint64_t* out, Py_ssize_t count) noexcept nogil
    cdef void fill_normal(self, double* out, Py_ssize_t count) noexcept nogil
