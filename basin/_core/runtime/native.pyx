"""Calls an objective that is compiled code, without the GIL."""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int64_t

from basin._core.runtime.arrays cimport doubles

cnp.import_array()

ctypedef double (*narrow_t)(int, double*) noexcept nogil
ctypedef double (*narrow_with_data_t)(int, double*, void*) noexcept nogil
ctypedef double (*wide_t)(int64_t, double*) noexcept nogil
ctypedef double (*wide_with_data_t)(int64_t, double*, void*) noexcept nogil


cdef class NativeFunction:
    """The function in a capsule: ``double f(n, double *x)``, with a ``void *`` if it takes data.

    ``n`` is an ``int`` or, if ``wide``, 64 bits. The capsule's context is the data, and
    ``owner`` is whatever keeps the code and the data alive.
    """

    cdef void* address
    cdef void* data
    cdef bint wide, takes_data
    cdef readonly object owner

    def __cinit__(self, capsule, bint wide, bint takes_data, owner):
        self.address = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
        self.data = PyCapsule_GetContext(capsule)
        self.wide = wide
        self.takes_data = takes_data
        self.owner = owner

    def __call__(self, cnp.ndarray x):
        cdef double* point = doubles(x, 1)
        cdef int64_t n = x.shape[0]
        cdef double value
        with nogil:
            if self.wide and self.takes_data:
                value = (<wide_with_data_t> self.address)(n, point, self.data)
            elif self.wide:
                value = (<wide_t> self.address)(n, point)
            elif self.takes_data:
                value = (<narrow_with_data_t> self.address)(<int> n, point, self.data)
            else:
                value = (<narrow_t> self.address)(<int> n, point)
        return value
