"""The arithmetic of one Levenberg-Marquardt iteration: its region and its models.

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

    These follow from the Jacobian, and are set by :meth:`set_models`:
        scale: D.
        full_model: The model of the Jacobian as it is.
        reduced_model: The same without held variables or directions that are only noise.
        full_step: The Gauss-Newton step of ``reduced_model``.
        full_size: Its relative size.
    """

    cdef public double radius, damping, last_size, earlier_size, mismatch
    cdef public cnp.ndarray norms, extent, curvature
    cdef public bint wary, restarted, curved
    cdef public tuple last_step
    cdef readonly cnp.ndarray scale
    cdef readonly LinearModel full_model, reduced_model, model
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

    def set_models(
        self,
        cnp.ndarray x,
        double cost,
        LinearModel full_model not None,
        LinearModel reduced_model not None,
        bint full_rank,
    ):
        """Take in the models at a new point. To do so twice changes nothing.

        S is used only with a dense Jacobian of ``full_rank``.
        """
        cdef Py_ssize_t n = self.n
        widen(vector(self.norms, n), vector(full_model.norms, n), n)  # (6.3)
        widen(vector(self.extent, n), vector(x, n), n)
        self.x, self.cost, self.full_rank = x, cost, full_rank
        self.full_model, self.reduced_model = full_model, reduced_model
        self.scale = self.floored(0.3 * sqrt(2 * cost)) if self.wary else self.norms
        if self.last_step is not None:
            self.update_curvature()
        if not self.radius > 0:
            # Room for the variables to change by their own size or, if they have none, to fit.
            size = scaled_norm(vector(self.scale, n), vector(x, n), n)
            self.radius = max(size, 1e-3 * sqrt(2 * cost)) if size else sqrt(2 * cost)
        self.full_step = reduced_model.damped(self.scale, 0)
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

    def note_failure(self):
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
        if self.reduced_model is None:
            raise ValueError("the region has no models yet")
        if self.curved and self.full_rank:
            self.model = self.reduced_model.augmented(self.curvature)
        if self.model is None:
            self.model = self.reduced_model
            if self.full_step.length <= self.radius and not self.wary:
                return self.full_step
        return self.model.within(self.scale, self.radius, self.damping)

    def corrected(
        self, Step step not None, cnp.ndarray tried, cnp.ndarray residual, double actual_reduction
    ):
        """The step that allows for the linear model's error at ``tried``, if it looks better.

        With e = r(x + q) - r - Jq for the last try q, it is p - (H + λD²)⁻¹ JᵀWe.
        """
        if step.factor is None or self.model is None:
            return None
        cdef Py_ssize_t j, n = self.n
        cdef cnp.ndarray pulled = self.reduced_model.pull(residual)
        cdef cnp.ndarray error = self.reduced_model.times(tried)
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
        cdef cnp.ndarray image = self.reduced_model.times(change)
        add_multiple(slope, 1, vector(self.reduced_model.gradient, n), n)
        add_multiple(slope, 0.5, vector(image, n), n)
        cdef double gain = -inner(slope, c, n)
        cdef bint enough = actual_reduction + gain >= 0.25 * step.predicted
        return bent if enough and gain >= 0.1 * step.predicted else None

    def compare_models(self, Step step not None, double actual_reduction):
        """Use S next if it predicted the reduction better, unless the residuals are vanishing."""
        if self.curvature is None or not self.full_rank:
            return
        cdef double extra = 0.5 * self.form(vector(step.vector, self.n))
        cdef double plain = step.predicted + (0 if self.model is self.reduced_model else extra)
        cdef bint better = fabs(plain - extra - actual_reduction) < fabs(plain - actual_reduction)
        self.curved = better and actual_reduction < 0.2 * self.cost

    def record(self, cnp.ndarray step, cnp.ndarray residual):
        """Keep a successful ``step``, for the next update of S."""
        cdef Py_ssize_t j, n = self.n
        self.earlier_size, self.last_size = self.last_size, self.size_of(step)
        self.restarted, self.mismatch = False, INFINITY
        if not self.full_rank:
            return
        cdef cnp.ndarray pulled = self.full_model.pull(residual)
        cdef cnp.ndarray image = self.full_model.times(step)
        self.last_step = step, self.full_model.gradient, pulled
        cdef const double* norm = vector(self.full_model.norms, n)
        cdef const double* found = vector(pulled, n)
        cdef const double* expected = vector(image, n)
        cdef double error = 0
        for j in range(n):
            if norm[j] > 0:
                error = max(error, fabs(found[j] - expected[j]) / norm[j])
        error -= 1e-15 * scaled_norm(norm, vector(self.x, n), n)  # which rounding accounts for
        self.mismatch = max(error, 0) / scaled_norm(norm, vector(step, n), n)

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
        cdef const double* new = vector(self.full_model.gradient, n)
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
