"""The arithmetic of one Levenberg-Marquardt iteration: its region, its models and its trials.

The method, and the reasons for its parts, are in ``solvers/least_squares/levenberg_marquardt.py``.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, sqrt

from basin._core.runtime.arrays cimport doubles, new_matrix, new_vector
from basin._core.least_squares.linear_model cimport LinearModel, Step
from basin._core.linalg.loops cimport add_multiple, fill, inner, matrix, rescale, vector
from basin._core.linalg.triangular cimport scaled_norm

cnp.import_array()

cdef int CORRECTIONS = 3
# A variable that tends to 0 is measured against this share of the largest that it has been.
cdef double VANISHED = 1e-8


cdef inline cnp.ndarray zeros(Py_ssize_t n):
    cdef cnp.ndarray values = new_vector(n)
    fill(vector(values, n), 0, n)
    return values


@cython.auto_pickle(False)
cdef class Region:
    """A trust region ‖Dp‖ ≤ radius, and what the steps so far have shown of the curvature.

    Attributes:
        radius: NaN until it is laid out.
        damping: The λ of the last step.
        norms: The largest norms that the Jacobian's columns have had.
        extent: The largest magnitude that each variable has had.
        wary: Whether a step has failed, after which D has a floor.
        restarted: Whether the region has been laid out afresh at this point.
        curvature: S, the estimate of the Hessian less JᵀJ; None until it is first updated.
        curved: Whether S made the better prediction of the last step.
        last_step: The step, the gradient before it, and the change in the gradient that the old
            Jacobian accounts for, until the new gradient is known.
        last_size, earlier_size: The relative sizes of the last two steps.
        mismatch: The relative error of the Jacobian along the last step.

    These follow from the Jacobian, and are set by :meth:`survey`:
        scale: D.
        whole: The model of the Jacobian as it is.
        usable: The same without held variables, and without directions that are only noise.
        full_step: The Gauss-Newton step of ``usable``.
        full_size: Its relative size.
    """

    cdef public double radius, damping, last_size, earlier_size, mismatch
    cdef public cnp.ndarray norms, extent, curvature
    cdef public bint wary, restarted, curved
    cdef public tuple last_step
    cdef readonly cnp.ndarray scale
    cdef readonly LinearModel whole, usable, model
    cdef readonly Step full_step
    cdef readonly double full_size
    cdef cnp.ndarray x
    cdef double cost
    cdef bint full_rank
    cdef Py_ssize_t n

    def __init__(self, Py_ssize_t n):
        self.n, self.norms, self.extent = n, zeros(n), zeros(n)
        self.radius, self.damping = NAN, 0
        self.last_size = self.earlier_size = self.mismatch = INFINITY

    def restart(self):
        """Forget all but the extents, lest it be the region's shape that stops the steps."""
        self.norms, self.radius = zeros(self.n), NAN
        self.wary, self.restarted, self.curved = False, True, False
        self.curvature = self.last_step = None

    def survey(
        self,
        cnp.ndarray x,
        double cost,
        LinearModel whole not None,
        LinearModel usable not None,
        bint full_rank,
    ):
        """Take in the models at a new point. To do so twice changes nothing.

        S is used only with a dense Jacobian of ``full_rank``.
        """
        cdef Py_ssize_t n = self.n
        widen(vector(self.norms, n), vector(whole.norms, n), n)
        widen(vector(self.extent, n), vector(x, n), n)
        self.x, self.cost, self.full_rank = x, cost, full_rank
        self.whole, self.usable = whole, usable
        self.scale = self.floored(0.3 * sqrt(2 * cost)) if self.wary else self.norms
        if self.last_step is not None:
            self.update_curvature()
        if not self.radius > 0:
            # Room for the variables to change by their own size or, if they have none, to fit.
            size = scaled_norm(vector(self.scale, n), vector(x, n), n)
            self.radius = max(size, 1e-3 * sqrt(2 * cost)) if size else sqrt(2 * cost)
        self.full_step = usable.damped(self.scale, 0)
        self.full_size = self.size_of(self.full_step.vector)

    cpdef cnp.ndarray floored(self, double change):
        """``norms``, raised so that moving a variable by its extent counts as this ``change``."""
        cdef const double* norm = vector(self.norms, self.n)
        cdef const double* extent = vector(self.extent, self.n)
        cdef cnp.ndarray scale = new_vector(self.n)
        cdef double* out = vector(scale, self.n)
        cdef Py_ssize_t j
        for j in range(self.n):
            out[j] = max(norm[j], min(change / extent[j], 1e290)) if extent[j] > 0 else norm[j]
        return scale

    def grow_wary(self):
        """Take note that a step has failed."""
        if not self.restarted:
            self.wary, self.scale = True, self.floored(0.3 * sqrt(2 * self.cost))

    cpdef double size_of(self, cnp.ndarray step) except? -1:
        """The largest share of its own size by which ``step`` moves a variable."""
        cdef const double* p = vector(step, self.n)
        cdef const double* x = vector(self.x, self.n)
        cdef const double* extent = vector(self.extent, self.n)
        cdef double largest = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            if p[j] != p[j]:
                return INFINITY
            if p[j] != 0:
                largest = max(largest, fabs(p[j]) / max(fabs(x[j]), VANISHED * extent[j]))
        return largest

    def propose(self):
        """The step to the minimum in the region, of the ``model`` that has been the better."""
        self.model = None
        if self.usable is None:
            raise ValueError("the region has not been surveyed")
        if self.curved and self.full_rank:
            self.model = self.usable.augmented(self.curvature)
        if self.model is None:
            self.model = self.usable
            if self.full_step.length <= self.radius and not self.wary:
                return self.full_step
        return self.model.within(self.scale, self.radius, self.damping)

    def attempt(self, Step step not None, cnp.ndarray point, residual_at, cost_of, allows, accept):
        """Evaluate the proposed ``step``, which leads to ``point``, and set the next radius.

        While it falls short it is corrected, to points that ``allows`` (if not None). If the
        cost has fallen, ``accept(point, cost, residual)`` is called, even when an evaluation
        raises. Returns the fall.
        """
        cdef cnp.ndarray taken = step.vector, residual = None, bent, nearby
        cdef double cost = INFINITY, lower, start = self.cost
        if self.model is None:
            raise ValueError("no step has been proposed")
        if point is not None:
            residual = residual_at(point)
            cost = cost_of(residual)
        if not cost < INFINITY:
            self.resize(step, -INFINITY)
            return -INFINITY
        self.compare_models(step, start - cost)
        try:
            for _ in range(CORRECTIONS):
                if start - cost >= 0.75 * step.predicted or step.predicted < 1e-12 * start:
                    break
                bent = self.corrected(step, taken, residual, start - cost)
                nearby = None if bent is None else moved(self.x, bent)
                if nearby is None or not (allows is None or allows(self.x, nearby)):
                    break
                values = residual_at(nearby)
                lower = cost_of(values)
                if not lower < cost:
                    break
                taken, point, residual, cost = bent, nearby, values, lower
        finally:
            if cost < start:
                self.record(taken, residual)
                accept(point, cost, residual)
        self.resize(step, start - cost)
        return start - cost

    cdef cnp.ndarray corrected(
        self, Step step, cnp.ndarray tried, cnp.ndarray residual, double fall
    ):
        """The step that allows for the linear model's error at ``tried``, if it looks better.

        With e = r(x + q) - r - Jq for the last try q, it is p - (H + λD²)⁻¹ JᵀWe.
        """
        if step.factor is None:
            return None
        cdef Py_ssize_t j, n = self.n
        cdef cnp.ndarray pulled = self.usable.pull(residual), error = self.usable.times(tried)
        cdef cnp.ndarray change = new_vector(n)
        cdef double* e = vector(error, n)
        cdef double* c = vector(change, n)
        cdef double* slope = vector(pulled, n)
        for j in range(n):
            e[j] = slope[j] - e[j]
        cdef cnp.ndarray bent = self.model.solve(step, error)
        cdef double* q = vector(bent, n)
        cdef const double* p = vector(step.vector, n)
        cdef const double* last = vector(tried, n)
        for j in range(n):
            q[j] = p[j] - q[j]
            c[j] = q[j] - last[j]
        if not scaled_norm(vector(self.scale, n), c, n) <= 0.5 * step.length:
            return None
        cdef cnp.ndarray image = self.usable.times(change)
        add_multiple(slope, 1, vector(self.usable.gradient, n), n)
        add_multiple(slope, 0.5, vector(image, n), n)
        cdef double gain = -inner(slope, c, n)
        if gain >= 0.1 * step.predicted and fall + gain >= 0.25 * step.predicted:
            return bent
        return None

    cdef void resize(self, Step step, double fall) noexcept:
        cdef double share
        self.damping = step.damping
        if fall >= 0.75 * step.predicted or (fall >= 0.25 * step.predicted and step.damping == 0):
            # A step that a bound cut short says nothing against the radius.
            self.radius = max(3 * step.length, self.radius if step.factor is None else 0)
        elif fall <= 0:
            # The minimum of the parabola along the step, which is 0 for a rejected point.
            share = 0.5 * step.slope / (step.slope + fall) if step.slope < 0 else 0
            self.radius = min(step.length, self.radius) * (share if share > 0.1 else 0.1)
        elif fall < 0.25 * step.predicted:
            self.radius = 0.5 * step.length

    cdef int compare_models(self, Step step, double fall) except -1:
        """Use S next if it predicted this ``fall`` better, unless the residuals are vanishing."""
        if self.curvature is None or not self.full_rank:
            return 0
        cdef double extra = 0.5 * self.form(vector(step.vector, self.n))
        cdef double plain = step.predicted + (0 if self.model is self.usable else extra)
        self.curved = fall < 0.2 * self.cost and fabs(plain - extra - fall) < fabs(plain - fall)
        return 0

    cdef int record(self, cnp.ndarray step, cnp.ndarray residual) except -1:
        """Keep what a successful ``step`` has to teach."""
        cdef Py_ssize_t j, n = self.n
        self.earlier_size, self.last_size = self.last_size, self.size_of(step)
        self.restarted, self.mismatch = False, INFINITY
        if not self.full_rank:
            return 0
        cdef cnp.ndarray pulled = self.whole.pull(residual), image = self.whole.times(step)
        self.last_step = step, self.whole.gradient, pulled
        cdef const double* norm = vector(self.whole.norms, n)
        cdef const double* found = vector(pulled, n)
        cdef const double* expected = vector(image, n)
        cdef double error = 0
        for j in range(n):
            if norm[j] > 0:
                error = max(error, fabs(found[j] - expected[j]) / norm[j])
        error -= 1e-15 * scaled_norm(norm, vector(self.x, n), n)  # which rounding accounts for
        self.mismatch = max(error, 0) / scaled_norm(norm, vector(step, n), n)
        return 0

    cdef double form(self, const double* p) except? -1:
        """pᵀSp."""
        cdef const double* rows = matrix(self.curvature, self.n, self.n)
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            total += p[j] * inner(rows + j * self.n, p, self.n)
        return total

    cdef int update_curvature(self) except -1:
        """The sized secant update of Dennis, Gay and Welsch (1981), §3 and §4."""
        cdef Py_ssize_t i, j, n = self.n
        step, before, linear = self.last_step
        self.last_step = None
        cdef const double* s = vector(step, n)
        cdef const double* old = vector(before, n)
        cdef const double* new = vector(self.whole.gradient, n)
        cdef double* miss = vector(linear, n)
        cdef double held = INFINITY if self.curvature is None else self.form(s)
        if not fabs(held) < INFINITY:
            self.curvature, held = new_matrix(n, n), 0
            fill(matrix(self.curvature, n, n), 0, n * n)
        cdef double* rows = matrix(self.curvature, n, n)
        cdef double total = 0, excess, vi, vj
        for j in range(n):
            miss[j] = new[j] - old[j] - miss[j]
            total += s[j] * (new[j] - old[j])
        cdef double wanted = inner(s, miss, n)
        if fabs(wanted) < fabs(held):  # S vanishes with the residuals, and must not lag behind
            rescale(rows, fabs(wanted / held), n * n)
        if not (total > 0 and fabs(wanted) < INFINITY):
            return 0
        for j in range(n):
            miss[j] -= inner(rows + j * n, s, n)
        excess = inner(miss, s, n)
        for i in range(n):
            vi = (new[i] - old[i]) / total
            for j in range(n):
                vj = (new[j] - old[j]) / total
                rows[i * n + j] += (miss[i] * vj + vi * miss[j]) - excess * (vi * vj)
        return 0


cdef inline void widen(double* largest, const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        if fabs(values[j]) > largest[j]:
            largest[j] = fabs(values[j])


cpdef cnp.ndarray moved(cnp.ndarray x, cnp.ndarray step):
    """x + p, or None if that is not finite."""
    cdef const double* at = doubles(x, 1)
    cdef Py_ssize_t j, n = x.shape[0]
    cdef const double* p = vector(step, n)
    cdef cnp.ndarray point = new_vector(n)
    cdef double* out = vector(point, n)
    for j in range(n):
        out[j] = at[j] + p[j]
        if not fabs(out[j]) < INFINITY:
            return None
    return point
