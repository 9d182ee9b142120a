"""The objective along one direction, as a line search sees it."""

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite

from basin._core.runtime.arrays cimport new_vector
from basin._core.local.steps cimport longest_step, point_along
from basin._core.linalg.loops cimport inner, size_of, vector

cnp.import_array()

cdef double rounding = 4 * DBL_EPSILON
#: Two costs that differ by less than this share of their size may differ by rounding alone.
ROUNDING = rounding


@cython.final
@cython.no_gc
cdef class Trial:
    """A point on the line. A rejected one costs ``inf``; an unknown slope is NaN.

    It is ``too_high`` if it is rejected, or does not lower the cost as far as was asked.
    """

    cdef readonly double step, cost, slope
    cdef readonly bint too_high
    cdef readonly object x, gradient


cdef Trial new_trial(double step, double cost, x):
    cdef Trial trial = Trial.__new__(Trial)
    trial.step, trial.cost, trial.slope, trial.x = step, cost, NAN, x
    return trial


@cython.final
cdef class Line:
    """The points ``state.param + step * direction`` inside the problem's box.

    Attributes:
        origin: The trial at step 0.
        longest: The step at which the line leaves the box.
        rejections: How many trials had no finite cost or slope.
    """

    cdef object problem, box
    cdef cnp.ndarray direction
    cdef Py_ssize_t n
    cdef bint differenced
    cdef readonly Trial origin
    cdef readonly double longest
    cdef readonly Py_ssize_t rejections

    def __cinit__(self, problem, state, cnp.ndarray direction):
        x, gradient, self.differenced = state.param, state.gradient, state.differenced
        self.problem, self.box, self.direction = problem, problem.box, direction
        self.n = size_of(direction)
        self.origin = new_trial(0, state.cost, x)
        self.origin.gradient, self.origin.slope = gradient, self.slope_of(gradient)
        self.longest = longest_step(x, direction, self.box)

    def at(self, double step, double decrease=NAN, Trial lowest=None):
        """Evaluate one step, or as much of it as fits. Return None if it does not move.

        The trial must deliver the share ``decrease`` of what the slope promises (Armijo's
        condition) and be no higher than ``lowest``, each as far as rounding can tell. If it is
        not, its gradient is taken only to compare it with ``lowest``, and never by differences.
        """
        problem, step = self.problem, min(step, self.longest)
        x = point_along(self.origin.x, step, self.direction, self.box)
        if x is None:
            return None
        if (lowest is not None and not self.differenced) or problem.defines("cost_and_gradient"):
            cost, gradient = problem.cost_and_gradient(x)
        else:
            cost, gradient = problem.cost(x), None

        cdef Trial trial = new_trial(step, cost, x)
        trial.too_high = exceeds(trial.cost, self.origin.cost, decrease * step * self.origin.slope)
        trial.too_high |= lowest is not None and exceeds(trial.cost, lowest.cost, 0)
        cdef bint merely_high = trial.too_high and trial.cost < INFINITY
        if trial.cost == -INFINITY or (merely_high and gradient is None):
            return trial
        if trial.cost < INFINITY:
            trial.gradient = problem.gradient(x, cost) if gradient is None else gradient
            trial.slope = self.slope_of(trial.gradient)
        if not isfinite(trial.slope):
            trial.slope = NAN
            if not merely_high:
                trial.cost, trial.too_high = INFINITY, True
                self.rejections += 1
        return trial

    def value_at(self, double step):
        """The same with the cost alone."""
        step = min(step, self.longest)
        x = point_along(self.origin.x, step, self.direction, self.box)
        if x is None:
            return None
        cdef double cost = self.problem.cost(x)
        if not cost < INFINITY:
            cost = INFINITY
            self.rejections += 1
        return new_trial(step, cost, x)

    def with_gradient(self, Trial trial not None):
        """A trial from :meth:`value_at` with its gradient, or None if that is not finite."""
        if trial.cost == -INFINITY:
            return trial
        trial.gradient = self.problem.gradient(trial.x, trial.cost)
        trial.slope = self.slope_of(trial.gradient)
        return trial if isfinite(trial.slope) else None

    def is_too_short(self, double step):
        """Whether the decrease that the slope promises for this step is lost in rounding."""
        return -step * self.origin.slope <= rounding * fabs(self.origin.cost)

    def secant(self, Trial trial not None):
        """The step s to a trial, the change y of the gradient, and s·y / y·y.

        That is the inverse curvature, of the variables that moved; 0 unless clearly positive.
        """
        cdef Py_ssize_t i, n = self.n
        cdef cnp.ndarray step = new_vector(n), change = new_vector(n)
        cdef const double* x0 = vector(self.origin.x, n)
        cdef const double* x1 = vector(trial.x, n)
        cdef const double* g0 = vector(self.origin.gradient, n)
        cdef const double* g1 = vector(trial.gradient, n)
        cdef double* s = vector(step, n)
        cdef double* y = vector(change, n)
        cdef double squares = 0
        for i in range(n):
            s[i] = x1[i] - x0[i]
            y[i] = g1[i] - g0[i]
            if s[i] != 0:
                squares += y[i] * y[i]
        cdef double curvature = inner(s, y, n)
        if curvature > rounding * trial.step * fabs(self.origin.slope) and 0 < squares < INFINITY:
            return step, change, curvature / squares
        return step, change, 0.0

    cdef double slope_of(self, gradient) except? -1:
        return inner(vector(gradient, self.n), vector(self.direction, self.n), self.n)


cdef inline bint exceeds(double cost, double reference, double change) noexcept:
    return cost > reference + change + rounding * fabs(reference)
