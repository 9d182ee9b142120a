"""The quadratic models of all the residuals that a set of points gives.

With sᵢ = D (yᵢ - x) and dᵢ = r(yᵢ) - r(x), each residual's model is gᵀs + Σ λᵢ (sᵢᵀs)². Of those
that interpolate, it has the Hessian of least Frobenius norm (Powell, *Least Frobenius norm updating
of quadratic models that satisfy interpolation conditions*, 2004, §2):

    K λ + S g = d,    Sᵀλ = 0,    Kᵢⱼ = (sᵢᵀsⱼ)².

So g is the generalised least-squares fit of S g to d for errors of covariance K, and its own
covariance is (SᵀK⁻¹S)⁻¹. Noise, and the cubic terms that the model lacks, are further errors that
add to K. With K = L Lᵀ, orthogonalising [L⁻¹S, L⁻¹] against its first block gives all of these.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, exp, fabs, log, pow, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from basin._core.least_squares.linear_model cimport LinearModel, Step
from basin._core.linalg cimport triangular
from basin._core.linalg.blas cimport blas_int
from basin._core.linalg.loops cimport add_multiple, fill, inner, matrix, rescale, size_of, vector
from basin._core.linalg.triangular cimport long_add, long_dot, scaled_norm
from basin._core.runtime.arrays cimport new_matrix, new_vector

cnp.import_array()

cdef enum:
    POWER_ITERATIONS = 6

# The variance of the cubic terms beside the quadratic ones, at a distance of 1.
cdef double CUBIC = 1e-2
# This share of its diagonal keeps K positive definite in floating point.
cdef double RIDGE = 1e-8
# The diagonal of R for a variable that no point moves, whose slope is then 0 for certain.
cdef double UNMOVED = 1e100
# Interpolated column norms are too rough to scale by alone, so they count with this power.
cdef double POWER = 0.3, LEAST_FACTOR = 0.03
# The share of a size that an iteration keeps, where the variable has become smaller.
cdef double MEMORY = 0.9


cdef void multiply(
    char* transposes, blas_int rows, blas_int columns, blas_int depth,
    double gain, double* a, double* b, double keep, double* c,
) noexcept nogil:
    """c ← gain a b + keep c, for contiguous matrices that are stored by columns."""
    cdef blas_int a_rows = max(depth if transposes[0] == b"T" else rows, 1), c_rows = max(rows, 1)
    cdef blas_int b_rows = max(columns if transposes[1] == b"T" else depth, 1)
    dgemm(
        transposes, transposes + 1, &rows, &columns, &depth,
        &gain, a, &a_rows, b, &b_rows, &keep, c, &c_rows,
    )


cdef void divide(
    char* transpose, double* upper, blas_int stride, blas_int rows, blas_int columns, double* b
) noexcept nogil:
    """b ← U⁻¹ b or U⁻ᵀ b, likewise."""
    cdef double one = 1
    if rows:
        dtrsm("L", "U", transpose, "N", &rows, &columns, &one, upper, &stride, b, &rows)


@cython.final
@cython.auto_pickle(False)
cdef class Interpolant:
    """The models around ``x``, whose residuals are ``residual``, through the other ``points``.

    Lengths are ‖D p‖ for the ``scale`` D, and errors are in units of the residuals' curvature.
    ``nugget`` is the variance of the noise in those units.

    Attributes:
        jacobian: The models' Jacobian at ``x``.
        residual: Their values there, which differ from the evaluated ones under noise.
    """

    cdef readonly cnp.ndarray jacobian, residual
    cdef cnp.ndarray scale, evaluated
    cdef cnp.ndarray shifts, changes  # the rows sᵢ and dᵢ
    cdef cnp.ndarray columns  # a row for each column of Q, then for each of Z = (I - QQᵀ) L⁻¹
    cdef cnp.ndarray factor  # R of L⁻¹S = QR, as a triangle
    cdef cnp.ndarray weights  # row i is the share of dᵢ in g
    cdef double nugget
    cdef Py_ssize_t count, n, m

    def __init__(
        self,
        cnp.ndarray x,
        cnp.ndarray residual,
        list points not None,
        list values not None,
        cnp.ndarray scale,
        double nugget,
    ):
        cdef Py_ssize_t i, j, n = size_of(x), m = size_of(residual), count = len(points)
        if len(values) != count:
            raise ValueError("expected as many values as points")
        self.n, self.m, self.count = n, m, count
        self.scale, self.evaluated, self.nugget = scale, residual, nugget
        self.shifts, self.changes = new_matrix(count, n), new_matrix(count, m)
        cdef const double* centre = vector(x, n)
        cdef const double* base = vector(residual, m)
        cdef const double* d = vector(scale, n)
        cdef double* shifts = matrix(self.shifts, count, n)
        cdef double* changes = matrix(self.changes, count, m)
        cdef const double* row
        for i in range(count):
            row = vector(points[i], n)
            for j in range(n):
                shifts[i * n + j] = d[j] * (row[j] - centre[j])
            row = vector(values[i], m)
            for j in range(m):
                changes[i * m + j] = row[j] - base[j]
        self.whiten(self.covariance_factor())
        self.orthogonalise()
        self.find_jacobian()
        self.residual = self.at(None) if nugget else residual

    cdef cnp.ndarray covariance_factor(self):
        """L, by rows. The noise at x is in every dᵢ, so the nugget is in every entry of K."""
        cdef blas_int i, j, count = self.count, n = self.n, info = 0
        cdef cnp.ndarray factor = new_matrix(count, count)
        cdef double* lower = matrix(factor, count, count)
        cdef double* shifts = matrix(self.shifts, count, n)
        cdef double product, one = 1, zero = 0
        if not count:
            return factor
        dsyrk("U", "T", &count, &n, &one, shifts, &n, &zero, lower, &count)
        for i in range(count):
            product = lower[i * count + i]
            for j in range(i + 1):
                lower[i * count + j] = lower[i * count + j] * lower[i * count + j] + self.nugget
            lower[i * count + i] += (
                product * product * (RIDGE + CUBIC * product) + self.nugget + 1e-100
            )
        dpotrf("U", &count, lower, &count, &info)
        if info:  # the distances have overflowed
            fill(lower, NAN, count * count)
        return factor

    cdef int whiten(self, cnp.ndarray factor) except -1:
        """Make the ``columns`` those of L⁻¹ [S, I]."""
        cdef Py_ssize_t i, j, count = self.count, n = self.n
        self.columns = new_matrix(n + count, count)
        cdef const double* shifts = matrix(self.shifts, count, n)
        cdef double* columns = matrix(self.columns, n + count, count)
        fill(columns + n * count, 0, count * count)
        for i in range(count):
            for j in range(n):
                columns[j * count + i] = shifts[i * n + j]
            columns[(n + i) * count + i] = 1
        divide("T", matrix(factor, count, count), count, count, n + count, columns)
        return 0

    cdef int orthogonalise(self) except -1:
        """Gram-Schmidt, which leaves Q, Z and R, and then the weights R⁻¹QᵀL⁻¹."""
        cdef Py_ssize_t j, k, count = self.count, n = self.n, size = n + 1
        self.factor, self.weights = new_matrix(size, size), new_matrix(count, n)
        cdef cnp.ndarray space = new_matrix(count, n)
        cdef double* columns = matrix(self.columns, n + count, count)
        cdef double* triangle = matrix(self.factor, size, size)
        cdef double* weights = matrix(self.weights, count, n)
        cdef double* parts = matrix(space, count, n)
        cdef double* unit
        cdef double norm
        fill(triangle, 0, size * size)
        for j in range(n):
            unit = columns + j * count
            norm = sqrt(long_dot(unit, unit, count))
            triangle[j * size + j] = norm = UNMOVED if norm == 0 else norm
            rescale(unit, 1 / norm, count)
            for k in range(j + 1, n):
                triangle[k * size + j] = long_dot(unit, columns + k * count, count)
                long_add(columns + k * count, -triangle[k * size + j], unit, count)
        fill(weights, 0, count * n)
        for _ in range(2):  # once is not enough where Q has lost some of its orthogonality
            multiply("TN", n, count, count, 1, columns, columns + n * count, 0, parts)
            multiply("NN", count, count, n, -1, columns, parts, 1, columns + n * count)
            add_multiple(weights, 1, parts, count * n)
        divide("N", triangle, size, n, count, weights)
        return 0

    cdef int find_jacobian(self) except -1:
        cdef Py_ssize_t j, count = self.count, n = self.n, m = self.m
        cdef cnp.ndarray transposed = new_matrix(n, m)
        cdef double* out = matrix(transposed, n, m)
        cdef double* changes = matrix(self.changes, count, m)
        multiply("NT", m, n, count, 1, changes, matrix(self.weights, count, n), 0, out)
        for j in range(n):
            rescale(out + j * m, vector(self.scale, n)[j], m)
        self.jacobian = transposed.T
        return 0

    cdef cnp.ndarray scaled(self, cnp.ndarray step):
        """s = D p, or 0 for None."""
        cdef cnp.ndarray shift = new_vector(self.n)
        cdef double* s = vector(shift, self.n)
        cdef const double* d = vector(self.scale, self.n)
        cdef const double* p = NULL if step is None else vector(step, self.n)
        cdef Py_ssize_t j
        for j in range(self.n):
            s[j] = d[j] * p[j] if p else 0
        return shift

    cpdef cnp.ndarray at(self, cnp.ndarray step):
        """The models' residuals at x + ``step``, with λ = ZᵀZ d."""
        cdef Py_ssize_t i, count = self.count, n = self.n, m = self.m
        cdef cnp.ndarray shift = self.scaled(step), space = new_vector(count)
        cdef cnp.ndarray predicted = new_vector(m)
        cdef double* s = vector(shift, n)
        cdef double* mixed = vector(space, count)
        cdef double* out = vector(predicted, m)
        cdef double* z = matrix(self.columns, n + count, count) + n * count
        cdef double* shifts = matrix(self.shifts, count, n)
        cdef double* weights = matrix(self.weights, count, n)
        cdef double* changes = matrix(self.changes, count, m)
        cdef double share
        memcpy(out, vector(self.evaluated, m), m * sizeof(double))
        fill(mixed, 0, count)
        for i in range(count):
            share = long_dot(shifts + i * n, s, n)
            long_add(mixed, share * share + self.nugget, z + i * count, count)
        for i in range(count):
            share = long_dot(weights + i * n, s, n) + long_dot(z + i * count, mixed, count)
            long_add(out, share, changes + i * m, m)
        return predicted

    def bent(self, LinearModel linear not None, Step step not None, cost_of):
        """``step`` corrected for the quadratic terms e, as p - (H + λD²)⁻¹ JᵀWe, if that gains.

        ``linear`` is the model of ``jacobian`` and ``residual`` that the step is of.
        """
        cdef Py_ssize_t n = self.n
        cdef cnp.ndarray best = step.vector, predicted = self.at(best), pulled, image, bent
        cdef double share, lower, cost = cost_of(predicted)
        for _ in range(2):
            pulled, image = linear.pull(predicted), linear.times(best)
            add_multiple(vector(pulled, n), -1, vector(image, n), n)
            bent = linear.solve(step, pulled)
            share = scaled_norm(vector(self.scale, n), vector(bent, n), n) / step.length
            if not 0.01 < share < 0.7:
                break
            rescale(vector(bent, n), -1, n)
            add_multiple(vector(bent, n), 1, vector(step.vector, n), n)
            predicted = self.at(bent)
            lower = cost_of(predicted)
            if not lower < cost:
                break
            best, cost = bent, lower
        return best if cost < <double> cost_of(self.residual) else step.vector

    def expected_error(self, cnp.ndarray step):
        """The standard deviation of a value at x + ``step`` from :meth:`at`, or more."""
        cdef cnp.ndarray shift = self.scaled(step)
        cdef double* s = vector(shift, self.n)
        cdef double squared = inner(s, s, self.n)
        triangular.solve_transposed(matrix(self.factor, self.n + 1, self.n + 1), self.n + 1, s)
        return sqrt(squared * squared + inner(s, s, self.n) + 2 * self.nugget)

    def least_certain(self, Py_ssize_t number):
        """So many orthogonal unit rows s, along which gᵀs has about the largest errors, and those.

        They are the first left singular vectors of R⁻¹, each by a few power iterations.
        """
        cdef Py_ssize_t j, k, n = self.n
        cdef cnp.ndarray directions = new_matrix(number, n), errors = new_vector(number)
        cdef cnp.ndarray space = new_matrix(n + 1, n)
        cdef double* columns = matrix(space, n + 1, n)  # of R⁻¹, less the directions found
        cdef double* parts = columns + n * n
        cdef double* unit
        cdef const double* triangle = matrix(self.factor, n + 1, n + 1)
        fill(columns, 0, n * n)
        for j in range(n):
            unit = columns + j * n
            unit[j] = 1
            for k in range(j, -1, -1):  # below row j the column stays 0
                unit[k] /= triangle[k * (n + 1) + k]
                add_multiple(unit, -unit[k], triangle + k * (n + 1), k)
        for k in range(number):
            unit = matrix(directions, number, n) + k * n
            for j in range(n):
                parts[j] = inner(columns + j * n, columns + j * n, n)
            for _ in range(POWER_ITERATIONS):
                fill(unit, 0, n)
                for j in range(n):
                    long_add(unit, parts[j], columns + j * n, n)
                rescale(unit, 1 / sqrt(inner(unit, unit, n)), n)
                for j in range(n):
                    parts[j] = long_dot(columns + j * n, unit, n)
            vector(errors, number)[k] = sqrt(inner(parts, parts, n))
            for j in range(n):
                long_add(columns + j * n, -parts[j], unit, n)
        return directions, errors

    def least_useful(self, Py_ssize_t number):
        """So many points, each the one whose loss then adds least to the variance of g.

        Without point i, that grows by ‖wᵢ‖² / ‖zᵢ‖², so one that g needs is never among them.
        """
        cdef Py_ssize_t i, worst, count = self.count, n = self.n
        cdef cnp.ndarray left = new_matrix(count, count), shares = new_matrix(count, n)
        cdef double* z = matrix(left, count, count)
        cdef double* w = matrix(shares, count, n)
        cdef double loss, least, part, norm
        cdef list chosen = []
        cdef const double* columns = matrix(self.columns, n + count, count)
        memcpy(z, columns + n * count, count * count * sizeof(double))
        memcpy(w, matrix(self.weights, count, n), count * n * sizeof(double))
        while len(chosen) < number:
            worst, least = -1, INFINITY
            for i in range(count):
                loss = inner(w + i * n, w + i * n, n)
                loss /= long_dot(z + i * count, z + i * count, count)
                if loss < least and i not in chosen:
                    worst, least = i, loss
            if worst < 0:
                break
            chosen.append(worst)
            norm = long_dot(z + worst * count, z + worst * count, count)
            for i in range(count if len(chosen) < number else 0):
                if i != worst:
                    part = long_dot(z + i * count, z + worst * count, count) / norm
                    long_add(z + i * count, -part, z + worst * count, count)
                    long_add(w + i * n, -part, w + worst * n, n)
        return chosen


