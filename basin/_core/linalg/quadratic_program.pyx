"""Dense, strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983).

The method starts at the unconstrained minimum and adds violated constraints one at a time, so it
needs no feasible start. With the active normals as the columns of N, it keeps J and an upper
triangle R such that Jᵀ H J = I and Jᵀ N = [R; 0].

There are two departures from the paper. Every multiplier has a range: an upper limit on it is the
same as a penalty on the constraint's violation, which gives elastic programs without slack
variables. And the solution is refined on the optimality conditions, as in Powell's ZQPCVX (1985),
since the way from a distant unconstrained minimum cancels digits.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt

from basin._core.linalg.loops cimport (
    add_multiple, clamp, fill, inner, matrix, rescale, size_of, vector
)
from basin._core.runtime.arrays cimport doubles, new_vector

from enum import Enum
from typing import NamedTuple

cnp.import_array()

# A residual below this share of its terms is rounding.
cdef double ROUNDING = 1e-14
# A normal that leaves the span of the active ones by less than this share depends on them.
cdef double DEPENDENT = 1e-12
# Steps allowed for each constraint and variable. Only rounding can make the method cycle.
cdef Py_ssize_t PATIENCE = 20

cdef enum Role:
    INACTIVE = 0
    ACTIVE = 1
    IMPLIED = 2  # by the active constraints, to within rounding


class Status(Enum):
    """How a quadratic program ended."""

    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVEX = 2  # the Hessian is not positive definite
    FAILED = 3  # the data are not finite, or rounding kept the method from ending


class Solution(NamedTuple):
    """The minimiser, with ``H x + g + Aᵀ multipliers + bound_multipliers = 0`` if ``SOLVED``.

    ``x`` is always within the bounds, and exactly on those that are active. A bound's multiplier
    is negative at a lower bound and positive at an upper one.
    """

    status: object
    x: object
    multipliers: object
    bound_multipliers: object


def solve_qp(
    cnp.ndarray hessian,
    cnp.ndarray gradient,
    cnp.ndarray rows=None,
    cnp.ndarray limits=None,
    Py_ssize_t equalities=0,
    cnp.ndarray lower=None,
    cnp.ndarray upper=None,
    cnp.ndarray penalties=None,
):
    """Minimise ``½ xᵀ H x + gᵀ x`` with ``rows @ x <= limits`` and ``lower <= x <= upper``.

    The last ``equalities`` rows hold with equality. Rows may be redundant or zero, and bounds
    infinite or equal. A row with a finite entry in ``penalties`` may be violated, at that price for
    each unit. All arrays are C-contiguous float64, and are left as they are.
    """
    cdef Program program = Program(
        hessian, gradient, rows, limits, equalities, lower, upper, penalties
    )
    return program.solution(program.solve())


cdef inline void rotate(
    double* first, double* second, double cosine, double sine, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        first[i], second[i] = (
            cosine * first[i] + sine * second[i], cosine * second[i] - sine * first[i]
        )


@cython.final
cdef class Program:
    """Constraints are numbered: the m rows, then n upper bounds, then n lower bounds."""

    cdef Py_ssize_t n, m, count, steps_left
    cdef const double* hessian
    cdef const double* gradient
    cdef const double* rows
    cdef cnp.ndarray memory
    cdef double* basis  # the columns of J, one after another
    cdef double* triangle  # the columns of R, likewise
    cdef double* x
    cdef double* normal  # Jᵀ a, for the normal a that is being added
    cdef double* shift  # R⁻¹ times its first `count` entries
    cdef double* work
    cdef double* limit
    cdef double* multiplier
    cdef double* least  # the range of each multiplier
    cdef double* most
    cdef double* length  # of each normal, in units that do not depend on those of x
    cdef Py_ssize_t* active
    cdef Py_ssize_t* role

    def __init__(self, hessian, gradient, rows, limits, equalities, lower, upper, penalties):
        cdef Py_ssize_t i, n = size_of(gradient), m = 0 if rows is None else size_of(limits)
        cdef Py_ssize_t total = m + 2 * n, first_equality = m - equalities
        if not 0 <= first_equality <= m:
            raise ValueError(f"there are {m} rows, so there cannot be {equalities} equalities")
        self.n, self.m, self.steps_left = n, m, PATIENCE * (m + n + 1)
        self.hessian, self.gradient = matrix(hessian, n, n), vector(gradient, n)
        self.memory = new_vector(2 * n * n + 5 * n + 6 * total + 1)
        self.basis = doubles(self.memory, 1)
        fill(self.basis, 0, self.memory.shape[0])
        self.triangle = self.basis + n * n
        self.x = self.triangle + n * n
        self.normal, self.shift, self.work = self.x + n, self.x + 2 * n, self.x + 3 * n
        self.limit = self.x + 4 * n
        self.multiplier, self.least = self.limit + total, self.limit + 2 * total
        self.most, self.length = self.limit + 3 * total, self.limit + 4 * total
        self.role = <Py_ssize_t*> (self.limit + 5 * total)
        self.active = self.role + total
        fill(self.most, INFINITY, total)
        if m:
            self.rows = matrix(rows, m, n)
            add_multiple(self.limit, 1, vector(limits, m), m)
        for i in range(m):
            if penalties is not None:
                self.most[i] = vector(penalties, m)[i]
                if not self.most[i] >= 0:
                    raise ValueError("penalties must not be negative or NaN")
            if i >= first_equality:
                self.least[i] = -self.most[i]
        for i in range(n):
            self.limit[m + i] = INFINITY if upper is None else vector(upper, n)[i]
            self.limit[m + n + i] = INFINITY if lower is None else -vector(lower, n)[i]

    cdef object solve(self):
        cdef Py_ssize_t p
        cdef bint refined = False
        if not self.is_finite():
            return Status.FAILED
        if not self.factorise():
            return Status.NOT_CONVEX
        self.refine()  # from zero, this reaches the unconstrained minimum
        while self.steps_left > 0:
            p = self.most_violated()
            if p >= 0:
                if not self.satisfy(p):
                    return Status.INFEASIBLE
                refined = refined and self.role[p] == IMPLIED
            elif refined:
                return Status.SOLVED if isfinite(inner(self.x, self.x, self.n)) else Status.FAILED
            else:
                self.refine()
                self.refine()
                refined = True
        return Status.FAILED

    cdef object solution(self, status):
        cdef Py_ssize_t i, n = self.n, m = self.m
        cdef cnp.ndarray x = new_vector(n), of_rows = new_vector(m), of_bounds = new_vector(n)
        cdef double lower, upper
        for i in range(m):
            doubles(of_rows, 1)[i] = self.multiplier[i]
        for i in range(n):
            lower, upper = -self.limit[m + n + i], self.limit[m + i]
            doubles(x, 1)[i] = (
                upper if self.role[m + i] == ACTIVE
                else lower if self.role[m + n + i] == ACTIVE
                else clamp(self.x[i], lower, upper)
            )
            doubles(of_bounds, 1)[i] = self.multiplier[m + i] - self.multiplier[m + n + i]
        return Solution(status, x, of_rows, of_bounds)

    cdef bint is_finite(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef bint finite = True
        for i in range(self.n):
            finite &= isfinite(self.gradient[i]) != 0
        for i in range(self.m * self.n):
            finite &= isfinite(self.rows[i]) != 0
        for i in range(self.m + 2 * self.n):
            finite &= self.limit[i] > -INFINITY and (self.limit[i] < INFINITY or not self.least[i])
        return finite

    cdef bint factorise(self) noexcept nogil:
        """Set J to L⁻ᵀ, where H = L Lᵀ, and measure the normals. False if there is no such L."""
        cdef Py_ssize_t i, j, n = self.n, m = self.m
        cdef double* factor = self.work
        cdef double* column
        cdef double pivot
        for i in range(n):
            column = self.basis + i * n
            for j in range(i):
                factor[j] = inner(self.basis + j * n, self.hessian + i * n, j + 1)
                add_multiple(column, -factor[j], self.basis + j * n, j + 1)
            pivot = self.hessian[i * n + i] - inner(factor, factor, i)
            if not 0 < pivot < INFINITY:
                return False
            column[i] = 1
            rescale(column, 1 / sqrt(pivot), i + 1)
            for j in range(i + 1):
                self.length[m + j] += column[j] * column[j]
        for j in range(n):
            self.length[m + j] = self.length[m + n + j] = sqrt(self.length[m + j])
            for i in range(m):
                self.length[i] += fabs(self.rows[i * n + j]) * self.length[m + j]
        return True

    cdef inline double product(self, Py_ssize_t p, const double* v) noexcept nogil:
        """The normal of constraint p times v."""
        if p < self.m:
            return inner(self.rows + p * self.n, v, self.n)
        return v[p - self.m] if p < self.m + self.n else -v[p - self.m - self.n]

    cdef inline double residual(self, Py_ssize_t p) noexcept nogil:
        return self.product(p, self.x) - self.limit[p]

    cdef double rounding(self, Py_ssize_t p) noexcept nogil:
        """The error that the residual of constraint p may have."""
        cdef Py_ssize_t j
        cdef double terms = fabs(self.limit[p])
        if p < self.m:
            for j in range(self.n):
                terms += fabs(self.rows[p * self.n + j] * self.x[j])
        return ROUNDING * terms

    cdef Py_ssize_t most_violated(self) noexcept nogil:
        """The constraint whose multiplier most needs to move and can, or -1 (step 1)."""
        cdef Py_ssize_t p, worst = -1
        cdef double excess, distance, largest = 0
        for p in range(self.m + 2 * self.n):
            if self.role[p] != INACTIVE or self.limit[p] == INFINITY:
                continue
            excess = self.residual(p)
            if self.multiplier[p] == (self.most[p] if excess > 0 else self.least[p]):
                continue
            distance = fabs(excess) / self.length[p]
            if distance > largest and fabs(excess) > self.rounding(p):
                worst, largest = p, distance
        return worst

    cdef bint satisfy(self, Py_ssize_t p) noexcept nogil:
        """Move p's multiplier until p holds or its range ends (step 2). False if neither can be."""
        cdef Py_ssize_t k, blocking, n = self.n
        cdef double sign = 1 if self.residual(p) > 0 else -1
        cdef double end = self.most[p] if sign > 0 else self.least[p]
        cdef double freedom, full, own, partial, step
        cdef bint first = True
        while True:
            self.steps_left -= 1
            freedom = self.resolve(p)
            if first and freedom == 0 and self.is_implied(p, sign):
                self.role[p] = IMPLIED
                return True
            first = False
            full = max(sign * self.residual(p), 0) / freedom if freedom else INFINITY
            own = fabs(end - self.multiplier[p])
            blocking = self.first_to_leave(p, sign, &partial)
            step = min(full, own, partial)
            if not step < INFINITY:
                return False
            for k in range(self.count, n if freedom else 0):
                add_multiple(self.x, -sign * step * self.normal[k], self.basis + k * n, n)
            for k in range(self.count):
                self.move(self.active[k], -sign * step * self.shift[k])
            self.move(p, sign * step)
            if step == full:
                self.add(p)
                return True
            if step == own or blocking < 0:
                self.multiplier[p] = end
                return True
            self.drop(blocking, sign * self.shift[blocking] < 0)

    cdef inline void move(self, Py_ssize_t p, double change) noexcept nogil:
        self.multiplier[p] = clamp(self.multiplier[p] + change, self.least[p], self.most[p])

    cdef double resolve(self, Py_ssize_t p) noexcept nogil:
        """Set ``normal`` and ``shift`` (step 2a). Return how fast p's residual can change."""
        cdef Py_ssize_t k, n = self.n, count = self.count
        cdef double freedom, terms = self.length[p]
        for k in range(n):
            self.shift[k] = self.normal[k] = self.product(p, self.basis + k * n)
        self.solve_triangle(self.shift)
        for k in range(count):
            terms = max(terms, fabs(self.shift[k]) * self.length[self.active[k]] / n)
        freedom = inner(self.normal + count, self.normal + count, n - count)
        return freedom if sqrt(freedom) > DEPENDENT * terms else 0

    cdef void solve_triangle(self, double* v) noexcept nogil:
        """v ← R⁻¹ v."""
        cdef Py_ssize_t k
        for k in range(self.count - 1, -1, -1):
            v[k] /= self.triangle[k * self.n + k]
            add_multiple(v, -v[k], self.triangle + k * self.n, k)

    cdef bint is_implied(self, Py_ssize_t p, double sign) noexcept nogil:
        """Whether p, whose normal depends on the active ones, holds wherever they hold exactly."""
        cdef Py_ssize_t k, q
        cdef double excess = self.residual(p), error = self.rounding(p)
        for k in range(self.count):
            q = self.active[k]
            excess -= self.shift[k] * self.residual(q)
            if self.length[q] * fabs(self.shift[k]) > DEPENDENT * self.length[p]:
                error += fabs(self.shift[k]) * self.rounding(q)
            error += self.length[p] / self.length[q] * (
                self.rounding(q) / self.count + ROUNDING * fabs(self.residual(q))
            )
        return sign * excess <= DEPENDENT / ROUNDING * error

    cdef Py_ssize_t first_to_leave(self, Py_ssize_t p, double sign, double* step) noexcept nogil:
        """The place of the active multiplier whose range ends first, and the step (step 2b)."""
        cdef Py_ssize_t k, q, first = -1
        cdef double rate, room
        step[0] = INFINITY
        for k in range(self.count):
            q, rate = self.active[k], -sign * self.shift[k]
            if fabs(rate) * self.length[q] > DEPENDENT * self.length[p]:
                room = ((self.most[q] if rate > 0 else self.least[q]) - self.multiplier[q]) / rate
                if room < step[0]:
                    first, step[0] = k, room
        return first

    cdef void add(self, Py_ssize_t p) noexcept nogil:
        """Rotate the free columns of J until only the first is not orthogonal to p's normal."""
        cdef Py_ssize_t k, n = self.n
        cdef double* d = self.normal
        cdef double* column
        cdef double size
        for k in range(n - 1, self.count, -1):
            if d[k] != 0:
                size, column = hypot(d[k - 1], d[k]), self.basis + k * n
                rotate(column - n, column, d[k - 1] / size, d[k] / size, n)
                d[k - 1] = size
        for k in range(self.count + 1):
            self.triangle[self.count * n + k] = d[k]
        self.active[self.count], self.role[p] = p, ACTIVE
        self.count += 1

    cdef void drop(self, Py_ssize_t place, bint at_most) noexcept nogil:
        """Remove a column of R, and rotate what follows back into a triangle."""
        cdef Py_ssize_t j, k, n = self.n, p = self.active[place]
        cdef double* column
        cdef double size, cosine, sine
        self.multiplier[p], self.role[p] = self.most[p] if at_most else self.least[p], INACTIVE
        self.count -= 1
        for k in range(place, self.count):
            self.active[k], column = self.active[k + 1], self.triangle + (k + 1) * n
            size = hypot(column[k], column[k + 1])
            cosine, sine = column[k] / size, column[k + 1] / size
            rotate(self.basis + k * n, self.basis + (k + 1) * n, cosine, sine, n)
            for j in range(k + 1, self.count + 1):
                rotate(self.triangle + j * n + k, self.triangle + j * n + k + 1, cosine, sine, 1)
            for j in range(k + 1):
                self.triangle[k * n + j] = column[j]
        for p in range(self.m + 2 * n):
            if self.role[p] == IMPLIED:
                self.role[p] = INACTIVE

    cdef void refine(self) noexcept nogil:
        """A Newton step on the optimality conditions of the active constraints."""
        cdef Py_ssize_t k, n = self.n, m = self.m
        cdef double* slope = self.work
        cdef double* y = self.normal  # x changes by J y
        for k in range(n):
            slope[k] = self.gradient[k] + inner(self.hessian + k * n, self.x, n)
            slope[k] += self.multiplier[m + k] - self.multiplier[m + n + k]
        for k in range(m):
            if self.multiplier[k]:
                add_multiple(slope, self.multiplier[k], self.rows + k * n, n)
        for k in range(n):
            y[k] = self.shift[k] = -inner(self.basis + k * n, slope, n)
            if k < self.count:
                y[k] = -self.residual(self.active[k]) - inner(self.triangle + k * n, y, k)
                y[k] /= self.triangle[k * n + k]
                self.shift[k] -= y[k]
        self.solve_triangle(self.shift)
        for k in range(n):
            add_multiple(self.x, y[k], self.basis + k * n, n)
        for k in range(self.count):
            self.move(self.active[k], self.shift[k])
