"""A full covariance whose every bit is the same on every CPU."""

cimport cython

from basin._core.cma.covariance cimport EigenCovariance
from basin._core.linalg.jacobi cimport diagonalize
from basin._core.linalg.loops cimport fill
from basin._core.linalg.vector cimport Kernels, Product, aligned_zeros, portable


@cython.auto_pickle(False)
cdef class JacobiCovariance(EigenCovariance):
    """Starts Jacobi's method from the last eigenvectors, in which C is nearly diagonal."""

    cdef double[:, ::1] rotated

    def __init__(self, Py_ssize_t n):
        EigenCovariance.__init__(self, n)
        self.rotated = aligned_zeros(n, self.width)

    cdef const Kernels* kernels(self) noexcept nogil:
        return portable()

    cdef bint decompose(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, j
        # rotated = Bᵀ C B, by way of the factor, which is about to be replaced.
        self.turn(self.matrix, self.factor)
        for i in range(n):
            for j in range(i):
                self.factor[i, j], self.factor[j, i] = self.factor[j, i], self.factor[i, j]
        self.turn(self.factor, self.rotated)
        for i in range(n):
            for j in range(i):
                self.rotated[i, j] = self.rotated[j, i]

        cdef bint converged = diagonalize(self.rotated, self.basis)
        for i in range(n):
            self.lengths[i] = self.rotated[i, i]
            if not converged:
                fill(&self.basis[i, 0], 0, n)
                self.basis[i, i] = 1
        return converged

    cdef void turn(self, double[:, ::1] source, double[:, ::1] target) noexcept nogil:
        """target = Bᵀ source."""
        cdef Product product = Product(
            rows=self.n, columns=self.width, depth=self.n, a=&self.basis[0, 0],
            a_row_stride=self.width, a_depth_stride=1, b=&source[0, 0], c=&target[0, 0],
            stride=self.width, keep=0, gain=1,
        )
        portable().multiply(&product)
