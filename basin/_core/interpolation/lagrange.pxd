cdef class Lagrange:
    cdef readonly Py_ssize_t n, capacity
    cdef public Py_ssize_t count, centre
    cdef double[:, ::1] y, z, xi, upsilon
    # Of the point that was last tried.
    cdef double[::1] trial, ell, slope
    cdef double beta, cancelled
    cdef double[::1] along, across, short

    cdef void try_step(self, const double* step) noexcept
    cdef void denominators(self, double* out) noexcept
    cdef void squared_distances(self, bint from_trial, double* out) noexcept
    cdef void append(self) noexcept
    cdef void replace(self, Py_ssize_t t) noexcept
    cdef void remove(self, Py_ssize_t t) noexcept
    cdef void interpolate(self, const double* values, double* gradient, double* hessian) noexcept
    cdef Py_ssize_t factorize(
        self, const double* steps, Py_ssize_t count, Py_ssize_t* order
    ) noexcept
    cdef bint span(self, const double* steps, Py_ssize_t count, Py_ssize_t* order) noexcept
    cdef double* isolate(self, Py_ssize_t t) noexcept
