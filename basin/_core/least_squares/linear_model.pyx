"""The linear model of a least-squares problem, whatever holds its Jacobian, and its steps."""

cimport numpy as cnp
from libc.math cimport fabs, sqrt

from basin._core.runtime.arrays cimport doubles
from basin._core.linalg.loops cimport add_multiple, inner as dot, vector as sized
from basin._core.linalg.triangular cimport scaled_norm

cnp.import_array()


cdef class Step:
    """A step p, with what the model says of it.

    Attributes:
        vector: p.
        length: ‖Dp‖ for the scale D.
        damping: The λ for which (H + λD²) p = -g.
        predicted: The reduction in the model's cost.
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

    cpdef cnp.ndarray solve(self, Step step, cnp.ndarray right):
        """(H + λD²)⁻¹ ``right``, for the damping of ``step``."""
        raise NotImplementedError

    cpdef cnp.ndarray times(self, cnp.ndarray vector):
        """H p, with the held variables left out."""
        raise NotImplementedError

    cpdef cnp.ndarray pull(self, cnp.ndarray residual):
        """JᵀW (``residual`` - r): how the gradient would change if J did not."""
        raise NotImplementedError

    cpdef LinearModel augmented(self, cnp.ndarray curvature):
        """The model with ``curvature`` added to H, or None if that cannot be had."""
        return None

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

    cpdef Step within(self, cnp.ndarray scale, double radius, double guess):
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
            if fabs(step.length - radius) <= 0.1 * radius:  # (5.1)
                return step
            if step.length < radius:
                high = damping
            else:
                low = damping
            damping += (step.length / radius - 1) / self.sensitivity(step, scale)  # (5.4)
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
