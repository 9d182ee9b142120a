"""The linear model of a dense Jacobian, on its QR factorisation."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dpocon, dpotrf, dpotri, dpotrs

from basin._core.linalg cimport triangular
from basin._core.linalg.blas cimport blas_int
from basin._core.runtime.arrays cimport doubles, new_matrix, new_vector
from basin._core.least_squares.linear_model cimport LinearModel, Step
from basin._core.linalg.loops cimport inner as dot, matrix as shaped, vector as sized
from basin._core.linalg.triangular cimport fold, scaled_norm

import numpy as np

cnp.import_array()

cdef enum:
    # The rows that are factorised at a time, few enough to stay in the first-level cache.
    BLOCK_ROWS = 256


cdef inline double* data(cnp.ndarray array) noexcept:
    return <double*> cnp.PyArray_DATA(array)


cdef inline cnp.ndarray zeros(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.ndarray matrix = new_matrix(rows, columns)
    memset(data(matrix), 0, rows * columns * sizeof(double))
    return matrix


cdef inline cnp.ndarray copy(cnp.ndarray array):
    cdef cnp.ndarray twin = cnp.PyArray_EMPTY(array.ndim, array.shape, cnp.NPY_FLOAT64, 0)
    memcpy(data(twin), data(array), cnp.PyArray_NBYTES(array))
    return twin


@cython.final
cdef class DenseModel(LinearModel):
    """W^½ J = Q R N, with N the diagonal of column norms. Q is never formed, nor J copied.

    ``jacobian`` is contiguous in either order. ``weights`` is the diagonal of W, or None.
    """

    cdef cnp.ndarray jacobian, residual, weights
    cdef cnp.ndarray factor  # R and Qᵀ W^½ r as a triangle; a held column is a unit vector
    cdef cnp.ndarray inverse  # 1 / N, and 0 for a held column
    cdef int n

    def __init__(self, cnp.ndarray jacobian, cnp.ndarray residual, cnp.ndarray weights=None):
        if (
            jacobian is None
            or cnp.PyArray_NDIM(jacobian) != 2
            or cnp.PyArray_TYPE(jacobian) != cnp.NPY_FLOAT64
            or not (cnp.PyArray_ISCARRAY_RO(jacobian) or cnp.PyArray_ISFARRAY_RO(jacobian))
        ):
            raise TypeError("expected a contiguous float64 matrix")
        sized(residual, jacobian.shape[0])
        if weights is not None:
            sized(weights, jacobian.shape[0])
        self.jacobian, self.residual, self.weights = jacobian, residual, weights
        self.n = jacobian.shape[1]
        self.gradient, self.norms = new_vector(self.n), new_vector(self.n)
        self.inverse, self.factor = new_vector(self.n), zeros(self.n + 1, self.n + 1)
        cdef Py_ssize_t j
        for j in range(self.n):
            data(self.inverse)[j] = 1
        self.finite = True
        if not self.factorise():
            self.equilibrate()
            self.factorise()

    cdef bint factorise(self) except -1:
        """Factorise with the columns times ``inverse``. False if that may not have been safe."""
        cdef Py_ssize_t i, j, m = self.jacobian.shape[0], n = self.n, size = n + 1, first = 0
        cdef Py_ssize_t down = self.jacobian.strides[0] // 8, across = self.jacobian.strides[1] // 8
        cdef int rows, most = min(m, max(<Py_ssize_t> BLOCK_ROWS, 2 * n))
        cdef cnp.ndarray space = new_vector(most * (size + 1) + 1)
        cdef double* block = data(space)
        cdef double* roots = block + most * size
        cdef double* triangle = data(self.factor)
        cdef double* inverse = data(self.inverse)
        cdef const double* jacobian = data(self.jacobian)
        cdef const double* residual = data(self.residual)
        cdef const double* weights = NULL
        cdef const double* column
        cdef double norm, unit
        cdef bint safe = True
        if self.weights is not None:
            weights = data(self.weights)
        with nogil:
            memset(triangle, 0, size * size * sizeof(double))
            while first < m:
                rows = min(most, m - first)
                for j in range(n):
                    column, unit = jacobian + first * down + j * across, inverse[j]
                    for i in range(rows):
                        block[j * rows + i] = unit * column[i * down] if unit else 0
                memcpy(block + n * rows, residual + first, rows * sizeof(double))
                if weights:
                    for i in range(rows):
                        roots[i] = sqrt(weights[first + i])
                    for j in range(size):
                        for i in range(rows):
                            block[j * rows + i] *= roots[i]
                fold(triangle, size, block, rows, False)
                first += rows
        for j in range(n):
            norm = sqrt(dot(triangle + j * size, triangle + j * size, j + 1))
            safe &= 1e-100 < norm < 1e100
            unit = 1 / norm if norm > 0 else 0
            for i in range(j + 1):
                triangle[j * size + i] *= unit
            if inverse[j]:
                data(self.norms)[j] = norm / inverse[j]
            inverse[j] *= unit
        self.find_gradient()
        if not safe:
            self.fold_diagonal(NULL)
        return safe

    cdef equilibrate(self):
        """Scale the columns by their largest entries, and leave out those that are of no use."""
        largest = np.abs(self.jacobian).max(axis=0, initial=0.0)
        finite = largest < 1e300
        usable = finite & (largest > 1e-290)
        self.finite = finite.all()
        self.norms = np.where(finite, 0.0, np.nan)
        self.inverse = usable / np.where(usable, largest, 1.0)

    cdef void find_gradient(self) noexcept:
        cdef Py_ssize_t j, size = self.n + 1
        cdef double* g = data(self.gradient)
        memcpy(g, data(self.factor) + self.n * size, self.n * sizeof(double))
        triangular.multiply_transposed(data(self.factor), size, g)
        for j in range(self.n):
            g[j] = g[j] / data(self.inverse)[j] if data(self.inverse)[j] else 0

    cdef int fold_diagonal(self, const double* diagonal) except -1:
        """Add ``diagonal`` to H, and make the held columns unit vectors."""
        cdef Py_ssize_t j, n = self.n, size = n + 1
        cdef cnp.ndarray block = zeros(size, n)
        cdef const double* inverse = data(self.inverse)
        for j in range(n):
            if inverse[j] == 0:
                memset(data(self.factor) + j * size, 0, size * sizeof(double))
                data(block)[j * n + j] = 1
            elif diagonal:
                data(block)[j * n + j] = min(sqrt(diagonal[j]) * inverse[j], 1e140)
        return fold(data(self.factor), size, data(block), n, True)

    cdef DenseModel twin(self):
        cdef DenseModel model = DenseModel.__new__(DenseModel)
        model.jacobian, model.residual, model.weights = self.jacobian, self.residual, self.weights
        model.gradient, model.norms, model.finite = self.gradient, self.norms, self.finite
        model.factor, model.inverse, model.n = copy(self.factor), self.inverse, self.n
        return model

    cpdef Step damped(self, cnp.ndarray scale, double damping):
        cdef Py_ssize_t j, n = self.n, size = n + 1
        cdef const double* d = sized(scale, n)
        cdef const double* inverse = data(self.inverse)
        cdef cnp.ndarray factor = self.factor, block
        cdef Step step = Step.__new__(Step)
        if damping > 0:
            factor, block = copy(factor), zeros(size, n)
            for j in range(n):
                data(block)[j * n + j] = min(sqrt(damping) * (d[j] * inverse[j]), 1e140)
            fold(data(factor), size, data(block), n, True)
        cdef const double* right = data(factor) + n * size
        step.vector = new_vector(n)
        cdef double* p = data(step.vector)
        memcpy(p, right, n * sizeof(double))
        triangular.solve(data(factor), size, p)
        for j in range(n):
            p[j] *= -inverse[j]
        step.length, step.slope = scaled_norm(d, p, n), -dot(right, right, n)
        step.predicted = -0.5 * step.slope
        if damping > 0:
            step.predicted += 0.5 * (damping * step.length) * step.length
        step.damping, step.factor = damping, factor
        return step

    cpdef double sensitivity(self, Step step, cnp.ndarray scale) except? -1:
        cdef Py_ssize_t j, n = self.n
        cdef cnp.ndarray space = new_vector(n)
        cdef double* q = data(space)
        cdef const double* d = sized(scale, n)
        cdef const double* triangle = self.factor_of(step)
        cdef const double* p = sized(step.vector, n)
        for j in range(n):
            q[j] = (d[j] * data(self.inverse)[j]) * (d[j] * p[j] / step.length)
        triangular.solve_transposed(triangle, n + 1, q)
        return dot(q, q, n)

    cdef const double* factor_of(self, Step step) except NULL:
        return shaped(None if step is None else step.factor, self.n + 1, self.n + 1)

    cpdef cnp.ndarray solve(self, Step step, cnp.ndarray right):
        cdef Py_ssize_t j, n = self.n
        cdef const double* b = sized(right, n)
        cdef const double* triangle = self.factor_of(step)
        cdef const double* inverse = data(self.inverse)
        cdef cnp.ndarray solution = new_vector(n)
        cdef double* x = data(solution)
        for j in range(n):
            x[j] = b[j] * inverse[j] if inverse[j] else 0
        triangular.solve_transposed(triangle, n + 1, x)
        triangular.solve(triangle, n + 1, x)
        for j in range(n):
            x[j] *= inverse[j]
        return solution

    cpdef cnp.ndarray times(self, cnp.ndarray vector):
        cdef Py_ssize_t j, n = self.n
        cdef const double* p = sized(vector, n)
        cdef const double* inverse = data(self.inverse)
        cdef cnp.ndarray product = new_vector(n)
        cdef double* x = data(product)
        for j in range(n):
            x[j] = p[j] / inverse[j] if inverse[j] else 0
        triangular.multiply(data(self.factor), n + 1, x)
        triangular.multiply_transposed(data(self.factor), n + 1, x)
        for j in range(n):
            x[j] = x[j] / inverse[j] if inverse[j] else 0
        return product

    cpdef cnp.ndarray pull(self, cnp.ndarray residual):
        cdef Py_ssize_t i, j, rows, m = self.jacobian.shape[0], n = self.n, first = 0
        cdef const double* new = sized(residual, m)
        cdef const double* old = data(self.residual)
        cdef const double* jacobian = data(self.jacobian)
        cdef Py_ssize_t down = self.jacobian.strides[0] // 8, across = self.jacobian.strides[1] // 8
        cdef cnp.ndarray product = new_vector(n)
        cdef double* x = data(product)
        cdef double[BLOCK_ROWS] change, gathered
        cdef const double* column
        memset(x, 0, n * sizeof(double))
        while first < m:
            rows = min(<Py_ssize_t> BLOCK_ROWS, m - first)
            for i in range(rows):
                change[i] = new[first + i] - old[first + i]
            if self.weights is not None:
                for i in range(rows):
                    change[i] *= data(self.weights)[first + i]
            for j in range(n):  # summed alike in either order, so that a resumed run is the same
                column = jacobian + first * down + j * across
                if down != 1:
                    for i in range(rows):
                        gathered[i] = column[i * down]
                    column = gathered
                x[j] += dot(change, column, rows)
            first += rows
        for j in range(n):
            if data(self.inverse)[j] == 0:
                x[j] = 0
        return product

    def restricted(self, held, cnp.ndarray diagonal=None):
        """The model with the ``held`` variables still, and ``diagonal`` added to H."""
        cdef DenseModel model = self.twin()
        model.inverse = np.where(held, 0.0, self.inverse)
        model.gradient = np.where(held, 0.0, self.gradient)
        sized(model.inverse, self.n)
        model.fold_diagonal(NULL if diagonal is None else sized(diagonal, self.n))
        return model

    cpdef LinearModel augmented(self, cnp.ndarray curvature):
        """The model with ``curvature`` added to H, or None if that is not positive definite.

        H + S = Rᵀ (I + R⁻ᵀ S R⁻¹) R, so only the middle is factorised, and not the square of R.
        """
        cdef Py_ssize_t i, j
        cdef blas_int n = self.n, size = n + 1, info
        cdef const double* s = shaped(curvature, n, n)
        cdef DenseModel model = self.twin()
        cdef cnp.ndarray space = new_matrix(size, size)
        cdef double* middle = data(space)
        cdef double* triangle = data(model.factor)
        cdef const double* inverse = data(self.inverse)
        cdef double one = 1
        for j in range(n):
            for i in range(n):
                middle[j * size + i] = s[j * n + i] * inverse[i] * inverse[j]
        dtrsm("L", "U", "T", "N", &n, &n, &one, triangle, &size, middle, &size)
        dtrsm("R", "U", "N", "N", &n, &n, &one, triangle, &size, middle, &size)
        for j in range(n):
            middle[j * size + j] += 1
        dpotrf("U", &n, middle, &size, &info)
        if info or not middle[(n - 1) * (size + 1)] < INFINITY:
            return None
        dtrmm("L", "U", "N", "N", &n, &n, &one, middle, &size, triangle, &size)
        triangular.solve_transposed(middle, size, triangle + n * size)
        return model

    def least_singular_value(self):
        """An estimate for R, whose columns have norm 1. NaN or 0 if R is singular."""
        cdef cnp.ndarray space = new_vector(self.n)
        return triangular.least_singular_value(data(self.factor), self.n + 1, data(space))

    def unit_factor(self):
        """R, and which of its columns are held."""
        return self.factor.T[: self.n, : self.n], self.inverse == 0

    def truncated(self, left, values, right, Py_ssize_t rank):
        """The model without the directions beyond ``rank`` in this singular value decomposition.

        They are given unit curvature and no slope, so that a step is the shortest that will do.
        """
        cdef DenseModel model = self.twin()
        cdef cnp.ndarray block = np.zeros((self.n + 1, self.n))
        block[: self.n] = right.T
        block[: self.n, :rank] *= values[:rank]
        block[self.n, :rank] = self.factor[self.n, : self.n] @ left[:, :rank]
        model.factor.fill(0)
        fold(data(model.factor), self.n + 1, data(block), self.n, False)
        return model

    def covariance(self, double variance):
        """``variance`` times H⁻¹, with 0 for held variables, and the roots of its diagonal."""
        cdef Py_ssize_t i, j
        cdef blas_int n = self.n, size = n + 1, info
        cdef cnp.ndarray space = copy(self.factor), matrix = new_matrix(n, n), roots = new_vector(n)
        cdef const double* inverse = data(self.inverse)
        cdef double* out = data(matrix)
        cdef double* upper = data(space)
        dpotri("U", &n, upper, &size, &info)
        if info:
            raise ZeroDivisionError("the factor is singular")
        for j in range(n):
            for i in range(j + 1):
                out[j * n + i] = variance * upper[j * size + i] * inverse[i] * inverse[j]
                out[i * n + j] = out[j * n + i]
            data(roots)[j] = sqrt(variance * upper[j * size + j]) * inverse[j]
        return matrix, roots


def cholesky_solve(cnp.ndarray matrix, cnp.ndarray right, double least):
    """Solve with a symmetric ``matrix``, which is destroyed, and into ``right``.

    False if it is not positive definite, or its reciprocal condition number is below ``least``.
    """
    cdef double* a = doubles(matrix, 2)
    cdef blas_int n = matrix.shape[0], one = 1, info
    cdef double* b = sized(right, n)
    if matrix.shape[1] != n or n == 0:
        raise ValueError("expected a square matrix")
    cdef double norm = np.abs(matrix).sum(axis=0).max(), reciprocal = 0
    cdef cnp.ndarray work = new_vector(4 * n)
    dpotrf("U", &n, a, &n, &info)
    if info or not norm < INFINITY:
        return False
    dpocon("U", &n, a, &n, &norm, &reciprocal, data(work), <blas_int*> (data(work) + 3 * n), &info)
    if not reciprocal >= least:
        return False
    dpotrs("U", &n, &one, a, &n, b, &n, &info)
    return True
