"""What a fitted polynomial says about where to search. Its layout is that of ``quadratic``."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from basin._core.runtime.arrays cimport doubles, new_matrix, new_vector
from basin._core.cma.covariance cimport Covariance
from basin._core.linalg.elementary cimport exp, log
from basin._core.linalg.jacobi cimport diagonalize
from basin._core.linalg.loops cimport add_multiple, clamp, fill, inner
from basin._core.linalg.vector cimport aligned_zeros

cnp.import_array()

# A curvature below this share of the largest is taken for an error of the fit.
cdef double FLATTEST = 1e-4


@cython.final
@cython.auto_pickle(False)
cdef class Curvature:
    """A polynomial in ``n`` variables along the axes of its Hessian, scaled to a size of 1."""

    cdef Py_ssize_t n
    cdef cnp.ndarray storage, rotation
    cdef double* slopes
    cdef double* curvatures
    cdef double* axes  # as rows, or NULL if they are the coordinates

    def __cinit__(self, cnp.ndarray coefficients, Py_ssize_t n):
        cdef const double* c = doubles(coefficients, 1)
        cdef Py_ssize_t size = coefficients.shape[0], i
        if n < 1 or size not in (1 + n, 1 + 2 * n, (n + 1) * (n + 2) // 2):
            raise ValueError(f"no polynomial in {n} variables has {size} coefficients")
        self.n, self.storage = n, new_matrix(2, n)
        self.slopes = doubles(self.storage, 2)
        self.curvatures = self.slopes + n
        cdef double unit = 1e-300
        for i in range(1, size):
            unit = max(unit, fabs(c[i]))
        for i in range(n):
            self.slopes[i] = c[1 + i] / unit
            self.curvatures[i] = 2 * (c[1 + n + i] / unit) if size > 1 + n else 0
        if size > 1 + 2 * n:
            self.rotate(c + 1 + 2 * n, unit)

    cdef int rotate(self, const double* products, double unit) except -1:
        cdef Py_ssize_t n = self.n, i, j
        self.rotation = new_matrix(2 * n, n)
        cdef double[:, ::1] both = self.rotation, hessian = both[:n], axes = both[n:]
        self.axes = &axes[0, 0]
        fill(self.axes, 0, n * n)
        for i in range(n):
            for j in range(i):
                hessian[i, j] = hessian[j, i] = products[j] / unit
            hessian[i, i], axes[i, i] = self.curvatures[i], 1
            products += i
        diagonalize(hessian, axes)
        for i in range(n):
            self.curvatures[i] = hessian[i, i]
            hessian[i, i] = inner(self.axes + i * n, self.slopes, n)
        for i in range(n):
            self.slopes[i] = hessian[i, i]
        return 0

    def least_within(self, double radius):
        """The least point of a ball round 0, or None if the polynomial has no slope there.

        It is −(H + µI)⁻¹g for the least µ that makes it a minimum inside the ball (Moré and
        Sorensen 1983), which bisection finds. In their "hard case" it stops short of the edge.
        """
        cdef Py_ssize_t n = self.n, i
        cdef double steepness = sqrt(inner(self.slopes, self.slopes, n)), low = 0, shift = 0
        if not 0 < steepness < INFINITY:
            return None
        for i in range(n):
            low = max(low, -self.curvatures[i])
        if low or not self.squared_length(0) <= radius * radius:
            shift = low * (1 + 1e-15) + steepness / radius
            for _ in range(30):
                if self.squared_length(0.5 * (low + shift)) <= radius * radius:
                    shift = 0.5 * (low + shift)
                else:
                    low = 0.5 * (low + shift)
        cdef cnp.ndarray point = new_vector(n)
        cdef double* z = doubles(point, 1)
        fill(z, 0, n)
        for i in range(n):
            if self.axes == NULL:
                z[i] = self.step(i, shift)
            else:
                add_multiple(z, self.step(i, shift), self.axes + i * n, n)
        return point

    cdef inline double step(self, Py_ssize_t i, double shift) noexcept:
        return -self.slopes[i] / (self.curvatures[i] + shift) if self.slopes[i] else 0

    cdef double squared_length(self, double shift) noexcept:
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            total += self.step(i, shift) * self.step(i, shift)
        return total

    def stretch(self, Covariance covariance not None, double rate):
        """Move C = AAᵀ towards the inverse Hessian, if this is a full quadratic in A⁻¹y.

        The variance along each axis is multiplied by its |curvature|, relative to their
        geometric mean, to the power −``rate``, and by at most 2 either way.
        """
        cdef Py_ssize_t n = self.n, i
        cdef double largest = 0, level = 0
        if covariance.n != n:
            raise ValueError(f"expected a covariance of {n} variables, not {covariance.n}")
        for i in range(n):
            largest = max(largest, self.curvatures[i])
        if self.axes == NULL or largest == 0:
            return
        cdef cnp.ndarray workspace = aligned_zeros(n + 1, covariance.width)
        cdef double* logs = doubles(workspace, 2)
        cdef double* steps = logs + covariance.width
        for i in range(n):
            logs[i] = log(max(fabs(self.curvatures[i]) / largest, FLATTEST))
            level += logs[i] / n
        covariance.shape(self.axes, steps, n)
        for i in range(n):
            covariance.add(
                clamp(exp(rate * (level - logs[i])), 0.5, 2) - 1, steps + i * covariance.width
            )
