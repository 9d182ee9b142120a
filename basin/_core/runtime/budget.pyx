"""The counters of a run and their limits. It is compiled because every evaluation passes here."""

cimport cython
from libc.math cimport INFINITY


@cython.auto_pickle(False)
cdef class Budget:
    """Raises the attributes of ``counts`` that a task names in its ``counters``."""

    cdef public object counts
    cdef public double max_nfev, max_njev

    def __init__(self, counts):
        self.counts, self.max_nfev, self.max_njev = counts, INFINITY, INFINITY

    cpdef Py_ssize_t allow(self, task, Py_ssize_t calls, bint all_or_none) except -1:
        """How many of these calls may be made. If none may, it raises ``refusal()``."""
        cdef tuple counters = task.counters
        cdef double room
        counts = self.counts
        if self.max_nfev < INFINITY and ("cost" in counters or "residual" in counters):
            room = self.max_nfev - <double> counts.cost - <double> counts.residual
            if calls > room:
                if all_or_none or room <= 0:
                    raise self.refusal(False)
                calls = <Py_ssize_t> room
        if self.max_njev < INFINITY and ("gradient" in counters or "jacobian" in counters):
            if calls > self.max_njev - <double> counts.gradient - <double> counts.jacobian:
                raise self.refusal(True)
        return calls

    cpdef Py_ssize_t count(self, task, Py_ssize_t calls) except? -1:
        """Count calls that have begun. Return the number of evaluations before them."""
        counts = self.counts
        cdef Py_ssize_t before = <Py_ssize_t> counts.cost + <Py_ssize_t> counts.residual
        for name in <tuple?> task.counters:
            setattr(counts, name, <Py_ssize_t> getattr(counts, name) + calls)
        return before

    def spend(self, task):
        """Allow and count one call. Return the number of evaluations before it."""
        return self.count(task, self.allow(task, 1, True))
