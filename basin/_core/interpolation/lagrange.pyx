"""The Lagrange functions of least Frobenius norm, for a set of points that grows and shrinks.

Equation numbers are those of Powell, *The BOBYQA algorithm for bound constrained optimization
without derivatives* (2009). The inverse of the interpolation system (2.7) is kept as the blocks
Ω = ZᵀZ, Ξ and Υ, without the row and column of the constant term. Powell only replaces points.
Here one can also be added or removed, by bordering that inverse or by the reverse. Each change
takes O(m²) operations for m points.
"""

cimport cython
from libc.math cimport copysign, fabs, sqrt

import numpy as np

from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale

#: A β below this share of the terms that cancel in it is mostly rounding.
cdef double LOST = 1e-10
#: Points span no direction in which they all reach less than this share of their distance.
cdef double FLAT = 1e-9


@cython.auto_pickle(False)
cdef class Lagrange:
    """Up to ``capacity`` points in ``n`` variables, as columns of ``y``. Steps begin at ``centre``.

    Every long loop runs over the points, so they are the last axis of each array.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t capacity):
        if not 0 < n < capacity - 1:
            raise ValueError("a quadratic model needs a variable, and room for n + 2 points")
        self.n, self.capacity = n, capacity
        self.y, self.xi = np.zeros((2, n, capacity))
        self.z, self.upsilon = np.zeros((capacity - n - 1, capacity)), np.zeros((n, n))
        self.trial, self.slope = np.zeros((2, n))
        self.ell, self.along, self.across, self.short = np.zeros((4, capacity))

    def save(self):
        """The numbers, and views of the arrays, that the next change depends on."""
        arrays = {"y": self.y, "z": self.z, "xi": self.xi, "upsilon": self.upsilon}
        saved = {name: np.asarray(array) for name, array in arrays.items()}
        return saved | {"count": self.count, "centre": self.centre}

    cdef void try_step(self, const double* step) noexcept:
        """Set ``ell`` to each Lagrange function after a step, and ``beta``: (4.26) and (4.27)."""
        cdef Py_ssize_t i, j, n = self.n, m = self.count
        cdef double* w = &self.along[0]
        cdef double* across = &self.across[0]
        cdef double* ell = &self.ell[0]
        cdef double centre, part, squares = 0, mixed = 0, offset = 0, taken = 0
        fill(w, 0, m)
        fill(across, 0, m)
        fill(ell, 0, m)
        for i in range(n):
            centre = self.y[i, self.centre]
            self.trial[i] = centre + step[i]
            add_multiple(w, step[i], &self.y[i, 0], m)
            add_multiple(across, centre, &self.y[i, 0], m)
            squares += step[i] * step[i]
            mixed += step[i] * centre
            offset += centre * centre
        for j in range(m):
            w[j] *= 0.5 * w[j] + across[j]
        for i in range(m - n - 1):
            part = inner(&self.z[i, 0], w, m)
            add_multiple(ell, part, &self.z[i, 0], m)
            taken += part * part
        self.cancelled = taken
        for i in range(n):
            part = inner(&self.xi[i, 0], w, m)
            self.slope[i] = part + inner(&self.upsilon[i, 0], step, n)
            add_multiple(ell, step[i], &self.xi[i, 0], m)
            taken += step[i] * (part + self.slope[i])
            self.cancelled += fabs(step[i] * part)
        ell[self.centre] += 1
        part = mixed * mixed + squares * (offset + 2 * mixed + 0.5 * squares)
        self.beta, self.cancelled = part - taken, self.cancelled + part
        if not self.beta > LOST * self.cancelled or 2 * m == (n + 1) * (n + 2):
            self.beta = 0

    cdef void denominators(self, double* out) noexcept:
        """σ = αβ + τ² of (4.10) for each point: how replacing it would scale the determinant."""
        cdef Py_ssize_t i, j, m = self.count
        cdef const double* row
        fill(out, 0, m)
        for i in range(m - self.n - 1 if self.beta > 0 else 0):
            row = &self.z[i, 0]
            for j in range(m):
                out[j] += row[j] * row[j]
        for j in range(m):
            out[j] = out[j] * self.beta + self.ell[j] * self.ell[j]

    cdef void squared_distances(self, bint from_trial, double* out) noexcept:
        """Of each point, from the centre or from the point that was last tried."""
        cdef Py_ssize_t i, j, m = self.count
        cdef const double* row
        cdef double origin
        fill(out, 0, m)
        for i in range(self.n):
            row = &self.y[i, 0]
            origin = self.trial[i] if from_trial else row[self.centre]
            for j in range(m):
                out[j] += (row[j] - origin) * (row[j] - origin)

    cdef void append(self) noexcept:
        """Add the point that was last tried. It needs room, and a positive β."""
        cdef Py_ssize_t i, n = self.n, m = self.count
        cdef double* row = &self.z[m - n - 1, 0]
        cdef double share, root = 1 / sqrt(self.beta)
        for i in range(m - n - 1):
            self.z[i, m] = 0
        for i in range(m):
            row[i] = root * self.ell[i]
        row[m] = -root
        for i in range(n):
            share = self.slope[i] / self.beta
            add_multiple(&self.xi[i, 0], share, &self.ell[0], m)
            add_multiple(&self.upsilon[i, 0], share, &self.slope[0], n)
            self.xi[i, m], self.y[i, m] = -share, self.trial[i]
        self.count += 1

    cdef void replace(self, Py_ssize_t t) noexcept:
        """Put the point that was last tried in the place of point ``t``: (4.9) and (4.14)."""
        cdef Py_ssize_t i, n = self.n, m = self.count
        cdef double* row = self.isolate(t)
        cdef double* old = &self.short[0]
        cdef double* ell = &self.ell[0]
        cdef double zeta = row[t], tau = ell[t], alpha = zeta * zeta
        cdef double sigma = alpha * self.beta + tau * tau, of_new, of_old
        ell[t] -= 1
        for i in range(n):
            old[i] = self.xi[i, t]
        for i in range(n):
            of_new = (alpha * self.slope[i] - tau * old[i]) / sigma
            of_old = -(self.beta * old[i] + tau * self.slope[i]) / sigma
            add_multiple(&self.xi[i, 0], of_new, ell, m)
            add_multiple(&self.xi[i, 0], of_old * zeta, row, m)
            add_multiple(&self.upsilon[i, 0], of_new, &self.slope[0], n)
            add_multiple(&self.upsilon[i, 0], of_old, old, n)
            self.y[i, t] = self.trial[i]
        rescale(row, tau / sqrt(sigma), m)
        add_multiple(row, -zeta / sqrt(sigma), ell, m)

    cdef void remove(self, Py_ssize_t t) noexcept:
        """Take out point ``t``, which is not the centre. The last point takes its place."""
        cdef Py_ssize_t i, n = self.n, last = self.count - 1
        cdef double* row = self.isolate(t)
        cdef double* old = &self.short[0]
        for i in range(n):
            old[i] = self.xi[i, t] / row[t]
        for i in range(n):
            add_multiple(&self.xi[i, 0], -old[i], row, last + 1)
            add_multiple(&self.upsilon[i, 0], -old[i], old, n)
            self.xi[i, t], self.y[i, t] = self.xi[i, last], self.y[i, last]
        for i in range(last - n - 1):
            self.z[i, t] = self.z[i, last]
        self.count, self.centre = last, t if self.centre == last else self.centre

    cdef double* isolate(self, Py_ssize_t t) noexcept:
        """Reflect the rows of Z so that only the last is not 0 at point ``t``, and return it."""
        cdef Py_ssize_t i, m = self.count, last = m - self.n - 2
        cdef double* mirror = &self.short[0]
        cdef double* image = &self.along[0]
        cdef double norm
        if last < 0:  # the functions are linear
            fill(&self.z[0, 0], 0, m)
        if last <= 0:
            return &self.z[0, 0]
        for i in range(last + 1):
            mirror[i] = self.z[i, t]
        norm = copysign(sqrt(inner(mirror, mirror, last + 1)), mirror[last])
        if norm != 0:
            mirror[last] += norm
            fill(image, 0, m)
            for i in range(last + 1):
                add_multiple(image, mirror[i], &self.z[i, 0], m)
            rescale(image, -1 / (norm * mirror[last]), m)
            for i in range(last + 1):
                add_multiple(&self.z[i, 0], mirror[i], image, m)
        return &self.z[last, 0]

    cdef void interpolate(self, const double* values, double* gradient, double* hessian) noexcept:
        """The quadratic of least Hessian with these values: its derivatives at the centre (3.2)."""
        cdef Py_ssize_t i, j, n = self.n, m = self.count
        cdef double* weights = &self.along[0]
        cdef double* weighted = &self.across[0]
        cdef const double* row
        fill(weights, 0, m)
        for i in range(m - n - 1):
            add_multiple(weights, inner(&self.z[i, 0], values, m), &self.z[i, 0], m)
        for i in range(n):
            row = &self.y[i, 0]
            self.short[i] = row[self.centre]
            for j in range(m):
                weighted[j] = weights[j] * row[j]
            for j in range(i + 1):
                hessian[i * n + j] = hessian[j * n + i] = inner(weighted, &self.y[j, 0], m)
        for i in range(n):
            gradient[i] = inner(&self.xi[i, 0], values, m)
            gradient[i] += inner(hessian + i * n, &self.short[0], n)

    cdef Py_ssize_t factorize(
        self, const double* steps, Py_ssize_t count, Py_ssize_t* order
    ) noexcept:
        """Begin again with the points at the rows of ``steps``, taken in this ``order``.

        The first is the centre, whose step is 0. Those that add nothing to the ones before are left
        out. It returns how many are kept, with their rows in ``order``; 0 if they lie in a plane.
        """
        cdef Py_ssize_t j
        if not self.span(steps, count, order):
            return 0
        for j in range(self.n + 1, count):
            self.try_step(steps + order[j] * self.n)
            if self.beta > 0:
                order[self.count] = order[j]
                self.append()
        return self.count

    cdef bint span(self, const double* steps, Py_ssize_t count, Py_ssize_t* order) noexcept:
        """Make the linear Lagrange functions of the centre and n more, by Gaussian elimination."""
        cdef Py_ssize_t i, j, chosen, n = self.n
        cdef double[:, ::1] gradients = self.upsilon
        cdef double* lengths = &self.ell[0]
        cdef double* row
        cdef const double* point
        cdef double reach, most
        for j in range(count):
            lengths[j] = sqrt(inner(steps + j * n, steps + j * n, n))
        fill(&gradients[0, 0], 0, n * n)
        for i in range(n):
            gradients[i, i] = 1
        for i in range(n):
            row, most, chosen = &gradients[i, 0], 0, 0
            for j in range(i + 1, count):
                reach = fabs(inner(row, steps + order[j] * n, n)) / lengths[order[j]]
                if reach > 2 * most:  # an earlier point is worth a smaller pivot
                    most, chosen = reach, j
            if not most > FLAT * sqrt(inner(row, row, n)):
                return False
            for j in range(chosen, i + 1, -1):
                order[j], order[j - 1] = order[j - 1], order[j]
            point = steps + order[i + 1] * n
            rescale(row, 1 / inner(row, point, n), n)
            for j in range(n):
                self.y[j, i + 1] = point[j]
                if j != i:
                    add_multiple(&gradients[j, 0], -inner(&gradients[j, 0], point, n), row, n)
        for i in range(n):
            self.y[i, 0] = self.xi[i, 0] = 0
            for j in range(n):
                self.xi[i, j + 1] = gradients[j, i]
                self.xi[i, 0] -= gradients[j, i]
        # Υ = -Ξ A Ξᵀ, a row of A at a time.
        fill(&self.upsilon[0, 0], 0, n * n)
        for j in range(1, n + 1):
            for i in range(1, n + 1):
                self.along[i] = 0.5 * inner(steps + order[i] * n, steps + order[j] * n, n) ** 2
            for i in range(n):
                self.short[i] = inner(&self.xi[i, 1], &self.along[1], n)
            for i in range(n):
                add_multiple(&self.upsilon[i, 0], -self.xi[i, j], &self.short[0], n)
        self.count, self.centre = n + 1, 0
        return True
