cdef bint diagonalize(double[:, ::1] a, double[:, ::1] vectors) noexcept nogil
