cimport numpy as cnp


cdef class Batch:
    cdef readonly object task, points
    cdef public object values
    cdef public Py_ssize_t started
    cdef public bint candidates

    cdef begin(self, task, points, bint candidates)


cpdef Py_ssize_t lowest_below(cnp.ndarray costs, double ceiling=*) except -2
