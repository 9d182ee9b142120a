cdef class CostHistory:
    cdef readonly size_t window
    cdef public size_t patience, generations, thinnings, flat_for, rejected_for
    cdef public double level, gap, scale, last_variation, spread, least, precision
    cdef public bint scale_is_final, stagnant, noteworthy, is_still
    cdef double[::1] recent
    cdef double[:, ::1] long_run
    cdef Py_ssize_t[:, ::1] ranks

    cpdef double threshold(self, double tol_fun)
    cpdef double recent_range(self, size_t generations=*)
    cpdef bint has_levelled(self)
    cdef bint is_only_noise(self)
    cdef void note(
        self, double best, double median, double worst, double spread, double progress
    ) noexcept nogil
    cdef void find_scale(self, double variation, double spread) noexcept nogil
    cdef void review(self, size_t entries) noexcept nogil
    cdef double least_recent(self, size_t newest, size_t count) noexcept nogil