def rescale_region(
    cnp.ndarray scale,
    cnp.ndarray sizes,
    cnp.ndarray largest,
    cnp.ndarray x,
    cnp.ndarray norms,
    double misfit,
):
    """The next D and the next sizes, for a Jacobian with these column ``norms`` at ``x``.

    A size follows its variable up at once, to at most ``largest``, and down slowly. D moves
    halfway, in its logarithm, to 1 / size times a power of the variable's effect, which is its
    column's norm times its size, beside the typical effect.
    """
    cdef Py_ssize_t j, felt = 0, n = size_of(x)
    cdef cnp.ndarray new_scale = new_vector(n), new_sizes = new_vector(n)
    cdef const double* at = vector(x, n)
    cdef const double* norm = vector(norms, n)
    cdef const double* limit = vector(largest, n)
    cdef const double* old_size = vector(sizes, n)
    cdef const double* old = vector(scale, n)
    cdef double* size = vector(new_sizes, n)
    cdef double* out = vector(new_scale, n)
    cdef double strongest = 0, logarithms = 0, factor
    for j in range(n):
        # A size that shrank with a variable that passes 0 would trap it there.
        factor = MEMORY if old_size[j] * norm[j] > 3 * misfit else 1
        size[j] = max(factor * old_size[j], min(fabs(at[j]), limit[j]))
        strongest = max(strongest, norm[j] * size[j])
    for j in range(n):
        if norm[j] > 0:  # one that has all but no effect must not drag the mean down
            logarithms += log(max(norm[j] * size[j], 1e-6 * strongest))
            felt += 1
    for j in range(n):
        factor = pow(norm[j] * size[j] / exp(logarithms / felt), POWER) if felt else 1
        out[j] = sqrt(old[j]) * sqrt(max(factor, LEAST_FACTOR) / size[j])
    return new_scale, new_sizes
