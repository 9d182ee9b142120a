"""The loop that calls a Python objective, and the scans of what it returned."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy

from basin._core.arrays cimport doubles, new_vector

cnp.import_array()


def unknown_costs(Py_ssize_t count):
    """A new vector of NaN."""
    cdef cnp.ndarray costs = new_vector(count)
    cdef double* data = doubles(costs, 1)
    cdef Py_ssize_t i
    for i in range(count):
        data[i] = NAN
    return costs


def call_each(function, convert, batch):
    """Fill ``batch.values`` with ``function`` of each point from row ``batch.started`` on.

    Each call gets an array of its own. Anything but a float goes through ``convert``.
    ``batch.started`` counts the calls begun, also when one raises.
    """
    cdef cnp.ndarray points = batch.points, costs = batch.values, x
    cdef const double* rows = doubles(points, 2)
    cdef double* out = doubles(costs, 1)
    cdef Py_ssize_t count = points.shape[0], n = points.shape[1], started = batch.started
    if costs.shape[0] != count or started < 0:
        raise ValueError("the batch's values do not match its points")
    try:
        while started < count:
            PyErr_CheckSignals()
            x = new_vector(n)
            memcpy(cnp.PyArray_DATA(x), rows + started * n, n * sizeof(double))
            started += 1
            value = function(x)
            if PyFloat_Check(value):
                out[started - 1] = PyFloat_AS_DOUBLE(value)
            else:
                out[started - 1] = convert(value)
    finally:
        batch.started = started


def lowest_below(cnp.ndarray costs, double ceiling=INFINITY):
    """The index of the first lowest cost, or -1 if none is below ``ceiling``."""
    cdef const double* data = doubles(costs, 1)
    cdef Py_ssize_t i, lowest = -1
    for i in range(costs.shape[0]):
        if data[i] < ceiling:
            ceiling = data[i]
            lowest = i
    return lowest
