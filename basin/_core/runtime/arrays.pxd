"""Making and reading the small arrays that cross into Python every iteration.

Taking a memoryview of an array costs more than a whole evaluation of a cheap objective, so
entry points that run once an iteration read their arguments through these checks instead.
"""

cimport numpy as cnp


cdef inline cnp.ndarray new_vector(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)


cdef inline cnp.ndarray new_matrix(cnp.npy_intp rows, cnp.npy_intp columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, 0)


cdef inline double* doubles(cnp.ndarray array, int ndim) except NULL:
    """The data of a C-contiguous float64 array with ``ndim`` dimensions."""
    if (
        array is None
        or cnp.PyArray_NDIM(array) != ndim
        or cnp.PyArray_TYPE(array) != cnp.NPY_FLOAT64
        or not cnp.PyArray_ISCARRAY_RO(array)
    ):
        raise TypeError(f"expected a C-contiguous float64 array with {ndim} dimensions")
    return <double*> cnp.PyArray_DATA(array)


cdef inline const cnp.npy_intp* indices(cnp.ndarray vector, Py_ssize_t limit) except NULL:
    """The data of a vector of indices, each of which is below ``limit``."""
    if (
        vector is None
        or cnp.PyArray_NDIM(vector) != 1
        or not cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(vector), cnp.NPY_INTP)
        or not cnp.PyArray_ISCARRAY_RO(vector)
    ):
        raise TypeError("expected a contiguous vector of indices")
    cdef const cnp.npy_intp* data = <cnp.npy_intp*> cnp.PyArray_DATA(vector)
    cdef Py_ssize_t i
    for i in range(vector.shape[0]):
        if not 0 <= data[i] < limit:
            raise IndexError(f"index {data[i]} is not below {limit}")
    return data
