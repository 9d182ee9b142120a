cimport numpy as cnp


cdef class CheckedOutputs:
    cdef readonly object value, nonpositive, zero, info


cdef class Batch:
    cdef readonly object task, points
    cdef public object values
    cdef readonly dict outputs
    cdef public Py_ssize_t started
    cdef public bint candidates

    cdef begin(self, task, points, bint candidates)
    cpdef put(self, Py_ssize_t row, value)


cpdef Py_ssize_t lowest_below(cnp.ndarray costs, double ceiling=*) except -2
