cimport numpy as cnp


cpdef double longest_step(cnp.ndarray point, cnp.ndarray direction, box) except? -1
cpdef point_along(cnp.ndarray point, double step, cnp.ndarray direction, box)
