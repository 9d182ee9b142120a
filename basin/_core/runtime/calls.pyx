"""The loop that calls a Python objective, and the scans of what it returned."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.ref cimport Py_REFCNT
from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memcpy

from basin._core.runtime.arrays cimport doubles, new_vector
from basin._core.linalg.loops cimport fill

cnp.import_array()


cdef class CheckedOutputs:
    """A task's ``value``, with the two vectors and the info of the objective's ``Outputs``."""

    def __init__(self, value, nonpositive, zero, info):
        self.value, self.nonpositive, self.zero, self.info = value, nonpositive, zero, info


@cython.auto_pickle(False)
cdef class Batch:
    """Points on their way through an evaluator.

    It is filled in place, so it tells what was done even when the evaluator raises: ``started``
    counts the calls begun. A point without a value has NaN in ``values`` if the task is scalar,
    and None otherwise. Of ``candidates``, the cost alone decides whether one is the new best point.
    If any values came as ``CheckedOutputs``, ``outputs`` has those by row.
    """

    def __init__(self, task, points, bint candidates=False):
        self.begin(task, points, candidates)

    cdef begin(self, task, points, bint candidates):
        cdef Py_ssize_t count = len(points)
        self.task, self.points, self.candidates = task, points, candidates
        if task.scalar:
            self.values = new_vector(count)
            fill(doubles(self.values, 1), NAN, count)
        else:
            self.values = [None] * count

    cpdef put(self, Py_ssize_t row, value):
        """Give a row its value, which may have outputs."""
        if type(value) is CheckedOutputs:
            if self.outputs is None:
                self.outputs = {}
            self.outputs[row], value = value, (<CheckedOutputs> value).value
        elif self.outputs is not None:
            self.outputs.pop(row, None)
        self.values[row] = value

    def put_rows(self, Py_ssize_t start, values):
        """The same for the rows from ``start`` on, from a list or an array."""
        cdef Py_ssize_t row
        if type(values) is not list:
            self.values[start:start + len(values)] = values
            return
        for row in range(len(values)):
            self.put(start + row, values[row])

    def get(self, Py_ssize_t row):
        """A row's value as it was put."""
        if self.outputs is not None and row in self.outputs:
            return self.outputs[row]
        return self.values.item(row) if self.task.scalar else self.values[row]

    def reject(self, Py_ssize_t row):
        """Leave a row without a value."""
        self.put(row, NAN if self.task.scalar else None)

    def call_each(self, function, convert):
        """Fill ``values`` with ``function`` of each point from row ``started`` on.

        Each call gets an array that it may keep. Anything but a float goes through ``convert``.
        """
        cdef cnp.ndarray points = self.points, costs = self.values, x = None
        cdef const double* rows = doubles(points, 2)
        cdef double* out = doubles(costs, 1)
        cdef Py_ssize_t count = points.shape[0], n = points.shape[1], row
        if costs.shape[0] != count or self.started < 0:
            raise ValueError("the batch's values do not match its points")
        for row in range(self.started, count):
            PyErr_CheckSignals()
            if x is None or not is_spare(x, n):
                x = new_vector(n)
            memcpy(cnp.PyArray_DATA(x), rows + row * n, n * sizeof(double))
            self.started = row + 1
            value = function(x)
            if PyFloat_Check(value):
                out[row] = PyFloat_AS_DOUBLE(value)
            else:
                self.put(row, convert(value))

    def call_each_for_array(self, function, read, int ndim):
        """The same for a function that gives a vector or a Jacobian."""
        cdef cnp.ndarray points = self.points
        cdef const double* rows = doubles(points, 2)
        cdef Py_ssize_t row, n = points.shape[1]
        for row in range(max(0, self.started), points.shape[0]):
            PyErr_CheckSignals()
            self.started = row + 1
            self.values[row] = array_from(function, read, rows + row * n, n, ndim, None)


cdef inline bint is_spare(cnp.ndarray x, Py_ssize_t n) noexcept:
    """Whether the last call has let go of ``x`` and left its form alone, so it can serve again."""
    return (
        Py_REFCNT(x) == 1
        and cnp.PyArray_NDIM(x) == 1
        and x.shape[0] == n
        and cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT64
        and cnp.PyArray_ISCARRAY(x)
    )


def call_for_array(function, read, cnp.ndarray x, int ndim):
    """``read(function(x.copy()), x)``, for a function that gives a vector or a Jacobian."""
    return array_from(function, read, doubles(x, 1), x.shape[0], ndim, x)


cdef inline cnp.ndarray vector_of(const double* point, Py_ssize_t n):
    cdef cnp.ndarray x = new_vector(n)
    memcpy(cnp.PyArray_DATA(x), point, n * sizeof(double))
    return x


cdef array_from(function, read, const double* point, Py_ssize_t n, int ndim, x):
    """A plain array needs no reading, and one that nothing else refers to needs no copy."""
    value = function(vector_of(point, n))
    if not (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_NDIM(value) == ndim
        and cnp.PyArray_TYPE(value) == cnp.NPY_FLOAT64
        and cnp.PyArray_ISBEHAVED(value)
        and cnp.PyArray_ISONESEGMENT(value)
        and (ndim == 1 or cnp.PyArray_DIM(value, 1) == n)
    ):
        return read(value, vector_of(point, n) if x is None else x)
    if Py_REFCNT(value) == 1 and cnp.PyArray_CHKFLAGS(value, cnp.NPY_ARRAY_OWNDATA):
        return value
    return cnp.PyArray_NewCopy(value, cnp.NPY_KEEPORDER)


def all_finite(cnp.ndarray x):
    """Whether every number in a vector is finite."""
    cdef const double* data = doubles(x, 1)
    cdef Py_ssize_t i
    for i in range(x.shape[0]):
        if not -INFINITY < data[i] < INFINITY:
            return False
    return True


def largest_size(cnp.ndarray x):
    """The largest absolute value in a vector that has no NaN."""
    cdef const double* data = doubles(x, 1)
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(x.shape[0]):
        largest = max(largest, fabs(data[i]))
    return largest


cpdef Py_ssize_t lowest_below(cnp.ndarray costs, double ceiling=INFINITY) except -2:
    """The index of the first lowest cost, or -1 if none is below ``ceiling``."""
    cdef const double* data = doubles(costs, 1)
    cdef Py_ssize_t i, lowest = -1
    for i in range(costs.shape[0]):
        if data[i] < ceiling:
            ceiling = data[i]
            lowest = i
    return lowest


cpdef copy_of(array):
    """``array.copy()``, in a third of the time for a short float64 vector."""
    if not is_plain_vector(array):
        return array.copy()
    cdef cnp.ndarray copy = new_vector(cnp.PyArray_DIM(array, 0))
    memcpy(cnp.PyArray_DATA(copy), cnp.PyArray_DATA(array), copy.shape[0] * sizeof(double))
    return copy


def read_pair(convert, returned, x):
    """A copy of a float and a float64 vector as long as ``x``; else ``convert(returned, x)``."""
    if type(returned) is tuple and len(<tuple> returned) == 2:
        cost, gradient = <tuple> returned
        if PyFloat_Check(cost) and is_plain_vector(gradient) and len(gradient) == len(x):
            return PyFloat_AS_DOUBLE(cost), copy_of(gradient)
    return convert(returned, x)


cdef inline bint is_plain_vector(array):
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_NDIM(array) == 1
        and cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT64
        and cnp.PyArray_ISCARRAY_RO(array)
    )
