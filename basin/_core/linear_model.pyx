"""The linear model of a least-squares problem, whatever holds its Jacobian, and its steps."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from basin._core.arrays cimport doubles, new_vector
from basin._core.loops cimport add_multiple, inner as dot, matrix as shaped, vector as sized
from basin._core.triangular cimport scaled_norm

cnp.import_array()


cdef class Step:
    """A step p, with what the model says of it.

    Attributes:
        vector: p.
        length: ‖Dp‖ for the scale D.
        damping: The λ for which (H + λD²) p = -g.
        predicted: The fall in the model's cost.
        slope: gᵀp.
        factor: What the model needs to solve with H + λD² again; None if p solves no such system.
    """

    def __init__(self, vector, length, predicted, slope, damping=0.0, factor=None):
        self.vector, self.length, self.predicted, self.slope = vector, length, predicted, slope
        self.damping, self.factor = damping, factor


cdef class LinearModel:
    """The cost near a point as gᵀp + ½ pᵀHp, with g = JᵀWr and H = JᵀWJ.

    Attributes:
        gradient: g.
        norms: The norms of the columns of W^½ J; NaN for a column that is not finite.
        finite: Whether all columns are. One that is zero or not finite is held: no step moves it.
    """

    cpdef Step damped(self, cnp.ndarray scale, double damping):
        """The step that solves (H + λD²) p = -g."""
        raise NotImplementedError

    cpdef double sensitivity(self, Step step, cnp.ndarray scale) except? -1:
        """-d log ‖Dp‖ / dλ at ``step``."""
        raise NotImplementedError

    cpdef double gradient_length(self, cnp.ndarray scale) except? -1:
        """‖D⁻¹g‖."""
        cdef Py_ssize_t j, n = self.gradient.shape[0]
        cdef const double* g = sized(self.gradient, n)
        cdef const double* d = sized(scale, n)
        cdef double total = 0
        for j in range(n):
            if d[j] > 0:
                total += (g[j] / d[j]) * (g[j] / d[j])
        return sqrt(total)

    def within(self, cnp.ndarray scale, double radius, double guess):
        """The step that minimises the model for ‖Dp‖ ≤ ``radius``, to a tenth of the radius.

        It is Newton's method on 1 / ‖Dp(λ)‖ from the damping ``guess``, safeguarded as in Moré,
        *The Levenberg-Marquardt algorithm: implementation and theory* (1978), §5.
        """
        cdef Step step = self.damped(scale, 0)
        if step.length <= 1.1 * radius:
            return step
        cdef double low = (step.length / radius - 1) / self.sensitivity(step, scale)
        cdef double high = self.gradient_length(scale) / radius
        if not 0 <= low <= high:
            low = 0
        cdef double damping = min(max(guess, low), high)
        for _ in range(30):
            if not (damping > 0 and low <= damping <= high):
                damping = max(1e-3 * high, sqrt(low) * sqrt(high))
            step = self.damped(scale, damping)
            if fabs(step.length - radius) <= 0.1 * radius:
                return step
            if step.length < radius:
                high = damping
            else:
                low = damping
            damping += (step.length / radius - 1) / self.sensitivity(step, scale)
        return self.damped(scale, high)


def length_of(cnp.ndarray vector, cnp.ndarray scale):
    """‖Dp‖."""
    cdef const double* p = doubles(vector, 1)
    return scaled_norm(sized(scale, vector.shape[0]), p, vector.shape[0])


def half_squared_norm(cnp.ndarray residual):
    """The cost of a least-squares problem."""
    cdef const double* r = doubles(residual, 1)
    return 0.5 * dot(r, r, residual.shape[0])


def inner(cnp.ndarray a, cnp.ndarray b):
    """aᵀb, with the same bits however many threads BLAS has."""
    cdef const double* first = doubles(a, 1)
    return dot(first, sized(b, a.shape[0]), a.shape[0])


def advance(
    cnp.ndarray solution,
    cnp.ndarray remainder,
    double length,
    cnp.ndarray direction,
    cnp.ndarray product,
):
    """A step of conjugate gradients along ``direction``, whose image is ``product``."""
    cdef double* x = doubles(solution, 1)
    cdef Py_ssize_t n = solution.shape[0]
    add_multiple(x, length, sized(direction, n), n)
    add_multiple(sized(remainder, n), -length, sized(product, n), n)


def widen(cnp.ndarray largest, cnp.ndarray values):
    """largest ← max(largest, |values|), where NaN counts for nothing."""
    cdef double* out = doubles(largest, 1)
    cdef const double* value = sized(values, largest.shape[0])
    cdef Py_ssize_t j
    for j in range(largest.shape[0]):
        if fabs(value[j]) > out[j]:
            out[j] = fabs(value[j])


def at_least(cnp.ndarray norms, double change, cnp.ndarray extent):
    """max(norms, change / extent), where an extent of 0 counts for nothing."""
    cdef const double* norm = doubles(norms, 1)
    cdef Py_ssize_t j, n = norms.shape[0]
    cdef const double* reach = sized(extent, n)
    cdef cnp.ndarray scale = new_vector(n)
    cdef double* out = sized(scale, n)
    for j in range(n):
        out[j] = max(norm[j], min(change / reach[j], 1e290)) if reach[j] > 0 else norm[j]
    return scale


def relative_size(cnp.ndarray vector, cnp.ndarray x, cnp.ndarray extent, double share):
    """The largest |p| / max(|x|, share * extent) over the variables."""
    cdef const double* p = doubles(vector, 1)
    cdef Py_ssize_t j, n = vector.shape[0]
    cdef const double* at = sized(x, n)
    cdef const double* reach = sized(extent, n)
    cdef double largest = 0
    for j in range(n):
        if p[j] != p[j]:
            return INFINITY
        if p[j] != 0:
            largest = max(largest, fabs(p[j]) / max(fabs(at[j]), share * reach[j]))
    return largest


def moved(cnp.ndarray x, cnp.ndarray vector):
    """x + p, or None if that is not finite."""
    cdef Py_ssize_t j, n = x.shape[0]
    cdef cnp.ndarray point = cnp.PyArray_NewCopy(x, cnp.NPY_CORDER)
    cdef double* out = sized(point, n)
    add_multiple(out, 1, sized(vector, n), n)
    for j in range(n):
        if not fabs(out[j]) < INFINITY:
            return None
    return point


def half_form(cnp.ndarray matrix, cnp.ndarray vector):
    """½ pᵀSp."""
    cdef const double* p = doubles(vector, 1)
    cdef Py_ssize_t j, n = vector.shape[0]
    cdef const double* rows = shaped(matrix, n, n)
    cdef double total = 0
    for j in range(n):
        total += p[j] * dot(rows + j * n, p, n)
    return 0.5 * total


def update_curvature(
    cnp.ndarray matrix, cnp.ndarray step, cnp.ndarray before, cnp.ndarray after, cnp.ndarray linear
):
    """The sized secant update of S, the part of the Hessian that JᵀJ leaves out.

    Over ``step`` the gradient went from ``before`` to ``after``, and the old Jacobian accounts
    for the change ``linear``, which is overwritten. Dennis, Gay and Welsch, *An adaptive
    nonlinear least-squares algorithm* (1981), §3 and §4.
    """
    cdef const double* s = doubles(step, 1)
    cdef Py_ssize_t i, j, n = step.shape[0]
    cdef const double* old = sized(before, n)
    cdef const double* new = sized(after, n)
    cdef double* miss = sized(linear, n)
    cdef double* rows = shaped(matrix, n, n)
    cdef double total = 0, wanted = 0, held = 0, size = 1, excess = 0, vi, vj
    for j in range(n):
        miss[j] = new[j] - old[j] - miss[j]
        total += s[j] * (new[j] - old[j])
        wanted += s[j] * miss[j]
        held += s[j] * dot(rows + j * n, s, n)
    if not fabs(held) < INFINITY:
        matrix.fill(0)
        return
    if fabs(wanted) < fabs(held):  # S vanishes with the residuals, and must not lag behind them
        size = fabs(wanted / held)
    for j in range(n * n):
        rows[j] *= size
    if not (total > 0 and fabs(wanted) < INFINITY):
        return
    for j in range(n):
        miss[j] -= dot(rows + j * n, s, n)
        excess += miss[j] * s[j]
    for i in range(n):
        vi = (new[i] - old[i]) / total
        for j in range(n):
            vj = (new[j] - old[j]) / total
            rows[i * n + j] += (miss[i] * vj + vi * miss[j]) - excess * (vi * vj)
