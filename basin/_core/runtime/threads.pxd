from libc.stdint cimport int64_t

ctypedef void (*Piece)(void* context, Py_ssize_t index) noexcept nogil

cdef void in_parallel(Piece piece, void* context, Py_ssize_t count, double products) noexcept nogil
cdef void advance(int64_t* counter, int64_t amount) noexcept nogil
cdef int64_t wait_for(int64_t* counter, int64_t least) noexcept nogil
