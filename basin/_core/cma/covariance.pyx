"""CMA-ES's covariance matrix C, and the factor A with A Aᵀ = C that shapes its samples.

Updates reach the factor only at ``refresh``. A step ``y`` is a row of ``width`` numbers, those
past ``n`` zero, and a standard normal ``z`` is a row of ``n``.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale
from basin._core.linalg.vector cimport Product, aligned_zeros, fastest, padded
from basin._core.runtime.threads cimport in_parallel

cdef enum:
    MOST_WAITING = 128  # rank-one terms that are applied together as one product
    BLOCK = 48  # rows of the triangle that one thread updates at a time
    STRIP = 32  # columns of the samples that one thread shapes at a time

cdef struct Shaping:
    void* covariance
    const double* z
    double* y
    Py_ssize_t count


@cython.auto_pickle(False)
cdef class Covariance:
    """A diagonal C, as in sep-CMA-ES, and the interface of the full ones. It starts as I.

    ``deviations`` are the roots of C's diagonal as of the last refresh. ``condition`` is the
    condition number that limits the factor's accuracy, which for a diagonal is none.
    """

    def __init__(self, Py_ssize_t n):
        if n < 1:
            raise ValueError("a covariance needs at least one variable")
        self.n, self.width, self.condition = n, padded(n), 1
        cdef double[:, ::1] diagonals = aligned_zeros(2, n)
        diagonals[:] = 1
        self.variances, self.deviations = diagonals[0], diagonals[1]

    def save(self):
        """All that changes, as numbers and views of arrays."""
        return {
            "condition": self.condition,
            "variances": np.asarray(self.variances),
            "deviations": np.asarray(self.deviations),
        }

    def to_array(self):
        """C itself, with every update applied: here, as its diagonal."""
        return np.array(self.variances)

    def axis_lengths(self):
        """The roots of the eigenvalues of C as of the last refresh, in ascending order."""
        return np.sort(self.deviations)

    cdef void shape(self, const double* z, double* y, Py_ssize_t count) noexcept nogil:
        """y = A z, for ``count`` rows."""
        cdef Py_ssize_t n = self.n, width = self.width, k, i
        cdef const double* deviations = &self.deviations[0]
        for k in range(count):
            for i in range(n):
                y[k * width + i] = deviations[i] * z[k * n + i]

    cdef void whiten(self, const double* y, double* z) noexcept nogil:
        """z = A⁻¹ y."""
        cdef Py_ssize_t i
        for i in range(self.n):
            z[i] = y[i] / self.deviations[i]

    cdef void orient(self, const double* z, double* out) noexcept nogil:
        """Turn z into coordinates that stay put when the factor is refreshed."""
        memcpy(out, z, self.n * sizeof(double))

    cdef const double* axis(self, Py_ssize_t index) noexcept nogil:
        """A column of A, or NULL if the axes are the coordinates."""
        return NULL

    cdef void decay(self, double factor) noexcept nogil:
        """C ← factor C."""
        rescale(&self.variances[0], factor, self.n)

    cdef void add(self, double weight, const double* y) noexcept nogil:
        """C ← C + weight y yᵀ."""
        cdef double* variances = &self.variances[0]
        cdef Py_ssize_t i
        for i in range(self.n):
            variances[i] += weight * (y[i] * y[i])

    cdef bint refresh(self) noexcept nogil:
        """Bring the factor up to date. False means that C was beyond repair, and is reset."""
        cdef bint sound = True
        cdef Py_ssize_t i
        for i in range(self.n):
            if not -INFINITY < self.variances[i] < INFINITY:
                self.variances[i], sound = 1, False
            self.variances[i] = max(self.variances[i], 1e-200)
            self.deviations[i] = sqrt(self.variances[i])
        return sound


@cython.auto_pickle(False)
cdef class FullCovariance(Covariance):
    """C = kept · matrix + Σ weights · steps stepsᵀ, of which only the upper triangle is held.

    The rank-one terms wait, because one product of many costs far less than each alone. The
    rows of ``factor`` are the columns of A.
    """

    def __init__(self, Py_ssize_t n):
        Covariance.__init__(self, n)
        self.matrix, self.factor = aligned_zeros(n, self.width), aligned_zeros(n, self.width)
        self.steps = aligned_zeros(MOST_WAITING, self.width)
        self.weights = np.zeros(MOST_WAITING)
        self.waiting, self.kept = 0, 1
        cdef Py_ssize_t i
        for i in range(n):
            self.matrix[i, i] = self.factor[i, i] = 1

    def save(self):
        return Covariance.save(self) | {
            "kept": self.kept,
            "terms_waiting": self.waiting,
            "matrix": np.asarray(self.matrix)[:, : self.n],
            "factor": np.asarray(self.factor)[:, : self.n],
            "steps": np.asarray(self.steps)[: self.waiting, : self.n],
            "weights": np.asarray(self.weights)[: self.waiting],
        }

    @property
    def terms_waiting(self):
        """How many rank-one terms have not been applied yet."""
        return self.waiting

    @terms_waiting.setter
    def terms_waiting(self, size_t count):
        self.waiting = min(count, <size_t> MOST_WAITING)

    def start_from(self, matrix):
        """Replace C by a symmetric positive definite ``matrix``."""
        np.asarray(self.matrix)[:, : self.n] = matrix
        self.waiting, self.kept = 0, 1
        if not self.refresh():
            raise ValueError("the covariance matrix must be positive definite")

    def to_array(self):
        saved = self.save()
        steps = saved["steps"]
        upper = np.triu(self.kept * saved["matrix"] + (steps.T * saved["weights"]) @ steps)
        return upper + np.triu(upper, 1).T

    cdef const Kernels* kernels(self) noexcept nogil:
        return fastest()

    cdef void shape(self, const double* z, double* y, Py_ssize_t count) noexcept nogil:
        cdef Shaping shaping = Shaping(<void*> self, z, y, count)
        cdef double products = <double> count * self.n * self.rows_within(self.n // 2)
        in_parallel(shape_strip, &shaping, (self.width + STRIP - 1) // STRIP, products)

    cdef void shape_columns(
        self, const double* z, double* y, Py_ssize_t count, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil:
        cdef const Kernels* kernels = self.kernels()
        cdef Py_ssize_t columns
        cdef Product product
        while first < last:
            columns = min(kernels.tile_columns, last - first)
            product = Product(
                rows=count, columns=columns, depth=self.rows_within(first + columns), a=z,
                a_row_stride=self.n, a_depth_stride=1, b=&self.factor[0, first], c=y + first,
                stride=self.width, keep=0, gain=1,
            )
            kernels.multiply(&product)
            first += columns

    cdef Py_ssize_t rows_within(self, Py_ssize_t columns) noexcept nogil:
        """How many rows of ``factor`` may be nonzero in its first ``columns``."""
        return self.n

    cdef const double* axis(self, Py_ssize_t index) noexcept nogil:
        return &self.factor[index, 0]

    cdef void decay(self, double factor) noexcept nogil:
        self.kept *= factor
        rescale(&self.weights[0], factor, self.waiting)

    cdef void add(self, double weight, const double* y) noexcept nogil:
        if self.waiting == MOST_WAITING:
            self.flush()
        memcpy(&self.steps[self.waiting, 0], y, self.n * sizeof(double))
        self.weights[self.waiting] = weight
        self.waiting += 1

    cdef void flush(self) noexcept nogil:
        """Apply the waiting terms to the upper triangle of ``matrix``."""
        cdef double products = 0.5 * self.waiting * self.n * self.n
        in_parallel(flush_block, <void*> self, (self.n - 1) // block_for(self.n) + 1, products)
        self.waiting, self.kept = 0, 1

    cdef void flush_rows(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef double[MOST_WAITING * BLOCK] weighted
        cdef const double* step
        cdef double weight
        cdef Py_ssize_t k, i
        for k in range(self.waiting):
            weight, step = self.weights[k], &self.steps[k, first]
            for i in range(rows):
                weighted[k * rows + i] = weight * step[i]
        cdef Product product = Product(
            rows=rows, columns=self.width - first, depth=self.waiting, a=&weighted[0],
            a_row_stride=1, a_depth_stride=rows, b=&self.steps[0, first],
            c=&self.matrix[first, first], stride=self.width, keep=self.kept, gain=1,
        )
        self.kernels().multiply(&product)

    cdef bint refresh(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double lift = 1e-14
        cdef bint sound = True
        self.flush()
        while not self.factorize():
            # Rounding has made C indefinite, which a slightly larger diagonal mends.
            sound = lift < 1e-3
            for i in range(self.n):
                if sound:
                    self.matrix[i, i] = max(self.matrix[i, i] * (1 + lift), 1e-200)
                else:
                    fill(&self.matrix[i, 0], 0, self.width)
                    self.matrix[i, i] = 1
            lift *= 100
        for i in range(self.n):
            self.variances[i] = self.matrix[i, i]
        return Covariance.refresh(self) and sound

    cdef bint factorize(self) noexcept nogil:
        """Set ``factor`` and ``condition`` from ``matrix``, and tell whether that succeeded."""
        return True


cdef void shape_strip(void* context, Py_ssize_t index) noexcept nogil:
    # A triangle's last columns are its longest, and come first so that the threads end together.
    cdef Shaping* shaping = <Shaping*> context
    cdef Py_ssize_t last = (<FullCovariance> shaping.covariance).width - index * STRIP
    (<FullCovariance> shaping.covariance).shape_columns(
        shaping.z, shaping.y, shaping.count, max(last - STRIP, 0), last
    )


cdef inline Py_ssize_t block_for(Py_ssize_t n) noexcept nogil:
    """A smaller block reaches less far below the diagonal, and reads the steps more often."""
    return BLOCK if n > 600 else BLOCK // 2


cdef void flush_block(void* covariance, Py_ssize_t index) noexcept nogil:
    cdef Py_ssize_t n = (<FullCovariance> covariance).n, first = index * block_for(n)
    (<FullCovariance> covariance).flush_rows(first, min(block_for(n), n - first))


@cython.auto_pickle(False)
cdef class EigenCovariance(FullCovariance):
    """A = B D, from the eigenvectors B of C and the roots D of its eigenvalues."""

    def __init__(self, Py_ssize_t n):
        FullCovariance.__init__(self, n)
        self.basis = aligned_zeros(n, self.width)
        self.basis[:, :] = self.factor
        self.lengths = np.ones(n)

    def save(self):
        return FullCovariance.save(self) | {
            "basis": np.asarray(self.basis)[:, : self.n],
            "lengths": np.asarray(self.lengths),
        }

    def axis_lengths(self):
        return np.sort(self.lengths)

    cdef void whiten(self, const double* y, double* z) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            z[i] = inner(&self.basis[i, 0], y, self.n) / self.lengths[i]

    cdef void orient(self, const double* z, double* out) noexcept nogil:
        # B z is C^(-1/2) y, whichever order and signs the eigenvectors have.
        cdef Py_ssize_t i
        fill(out, 0, self.n)
        for i in range(self.n):
            add_multiple(out, z[i], &self.basis[i, 0], self.n)

    cdef bint factorize(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, j
        cdef double least = INFINITY, most = 0
        for i in range(n):
            for j in range(i, n):
                if not -INFINITY < self.matrix[i, j] < INFINITY:
                    return False
                self.matrix[j, i] = self.matrix[i, j]
        if not self.decompose():
            return False
        for i in range(n):
            least, most = min(least, self.lengths[i]), max(most, self.lengths[i])
        if not most > 0:
            return False

        # Eigenvalues below this floor are rounding error. C is lifted with them.
        cdef double lift = max(0.0, 1e-16 * most - least)
        self.condition = (most + lift) / max(least, 1e-16 * most)
        for i in range(n):
            self.matrix[i, i] += lift
            self.lengths[i] = sqrt(max(self.lengths[i] + lift, 1e-16 * most))
            for j in range(n):
                self.factor[i, j] = self.lengths[i] * self.basis[i, j]
        return True

    cdef bint decompose(self) noexcept nogil:
        """Put the eigenvectors of ``matrix`` in ``basis``, and its eigenvalues in ``lengths``."""
        return True
