"""The trust-region subproblem: minimise gᵀd + ½ dᵀHd over ‖d‖ ≤ radius and linear constraints.

H may be indefinite. It is a primal active-set method (Nocedal and Wright, *Numerical Optimization*,
2006, section 16.5), in which each trial is the least point of the ball within the constraints that
are held. If H is convex it ends at the solution, and otherwise at the lowest point that it passed.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

import numpy as np

from basin._core.interpolation.ball cimport (
    BALL_VECTORS,
    least_in_ball,
    make_mirror,
    reflect_both_sides,
)
from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale

#: A normal at less than this angle to those that are held depends on them.
cdef double DEPENDENT = 1e-8
#: A constraint within this share of the radius is met exactly.
cdef double TOUCHING = 1e-10
#: How often a constraint may be released, which rules out cycling.
cdef Py_ssize_t MOST_RELEASES = 2


@cython.auto_pickle(False)
cdef class Subproblem:
    """Scratch space for ``n`` variables and up to ``most_rows`` constraints.

    The rows of ``basis`` are orthonormal. The first ``held`` of them span the normals of the
    ``active`` constraints, and ``turned`` has the Hessian along the others.
    """

    def __init__(self, Py_ssize_t n, Py_ssize_t most_rows):
        self.n, self.normals = n, np.zeros((most_rows + 1, n))
        self.limits, self.lengths, self.multipliers = np.zeros((3, most_rows + 1))
        self.active, self.releases = np.zeros((2, n + most_rows), np.intp)
        self.is_equality = np.zeros(most_rows + 1, np.uint8)
        self.basis, self.turned = np.zeros((2, n, n))
        self.step, self.best, self.slope = np.zeros((3, n))
        self.direction, self.reduced, self.solution = np.zeros((3, n))
        self.block, self.scratch = np.zeros(n * n), np.zeros(BALL_VECTORS * n)

    def solve(self, gradient, hessian, double radius, normals, limits, Py_ssize_t equalities=0):
        """The step from 0 with ``normals @ step <= limits``. The first rows are ``equalities``."""
        cdef const double[::1] g = gradient
        cdef const double[:, ::1] h = hessian, a = normals
        if not (g.shape[0] == h.shape[0] == h.shape[1] == a.shape[1] == self.n):
            raise ValueError(f"expected arrays for {self.n} variables")
        if a.shape[0] >= self.normals.shape[0]:
            raise ValueError("there is no room for so many constraints")
        self.rows, self.step[:] = 0, 0
        for row in range(a.shape[0]):
            self.add_row(&a[row, 0], limits[row], row < equalities)
        self.minimize(&g[0], &h[0, 0], radius)
        return np.array(self.step)

    cdef void add_row(self, const double* normal, double limit, bint is_equality) noexcept:
        """Require ``normal @ step <= limit`` or, of an equality, that the product stays."""
        cdef Py_ssize_t i, row = self.rows
        cdef double length = sqrt(inner(normal, normal, self.n))
        length = length if length > 0 else 1
        for i in range(self.n):
            self.normals[row, i] = normal[i] / length
        self.limits[row], self.lengths[row] = limit / length, length
        self.is_equality[row] = is_equality
        self.rows += 1

    cdef double minimize(
        self, const double* gradient, const double* hessian, double radius
    ) noexcept:
        """Move ``step``, which must be feasible, to the solution. Return the value there."""
        cdef Py_ssize_t row, _move, n = self.n
        cdef double* step = &self.step[0]
        cdef double value, least = self.value(gradient, hessian)
        cdef const double* normal
        cdef bint was_released = False, is_least
        memcpy(&self.best[0], step, n * sizeof(double))
        self.radius, self.shift = radius, 0
        self.free_all(hessian)
        for row in range(self.rows):
            self.releases[row] = 0
            if self.is_equality[row]:
                self.hold(row)
        for row in range(self.rows):
            normal = &self.normals[row, 0]
            if self.limits[row] - inner(normal, step, n) <= TOUCHING * radius:
                if not self.is_equality[row] and inner(normal, &self.slope[0], n) < 0:
                    self.hold(row)
        for _move in range(1 + 3 * (MOST_RELEASES + 1) * self.rows):
            # Where H is indefinite, the least point may lie behind the constraint just released.
            if was_released:
                self.aim_downhill(hessian)
            else:
                self.aim_at_least()
            is_least = self.advance() and not was_released
            value = self.value(gradient, hessian)
            if value <= least:
                least = value
                memcpy(&self.best[0], step, n * sizeof(double))
            was_released = is_least and self.release(hessian)
            if is_least and not was_released:
                break
        memcpy(step, &self.best[0], n * sizeof(double))
        return least

    cdef void fit_multipliers(self, const double* gradient) noexcept:
        """The multipliers of the held unit normals that cancel most of a ``gradient``."""
        cdef Py_ssize_t i, row, n = self.n
        cdef double* left = &self.reduced[0]
        memcpy(left, gradient, n * sizeof(double))
        fill(&self.multipliers[0], 0, self.rows)
        for i in range(self.held - 1, -1, -1):
            row = self.active[i]
            self.multipliers[row] = -inner(&self.basis[i, 0], left, n)
            self.multipliers[row] /= inner(&self.basis[i, 0], &self.normals[row, 0], n)
            add_multiple(left, self.multipliers[row], &self.normals[row, 0], n)

    cdef double value(self, const double* gradient, const double* hessian) noexcept:
        """The quadratic at ``step``. Its gradient there is left in ``slope``."""
        cdef Py_ssize_t i, n = self.n
        cdef double total = 0
        for i in range(n):
            self.slope[i] = gradient[i] + inner(hessian + i * n, &self.step[0], n)
            total += 0.5 * self.step[i] * (gradient[i] + self.slope[i])
        return total

    cdef void free_all(self, const double* hessian) noexcept:
        cdef Py_ssize_t i, n = self.n
        memcpy(&self.turned[0, 0], hessian, n * n * sizeof(double))
        fill(&self.basis[0, 0], 0, n * n)
        for i in range(n):
            self.basis[i, i] = 1
        self.held = 0

    cdef void hold(self, Py_ssize_t row) noexcept:
        """Keep to a constraint from now on, unless the held ones imply it."""
        cdef Py_ssize_t i, n = self.n, held = self.held, free = n - held
        cdef double* mirror = &self.reduced[0]
        cdef double* image = &self.scratch[0]
        for i in range(free):
            mirror[i] = inner(&self.basis[held + i, 0], &self.normals[row, 0], n)
        if not inner(mirror, mirror, free) > DEPENDENT * DEPENDENT:
            return
        make_mirror(mirror, free)
        reflect_both_sides(&self.turned[held, held], n, mirror, free, image)
        fill(image, 0, n)
        for i in range(free):
            add_multiple(image, mirror[i], &self.basis[held + i, 0], n)
        for i in range(free):
            add_multiple(&self.basis[held + i, 0], -mirror[i], image, n)
        self.active[held] = row
        self.held += 1

    cdef bint release(self, const double* hessian) noexcept:
        """Let go of the inequality with the most negative multiplier. Tell whether there is one."""
        cdef Py_ssize_t i, row, chosen = -1, n = self.n, held = self.held
        cdef double* pull = &self.direction[0]
        cdef double least
        for i in range(n):
            pull[i] = self.slope[i] + self.shift * self.step[i]
        self.fit_multipliers(pull)
        least = -TOUCHING * sqrt(inner(pull, pull, n))
        for i in range(held):
            row = self.active[i]
            if not self.is_equality[row] and self.releases[row] < MOST_RELEASES:
                if self.multipliers[row] < least:
                    least, chosen = self.multipliers[row], row
        if chosen < 0:
            return False
        self.releases[chosen] += 1
        self.free_all(hessian)
        for i in range(held):
            if self.active[i] != chosen:
                self.hold(self.active[i])
        return True

    cdef void aim_at_least(self) noexcept:
        """Point ``direction`` at the least point of the ball within the held constraints."""
        cdef Py_ssize_t i, n = self.n, held = self.held, free = n - held
        cdef double* now = &self.direction[0]
        cdef double* step = &self.step[0]
        cdef double room = self.radius * self.radius
        for i in range(held):
            room -= inner(&self.basis[i, 0], step, n) ** 2
        if free == 0 or not room > 0:
            fill(now, 0, n)
            self.shift = 0
            return
        for i in range(free):
            now[i] = inner(&self.basis[held + i, 0], step, n)
        for i in range(free):
            memcpy(&self.block[i * free], &self.turned[held + i, held], free * sizeof(double))
            self.reduced[i] = inner(&self.basis[held + i, 0], &self.slope[0], n)
            self.reduced[i] -= inner(&self.block[i * free], now, free)
        self.shift = least_in_ball(
            &self.reduced[0], &self.block[0], free, sqrt(room), &self.solution[0], &self.scratch[0]
        )
        add_multiple(&self.solution[0], -1, now, free)
        fill(now, 0, n)
        for i in range(free):
            add_multiple(now, self.solution[i], &self.basis[held + i, 0], n)

    cdef void aim_downhill(self, const double* hessian) noexcept:
        """Point ``direction`` at the least point along the projected gradient."""
        cdef Py_ssize_t i, n = self.n
        cdef double* down = &self.direction[0]
        cdef double* step = &self.step[0]
        cdef double steepness, ahead, length, bend = 0
        fill(down, 0, n)
        for i in range(self.held, n):
            add_multiple(down, -inner(&self.basis[i, 0], &self.slope[0], n), &self.basis[i, 0], n)
        steepness = sqrt(inner(down, down, n))
        if not steepness > 0:
            return
        rescale(down, 1 / steepness, n)
        ahead = inner(down, step, n)
        length = sqrt(ahead * ahead + max(self.radius**2 - inner(step, step, n), 0)) - ahead
        for i in range(n):
            bend += down[i] * inner(hessian + i * n, down, n)
        rescale(down, steepness / bend if bend * length > steepness else length, n)

    cdef bint advance(self) noexcept:
        """Follow ``direction``, and tell whether to its end. A constraint in the way is held."""
        cdef Py_ssize_t row, blocking = -1, n = self.n
        cdef const double* direction = &self.direction[0]
        cdef double rate, slack, share = 1
        cdef double least_rate = 2 * DEPENDENT * sqrt(inner(direction, direction, n))
        for row in range(self.rows):
            rate = inner(&self.normals[row, 0], direction, n)
            if rate > least_rate and not self.is_equality[row]:
                slack = max(self.limits[row] - inner(&self.normals[row, 0], &self.step[0], n), 0)
                if slack < share * rate:
                    share, blocking = slack / rate, row
        add_multiple(&self.step[0], share, direction, n)
        if blocking >= 0:
            self.hold(blocking)
        return blocking < 0
