cimport numpy as cnp


cdef class Step:
    cdef public cnp.ndarray vector
    cdef public double length, damping, predicted, slope
    cdef public object factor


cdef class LinearModel:
    cdef public cnp.ndarray gradient, norms
    cdef public bint finite

    cpdef Step damped(self, cnp.ndarray scale, double damping)
    cpdef double sensitivity(self, Step step, cnp.ndarray scale) except? -1
    cpdef double gradient_length(self, cnp.ndarray scale) except? -1
