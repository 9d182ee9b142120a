"""Counts evaluations, enforces their limits and keeps the best point.

It is compiled because every evaluation passes here. ``framework/problem/counting.py`` adds what
is rarer: constraints, penalties, outputs and points in flight.
"""

cimport cython
from libc.math cimport INFINITY

from basin._core.runtime.calls cimport Batch, CheckedOutputs, lowest_below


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

    cpdef Py_ssize_t spend(self, task) except? -1:
        """Allow and count one call. Return the number of evaluations before it."""
        return self.count(task, self.allow(task, 1, True))


@cython.auto_pickle(False)
cdef class Counter:
    """Takes points in the solver's coordinates, gives ``evaluator`` the user's, and writes ``log``.

    If it is ``constrained``, a point needs its constraint values to compete for the best. While
    it ``checks_outputs``, plain costs go to ``note_outputs`` too.
    """

    cdef public Budget budget
    cdef public object log, log_scale, evaluator
    cdef public bint constrained, checks_outputs

    def call(self, task, x):
        """The value of a task at one point, which is NaN or None if that is rejected."""
        cdef Py_ssize_t before = self.budget.spend(task)
        scale = self.log_scale
        value = self.evaluator.evaluate_one(task, x if scale is None else scale.to_user(x))
        if type(value) is CheckedOutputs or self.checks(task):
            value = self.without_outputs(task, x, value, before)
        if value is None:
            return None
        first, kind = value[0] if type(value) is tuple else value, task.kinds[0]
        if kind == "residual":
            self.check_size(first)
            first = self.cost_of_residual(first)
        if not self.constrained and kind in ("cost", "residual"):
            self.consider_one(x, first, before)
        return value if scale is None else scale.chain_rule(task.kinds, x, value)

    def evaluate(self, task, points, bint probe, penalties=None):
        """Evaluate the rows together. If the budget pays for only some, it raises after those.

        A ``probe`` is no candidate for the best point, and of use only if all of its batch fit.
        """
        cdef Py_ssize_t count = len(points), allowed = self.budget.allow(task, count, probe), before
        cdef bint cost_decides = penalties is None and not (probe or self.constrained)
        cdef Batch batch = Batch.__new__(Batch)
        rows = points if allowed == count else points[:allowed]
        rows = rows if self.log_scale is None else self.log_scale.to_user(rows)
        batch.begin(task, rows, cost_decides and task.scalar)
        cdef bint is_whole = False
        interruption = None
        try:
            self.evaluator.evaluate(batch)
            is_whole = True
        finally:
            before = self.budget.count(task, batch.started)
            if batch.outputs is not None or self.checks(task):
                interruption = self.note_outputs(batch, probe, is_whole)
            if batch.candidates:
                self.consider_rows(points, batch.values, before)
            elif not probe:
                self.consider_batch(points, batch, penalties, before)
        if interruption is not None:
            raise interruption
        if allowed < count:
            raise self.budget.refusal(False)
        return batch

    cdef inline bint checks(self, task) except -1:
        return self.checks_outputs and "cost" in task.counters

    cpdef consider_one(self, x, double cost, Py_ssize_t before):
        """Let a feasible point compete for the best. ``before`` is the count that precedes it."""
        best = self.log.best
        if cost < cost_to_beat(best):
            best.keep(x, cost, before + 1)

    cpdef consider_rows(self, points, costs, Py_ssize_t before):
        """The same for rows of feasible points."""
        best = self.log.best
        cdef Py_ssize_t row = lowest_below(costs, cost_to_beat(best))
        if row >= 0:
            best.keep(points[row], costs.item(row), before + row + 1)


cdef inline double cost_to_beat(best) except? -1:
    return <double> best.cost + <double> best.penalty if best.feasible else INFINITY
