"""The two kinds of step from the centre of the models: downhill, and for the points' geometry.

Under constraints a step has a normal part, which lowers the violation, and a tangential part, as in
Ragonneau, *Model-Based Derivative-Free Optimization Methods and Software* (2022), chapter 5. There
the constraints are linearised once. Here their models are linearised again at the end of the step,
until it settles, so that it follows their curvature at no cost in evaluations.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

import numpy as np

from basin._core.interpolation.models cimport Models
from basin._core.interpolation.subproblem cimport Subproblem, quadratic
from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale, vector
from basin._core.runtime.arrays cimport new_vector

cnp.import_array()

#: The share of the radius that the normal part may take.
cdef double NORMAL_SHARE = 0.9
#: The weight of a normal step's length, which picks the shortest of those that are as good.
cdef double RIDGE = 1e-12
#: A variable lands on its bound from within this share of how far the step could move it.
cdef double SNAP = 1e-9
#: An inner iteration has converged once it has this share of its error or its change left.
cdef double SOLVED = 1e-9, SETTLED = 1e-5
cdef Py_ssize_t MOST_LINEARISATIONS = 6, MOST_NORMAL_STEPS = 12


@cython.auto_pickle(False)
cdef class Steps(Models):
    """Models that propose points between ``lower`` and ``upper``.

    A step also stays behind ``walls`` planes. Each passes through a row of ``wall_points``, with
    that of ``wall_normals`` as its outward normal in the models' coordinates.

    Attributes:
        length: That of the last step.
        gain, relief: By how much the models expect it to lower the objective and the violation.
        shift: The multiplier of the trust region in the last step downhill.
    """

    cdef Subproblem subproblem
    cdef double[::1] _lower, _upper, step, other, levels
    cdef double[:, ::1] _wall_points, _wall_normals, jacobian
    cdef public Py_ssize_t walls
    cdef public double shift
    cdef readonly double length, gain, relief

    def __init__(self, size, n, functions, inequalities, capacity):
        Models.__init__(self, size, n, functions, inequalities, capacity)
        self._lower, self._upper = np.zeros((2, size))
        self._wall_points, self._wall_normals = np.zeros((n + 1, size)), np.zeros((n + 1, n))
        self.jacobian = np.zeros((functions, n))
        self.subproblem = Subproblem(n, functions + 2 * size + n + 1)
        self.step, self.other = np.zeros((2, n))
        self.levels = np.zeros(functions)

    def save(self):
        """The numbers, and views of the arrays, that the next change depends on."""
        arrays = {
            "lower": self._lower, "upper": self._upper,
            "wall_points": self._wall_points, "wall_normals": self._wall_normals,
        }
        saved = {name: np.asarray(array) for name, array in arrays.items()}
        return Models.save(self) | saved | {"walls": self.walls, "shift": self.shift}

    def downhill(self, double radius):
        """The end of the trust-region step; None if it is not finite."""
        cdef Subproblem subproblem = self.subproblem
        if self.functions == 1:
            self.confine(radius)
            subproblem.minimize(&self._gradients[0, 0], &self._hessians[0, 0], radius)
            memcpy(&self.step[0], &subproblem.step[0], self.n * sizeof(double))
        else:
            self.follow_constraints(radius)
        self.shift = subproblem.shift
        return self.end_of_step()

    def spreading(self, Py_ssize_t place, double radius):
        """The best point within ``radius`` to put in a ``place``; None if it is not finite.

        There the Lagrange function of that place is large (Powell 2009, section 3). If its least
        and its greatest value are of a size, the point with the lower merit is taken.
        """
        cdef Py_ssize_t _side, n = self.n
        cdef double size, merit, largest = -1, least = INFINITY
        if not 0 <= place < self.lagrange.count:
            raise IndexError(f"there is no point in place {place}")
        self.lagrange_function(place)
        for _side in range(2):
            self.confine(radius)
            size = -self.subproblem.minimize(&self.gradient[0], &self.hessian[0], radius)
            self.predict(&self.subproblem.step[0], &self.row[0])
            merit = self.merit_of(&self.row[0])
            if not size <= (0.5 if merit < least else 2) * largest:
                largest, least = size, merit
                memcpy(&self.step[0], &self.subproblem.step[0], n * sizeof(double))
            rescale(&self.gradient[0], -1, n)
            rescale(&self.hessian[0], -1, n * n)
        return self.end_of_step()

    cdef void confine(self, double radius) noexcept:
        """Begin a subproblem at 0, with the walls and the bounds that are in reach."""
        cdef Subproblem subproblem = self.subproblem
        cdef const double* centre = &self._points[self.lagrange.centre, 0]
        cdef double* move = &self.move[0]
        cdef Py_ssize_t i, j, n = self.n
        cdef double reach
        subproblem.rows = 0
        fill(&subproblem.step[0], 0, n)
        for i in range(self.size):
            reach = radius * sqrt(inner(&self._axes[i, 0], &self._axes[i, 0], n))
            if self._upper[i] - centre[i] < reach:
                subproblem.add_row(&self._axes[i, 0], self._upper[i] - centre[i], False)
            if centre[i] - self._lower[i] < reach:
                for j in range(n):
                    move[j] = -self._axes[i, j]
                subproblem.add_row(move, centre[i] - self._lower[i], False)
        for i in range(min(self.walls, n + 1)):
            self.move_to(&self._wall_points[i, 0], move)
            reach = max(inner(&self._wall_normals[i, 0], move, n), 0)
            subproblem.add_row(&self._wall_normals[i, 0], reach, False)

    cdef end_of_step(self):
        """The point after ``step``, in the bounds. It sets what the models expect of it."""
        cdef cnp.ndarray point = new_vector(self.size)
        cdef double* x = vector(point, self.size)
        cdef const double* centre = &self._points[self.lagrange.centre, 0]
        cdef const double* values = &self._values[self.lagrange.centre, 0]
        cdef double* step = &self.step[0]
        cdef Py_ssize_t i, j, n = self.n
        cdef double near, below, above, length = sqrt(inner(step, step, n))
        for i in range(self.size):
            x[i] = centre[i] + inner(&self._axes[i, 0], step, n)
            if not isfinite(x[i]):
                return None
            near = 0
            for j in range(n):
                near += SNAP * fabs(self._axes[i, j]) * length
            below, above = x[i] - self._lower[i], self._upper[i] - x[i]
            if below < 0 or above < 0 or min(below, above) < near:
                x[i] = self._lower[i] if below < above else self._upper[i]
        self.move_to(x, step)
        self.predict(step, &self.row[0])
        self.length = sqrt(inner(step, step, n))
        self.gain = -quadratic(&self._gradients[0, 0], &self._hessians[0, 0], step, n)
        self.gain *= self._weights[0]
        self.relief = self.violation_of(values) - self.violation_of(&self.row[0])
        return point if isfinite(self.gain + self.relief) else None

    cdef void follow_constraints(self, double radius) noexcept:
        """Sequential quadratic programming on the models, for as long as it converges."""
        cdef Py_ssize_t i, turn, n = self.n
        cdef double change, before = INFINITY
        cdef double* step = &self.step[0]
        cdef double* found = &self.subproblem.step[0]
        fill(step, 0, n)
        for turn in range(MOST_LINEARISATIONS):
            self.linearise()
            self.confine(radius)
            self.normal_step(NORMAL_SHARE * radius)
            self.tangential_step(radius)
            change = 0
            for i in range(n):
                change += (found[i] - step[i]) ** 2
            if turn and not change < before:
                break
            memcpy(step, found, n * sizeof(double))
            self.take_multipliers()
            before = change
            if change <= SETTLED * SETTLED * inner(step, step, n):
                break

    cdef void linearise(self) noexcept:
        """Near ``step``, the models are ``levels + jacobian @ d``."""
        cdef Py_ssize_t i, k, n = self.n
        cdef const double* step = &self.step[0]
        cdef double bent
        for k in range(self.functions):
            self.levels[k] = self._values[self.lagrange.centre, k]
            for i in range(n):
                bent = inner(&self._hessians[k, i * n], step, n)
                self.jacobian[k, i] = self._gradients[k, i] + bent
                self.levels[k] -= 0.5 * step[i] * bent

    cdef double linear_violation(self, const double* step) noexcept:
        """That of the linearised constraints, whose values are left in ``row``."""
        cdef Py_ssize_t k
        for k in range(1, self.functions):
            self.row[k] = self.levels[k] + inner(&self.jacobian[k, 0], step, self.n)
        return self.violation_of(&self.row[0])

    cdef void normal_step(self, double radius) noexcept:
        """Minimise the linearised violation, by Newton's method on its square."""
        cdef Py_ssize_t i, k, _turn, _halving, n = self.n
        cdef double* step = &self.subproblem.step[0]
        cdef double* before = &self.other[0]
        cdef double* hessian = &self.hessian[0]
        cdef const double* normal
        cdef double weight, trace, found, first = self.linear_violation(step), least = first
        for _turn in range(MOST_NORMAL_STEPS):
            if least <= SOLVED * first:
                return
            fill(&self.gradient[0], 0, n)
            fill(hessian, 0, n * n)
            trace = 0
            for k in range(1, self.functions):
                if k > self.inequalities or self.row[k] > -SOLVED * fabs(self.levels[k]):
                    normal, weight = &self.jacobian[k, 0], self._weights[k] ** 2
                    add_multiple(&self.gradient[0], weight * self.levels[k], normal, n)
                    for i in range(n):
                        add_multiple(hessian + i * n, weight * normal[i], normal, n)
                    trace += weight * inner(normal, normal, n)
            for i in range(n):
                hessian[i * n + i] += RIDGE * trace
            memcpy(before, step, n * sizeof(double))
            self.subproblem.minimize(&self.gradient[0], hessian, radius)
            for _halving in range(30):
                found = self.linear_violation(step)
                if found <= least:
                    break
                for i in range(n):
                    step[i] = 0.5 * (step[i] + before[i])
            if not found < 0.999 * least:
                return
            least = found

    cdef void tangential_step(self, double radius) noexcept:
        """Minimise the Lagrangian's model, and break no constraint more than the normal step."""
        cdef Subproblem subproblem = self.subproblem
        cdef Py_ssize_t i, k, n = self.n
        cdef double* hessian = &self.hessian[0]
        self.linear_violation(&subproblem.step[0])
        memcpy(hessian, &self._hessians[0, 0], n * n * sizeof(double))
        for k in range(1, self.functions):
            subproblem.add_row(
                &self.jacobian[k, 0], max(self.row[k], 0) - self.levels[k], k > self.inequalities
            )
            if self._multipliers[k] != 0:
                add_multiple(hessian, self._multipliers[k], &self._hessians[k, 0], n * n)
        for i in range(n):
            self.gradient[i] = self.jacobian[0, i] - inner(hessian + i * n, &self.step[0], n)
        if self._weights[0] > 0:
            subproblem.minimize(&self.gradient[0], hessian, radius)
        else:
            subproblem.held = 0

    cdef void take_multipliers(self) noexcept:
        """Those of least squares, for the constraints that the tangential step has held."""
        cdef Subproblem subproblem = self.subproblem
        cdef Py_ssize_t i, k, row, n = self.n
        cdef double multiplier
        for i in range(n):
            self.gradient[i] = self._gradients[0, i]
            self.gradient[i] += inner(&self._hessians[0, i * n], &self.step[0], n)
        subproblem.fit_multipliers(&self.gradient[0])
        for k in range(1, self.functions):
            row = subproblem.rows - self.functions + k
            multiplier = subproblem.multipliers[row] / subproblem.lengths[row]
            self._multipliers[k] = multiplier if k > self.inequalities else max(multiplier, 0)
