from basin._core.linalg.loops cimport inner


cdef class Subproblem:
    cdef Py_ssize_t n, rows, held
    cdef double radius, shift
    cdef double[:, ::1] normals, basis, turned
    cdef double[::1] limits, lengths, multipliers, step
    cdef double[::1] best, slope, direction, reduced, solution, block, scratch
    cdef Py_ssize_t[::1] active, releases
    cdef unsigned char[::1] is_equality

    cdef void add_row(self, const double* normal, double limit, bint is_equality) noexcept
    cdef double minimize(
        self, const double* gradient, const double* hessian, double radius
    ) noexcept
    cdef void fit_multipliers(self, const double* gradient) noexcept
    cdef double value(self, const double* gradient, const double* hessian) noexcept
    cdef void free_all(self, const double* hessian) noexcept
    cdef void hold(self, Py_ssize_t row) noexcept
    cdef bint release(self, const double* hessian) noexcept
    cdef void aim_at_least(self) noexcept
    cdef void aim_downhill(self, const double* hessian) noexcept
    cdef bint advance(self) noexcept


cdef inline double quadratic(
    const double* gradient, const double* hessian, const double* step, Py_ssize_t n
) noexcept nogil:
    """gᵀd + ½ dᵀHd."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += step[i] * (gradient[i] + 0.5 * inner(hessian + i * n, step, n))
    return total
