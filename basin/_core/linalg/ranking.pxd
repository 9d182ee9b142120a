cdef void rank(
    const double* values, Py_ssize_t count, Py_ssize_t* order, Py_ssize_t* spare
) noexcept nogil
