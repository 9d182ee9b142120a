from basin._core.interpolation.lagrange cimport Lagrange


cdef class Models:
    cdef readonly Lagrange lagrange
    cdef readonly Py_ssize_t size, n, functions, inequalities
    cdef public double penalty
    cdef readonly double error
    cdef double[:, ::1] _points, _values, _gradients, _hessians, _axes, _inverse
    cdef double[::1] _weights, _multipliers, _defeats
    cdef double[::1] move, gradient, hessian, row, scores, squares
    cdef double[:, ::1] moves

    cdef double violation_of(self, const double* values) noexcept
    cdef double merit_of(self, const double* values) noexcept
    cdef void move_to(self, const double* x, double* move) noexcept
    cdef void predict(self, const double* move, double* values) noexcept
    cdef Py_ssize_t place_for(self, double radius, bint is_lower) noexcept
    cdef void add_to(self, Py_ssize_t function, double factor) noexcept
    cdef void lagrange_function(self, Py_ssize_t t) noexcept
    cdef void centre_on(self, Py_ssize_t t) noexcept
    cdef void shift_gradients(self) noexcept
    cdef bint is_wild(self, const double* found) noexcept
    cdef void compare_with_fresh(self, const double* found) noexcept
    cdef void forget(self, Py_ssize_t k) noexcept
