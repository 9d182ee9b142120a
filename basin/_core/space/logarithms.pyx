"""``exp`` and ``log`` of whole arrays, with the same rounding on every platform."""

import numpy as np

from basin._core.linalg.elementary cimport exp, log


def exp_of(values):
    """The exponential of each number."""
    result = np.array(values, dtype=np.float64, order="C")
    cdef double[::1] flat = result.reshape(-1)
    cdef Py_ssize_t i
    for i in range(flat.shape[0]):
        flat[i] = exp(flat[i])
    return result


def log_of(values):
    """The natural logarithm of each number."""
    result = np.array(values, dtype=np.float64, order="C")
    cdef double[::1] flat = result.reshape(-1)
    cdef Py_ssize_t i
    for i in range(flat.shape[0]):
        flat[i] = log(flat[i])
    return result
