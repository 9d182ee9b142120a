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
    cpdef Step within(self, cnp.ndarray scale, double radius, double guess)
    cpdef cnp.ndarray solve(self, Step step, cnp.ndarray right)
    cpdef cnp.ndarray times(self, cnp.ndarray vector)
    cpdef cnp.ndarray pull(self, cnp.ndarray residual)
    cpdef LinearModel augmented(self, cnp.ndarray curvature)
