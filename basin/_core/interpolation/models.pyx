"""Quadratic models of the objective and the constraints, which interpolate the same points.

Each new point changes their Hessians by as little as it can, in the Frobenius norm (Powell 2009,
section 4). So a Hessian keeps what it learnt from points that have left the set, unless that
makes its predictions worse.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

import numpy as np

from basin._core.interpolation.lagrange cimport Lagrange
from basin._core.interpolation.subproblem cimport quadratic
from basin._core.linalg.loops cimport add_multiple, fill, inner, vector

cnp.import_array()

#: A replacement that scales the determinant by less than this would leave the system singular.
cdef double SINGULAR = 1e-24
#: A point is added if its β is this share of its distance to the fourth. With a smaller one, the
#: function's third derivatives would pass for curvature.
cdef double NOVELTY = 1e-4
#: A point may go if the Hessian of its Lagrange function, times its squared distance, is this
#: large. Otherwise the rest need it to span the space.
cdef double DISPENSABLE = 0.1
#: A value that misses its prediction by this many times the spread of the others swamps a model.
cdef double WILD = 100
#: A model forgets its Hessian if one without memory errs by less than this share of its own error,
#: this many times in a row.
cdef double BEATEN = 0.8, PATIENCE = 3


@cython.auto_pickle(False)
cdef class Models:
    """Models of ``functions`` functions: the objective, then ``inequalities``, then equalities.

    Points have ``size`` variables. The models have ``n`` coordinates, in which the trust region is
    a ball: a move ``d`` in them changes the point by ``axes @ d``. Derivatives are those at the
    centre, the point of least merit. The merit is the objective plus ``penalty`` times the
    violation, which is the norm of what the constraints are broken by, times their ``weights``.

    Attributes:
        error: By how much the models missed the merit of the point that was last inserted.
    """

    def __init__(
        self, Py_ssize_t size, Py_ssize_t n, Py_ssize_t functions, Py_ssize_t inequalities,
        Py_ssize_t capacity,
    ):
        if not (0 <= inequalities < functions and n <= size):
            raise ValueError("these sizes fit no problem")
        self.lagrange = Lagrange(n, capacity)
        self.size, self.n, self.functions, self.inequalities = size, n, functions, inequalities
        self._points, self._values = np.zeros((capacity, size)), np.zeros((capacity, functions))
        self._gradients, self._hessians = np.zeros((functions, n)), np.zeros((functions, n * n))
        self._axes, self._inverse = np.zeros((size, n)), np.zeros((n, size))
        self._weights, self._multipliers, self._defeats, self.row = np.zeros((4, functions))
        self.move, self.gradient = np.zeros((2, n))
        self.scores, self.squares = np.zeros((2, capacity))
        self.hessian, self.moves = np.zeros(n * n), np.zeros((capacity, n))

    def save(self):
        """The numbers, and views of the arrays, that the next change depends on."""
        arrays = {
            "points": self._points, "values": self._values, "gradients": self._gradients,
            "hessians": self._hessians, "axes": self._axes, "inverse": self._inverse,
            "weights": self._weights, "multipliers": self._multipliers, "defeats": self._defeats,
        }
        saved = {name: np.asarray(array) for name, array in arrays.items()}
        return saved | {"penalty": self.penalty}

    @property
    def count(self):
        """How many points there are."""
        return self.lagrange.count

    @property
    def merit(self):
        """The centre's."""
        return self.merit_of(&self._values[self.lagrange.centre, 0])

    @property
    def violation(self):
        """The centre's."""
        return self.violation_of(&self._values[self.lagrange.centre, 0])

    @property
    def offset(self):
        """How far the centre has moved since the last factorisation. Rounding grows with it."""
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            total += self.lagrange.y[i, self.lagrange.centre] ** 2
        return sqrt(total)

    def merit_at(self, cnp.ndarray values):
        """The merit of a point at which the functions have these values; inf if it is rejected."""
        cdef const double* row = vector(values, self.functions)
        for k in range(self.functions):
            if not isfinite(row[k]):
                return INFINITY
        return self.merit_of(row)

    @property
    def spread(self):
        """By how much the merits of the points differ."""
        return max(map(self.merit_at, np.asarray(self._values)[: self.count])) - self.merit

    def values_at(self, cnp.ndarray x):
        """The value of each model at a point."""
        self.move_to(vector(x, self.size), &self.move[0])
        self.predict(&self.move[0], &self.row[0])
        return np.array(self.row)

    def insert(self, cnp.ndarray x, cnp.ndarray values, double radius, Py_ssize_t place=-1):
        """Interpolate one more point, in this ``place`` or else in the best.

        It returns False, and changes no model, if no place fits or a value is wild.
        """
        cdef Lagrange lagrange = self.lagrange
        cdef const double* point = vector(x, self.size)
        cdef const double* found = vector(values, self.functions)
        cdef Py_ssize_t k, count = lagrange.count, centre = lagrange.centre
        cdef double merit = self.merit_of(found)
        cdef bint is_lower = merit < self.merit_of(&self._values[centre, 0])
        if place >= count:
            raise IndexError(f"there is no point in place {place}")
        self.move_to(point, &self.move[0])
        lagrange.try_step(&self.move[0])
        self.predict(&self.move[0], &self.row[0])
        self.error = fabs(merit - self.merit_of(&self.row[0]))
        if not is_lower and self.is_wild(found):
            return False
        self.compare_with_fresh(found)

        lagrange.denominators(&self.scores[0])
        if place < 0 or place == centre or not self.scores[place] > SINGULAR:
            place = self.place_for(radius, is_lower)
        if place < 0:
            return False
        if place == count:
            lagrange.append()
        else:
            lagrange.replace(place)
        memcpy(&self._points[place, 0], point, self.size * sizeof(double))
        memcpy(&self._values[place, 0], found, self.functions * sizeof(double))
        if place == centre:
            self.shift_gradients()
        self.lagrange_function(place)
        for k in range(self.functions):
            self.add_to(k, found[k] - self.row[k])
        if is_lower:
            self.centre_on(place)
        for k in range(self.functions):
            if self._defeats[k] >= PATIENCE:
                self.forget(k)
        return True

    def farthest(self):
        """The place of the point that is farthest from the centre, and its distance."""
        cdef Py_ssize_t j, place = 0
        self.lagrange.squared_distances(False, &self.squares[0])
        for j in range(self.lagrange.count):
            if self.squares[j] > self.squares[place]:
                place = j
        return place, sqrt(self.squares[place])

    def drop(self, Py_ssize_t place):
        """Take a point out, unless the others need it to span the space. Tell whether it went."""
        cdef Lagrange lagrange = self.lagrange
        cdef Py_ssize_t i, last = lagrange.count - 1
        cdef double alpha = 0, square = 0
        if not 0 <= place <= last or place == lagrange.centre:
            raise IndexError(f"the point in place {place} cannot be dropped")
        for i in range(last - self.n):
            alpha += lagrange.z[i, place] ** 2
        for i in range(self.n):
            square += (lagrange.y[i, place] - lagrange.y[i, lagrange.centre]) ** 2
        if not sqrt(alpha) * square > DISPENSABLE:
            return False
        lagrange.remove(place)
        self._points[place, :] = self._points[last, :]
        self._values[place, :] = self._values[last, :]
        return True

    def recentre(self):
        """Make the point of least merit the centre, as after a change of the penalty."""
        cdef Py_ssize_t j, before = self.lagrange.centre, best = before
        cdef double merit, least = self.merit_of(&self._values[best, 0])
        for j in range(self.lagrange.count):
            merit = self.merit_of(&self._values[j, 0])
            if merit < least:
                best, least = j, merit
        self.centre_on(best)
        return best != before

    def refit(self):
        """Factorise anew about the centre, and make the models interpolate again.

        It returns False, and leaves the models unfit for use, if the points lie in a plane.
        """
        cdef Lagrange lagrange = self.lagrange
        cdef Py_ssize_t j, k, n = self.n, count = lagrange.count
        cdef double* move
        if not 0 <= lagrange.centre < count <= lagrange.capacity:
            raise ValueError("the count or the centre does not fit the points")
        for j in range(count):
            self.move_to(&self._points[j, 0], &self.moves[j, 0])
            self.squares[j] = inner(&self.moves[j, 0], &self.moves[j, 0], n)
        self.squares[lagrange.centre] = -1
        nearest = np.argsort(np.asarray(self.squares)[:count], kind="stable")
        cdef Py_ssize_t[::1] order = nearest
        count = lagrange.factorize(&self.moves[0, 0], count, &order[0])
        if count == 0:
            return False
        for array in (np.asarray(self._points), np.asarray(self._values)):
            array[:count] = array.take(nearest[:count], 0)
        for k in range(self.functions):
            for j in range(count):
                move = &self.moves[order[j], 0]
                self.scores[j] = self._values[j, k] - self._values[0, k]
                self.scores[j] -= quadratic(&self._gradients[k, 0], &self._hessians[k, 0], move, n)
            lagrange.interpolate(&self.scores[0], &self.gradient[0], &self.hessian[0])
            self.add_to(k, 1)
        return True

    cdef bint is_wild(self, const double* found) noexcept:
        """Whether some value is too far from its prediction in ``row``."""
        cdef Py_ssize_t j, k, centre = self.lagrange.centre
        cdef double spread
        for k in range(self.functions):
            spread = 0
            for j in range(self.lagrange.count):
                spread = max(spread, fabs(self._values[j, k] - self._values[centre, k]))
            if spread > 0 and fabs(found[k] - self.row[k]) > WILD * spread:
                return True
        return False

    cdef void compare_with_fresh(self, const double* found) noexcept:
        """Count how often in a row a model without memory has beaten each prediction in ``row``."""
        cdef Py_ssize_t j, k, centre = self.lagrange.centre
        cdef double miss
        for k in range(self.functions):
            miss = found[k] - self._values[centre, k]
            for j in range(self.lagrange.count):
                miss -= self.lagrange.ell[j] * (self._values[j, k] - self._values[centre, k])
            if fabs(miss) < BEATEN * fabs(found[k] - self.row[k]):
                self._defeats[k] += 1
            else:
                self._defeats[k] = 0

    cdef void forget(self, Py_ssize_t k) noexcept:
        """Make a model the interpolant of least Hessian."""
        cdef Py_ssize_t j
        for j in range(self.lagrange.count):
            self.scores[j] = self._values[j, k] - self._values[self.lagrange.centre, k]
        self.lagrange.interpolate(&self.scores[0], &self._gradients[k, 0], &self._hessians[k, 0])
        self._defeats[k] = 0

    cdef double violation_of(self, const double* values) noexcept:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(1, self.functions):
            if k > self.inequalities or values[k] > 0:
                total += (self._weights[k] * values[k]) ** 2
        return sqrt(total)

    cdef double merit_of(self, const double* values) noexcept:
        return self._weights[0] * values[0] + self.penalty * self.violation_of(values)

    cdef void move_to(self, const double* x, double* move) noexcept:
        """The move from the centre to a point."""
        cdef const double* centre = &self._points[self.lagrange.centre, 0]
        cdef const double* row
        cdef Py_ssize_t i, j
        cdef double total
        for i in range(self.n):
            row, total = &self._inverse[i, 0], 0
            for j in range(self.size):
                total += row[j] * (x[j] - centre[j])
            move[i] = total

    cdef void predict(self, const double* move, double* values) noexcept:
        cdef Py_ssize_t k
        for k in range(self.functions):
            values[k] = self._values[self.lagrange.centre, k]
            values[k] += quadratic(&self._gradients[k, 0], &self._hessians[k, 0], move, self.n)

    cdef Py_ssize_t place_for(self, double radius, bint is_lower) noexcept:
        """Where the tried point goes, given the denominators in ``scores``; -1 if nowhere.

        It is added if it tells something new of the Hessian. Otherwise it replaces a point that is
        far away or that it resembles, as in Powell's (6.1).
        """
        cdef Lagrange lagrange = self.lagrange
        cdef Py_ssize_t j, place = -1
        cdef double score, most = 0, square = inner(&self.move[0], &self.move[0], self.n)
        if lagrange.count < lagrange.capacity:
            if lagrange.beta > NOVELTY * max(square, radius * radius) ** 2:
                return lagrange.count
        lagrange.squared_distances(is_lower, &self.squares[0])
        for j in range(lagrange.count):
            if self.scores[j] > SINGULAR and (is_lower or j != lagrange.centre):
                square = max(1, self.squares[j] / (radius * radius))
                score = self.scores[j] * square * square * square
                if score > most:
                    most, place = score, j
        return place

    cdef void add_to(self, Py_ssize_t function, double factor) noexcept:
        """Add a multiple of the quadratic in ``gradient`` and ``hessian`` to a model."""
        add_multiple(&self._gradients[function, 0], factor, &self.gradient[0], self.n)
        add_multiple(&self._hessians[function, 0], factor, &self.hessian[0], self.n * self.n)

    cdef void lagrange_function(self, Py_ssize_t t) noexcept:
        """Put that of point ``t`` in ``gradient`` and ``hessian``."""
        fill(&self.scores[0], 0, self.lagrange.count)
        self.scores[t] = 1
        self.lagrange.interpolate(&self.scores[0], &self.gradient[0], &self.hessian[0])

    cdef void centre_on(self, Py_ssize_t t) noexcept:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.move[i] = self.lagrange.y[i, t] - self.lagrange.y[i, self.lagrange.centre]
        self.shift_gradients()
        self.lagrange.centre = t

    cdef void shift_gradients(self) noexcept:
        """Make them those at the end of ``move``."""
        cdef Py_ssize_t i, k, n = self.n
        for k in range(self.functions):
            for i in range(n):
                self._gradients[k, i] += inner(&self._hessians[k, i * n], &self.move[0], n)
