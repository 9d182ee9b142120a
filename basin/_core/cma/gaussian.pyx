"""The search distribution of CMA-ES: one call samples a generation, and one adapts to it.

Equation numbers are those of Hansen, *The CMA Evolution Strategy: A Tutorial* (2016). A point is
x = mean + σ · scale ∘ y with y ~ N(0, C). The tutorial has no ``scale``: it carries the units of
the variables and any limits on their spread, so that neither burdens C's condition.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt

from basin._core.runtime.arrays cimport doubles, new_matrix, new_vector
from basin._core.random.chacha cimport ChaCha8
from basin._core.cma.covariance cimport Covariance
from basin._core.linalg.elementary cimport exp
from basin._core.linalg.loops cimport add_multiple, fill, inner, rescale
from basin._core.linalg.ranking cimport rank
from basin._core.linalg.vector cimport aligned_zeros

cnp.import_array()

# The rows of `vectors`, each with one number a variable.
cdef enum:
    MEAN, SCALE, FIRST_STD, LEAST_STD, MOST_STD, PATH_SIGMA, PATH_C, MEAN_Y, MEAN_Z, SPARE, VECTORS

cdef enum:
    THREADED = 32  # with fewer variables, releasing the GIL costs more than other threads gain

_VECTORS = ("mean", "scale", "first_std", "least_std", "most_std", "path_sigma", "path_c")
_NUMBERS = (
    "sigma", "mean_rate", "generation", "path_decay", "spread",
    "coordinate_stuck", "axis_stuck", "failed",
)


@cython.auto_pickle(False)
cdef class Gaussian:
    """The distribution, its evolution paths, and the generation that was drawn from it last.

    After each update, ``spread`` is the largest standard deviation as a share of its first, among
    variables without a lower limit. The ``stuck`` flags tell that a fraction of a step no longer
    moves the mean, and ``failed`` that C was beyond repair.
    """

    cdef readonly Py_ssize_t n, popsize
    cdef readonly Covariance covariance
    cdef public double sigma, mean_rate, path_decay, spread
    cdef public size_t generation
    cdef public bint coordinate_stuck, axis_stuck, failed

    cdef double[::1] weights
    cdef Py_ssize_t mu, refresh_every
    cdef double mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, chi

    cdef double[:, ::1] vectors
    cdef double[:, ::1] z
    cdef double[:, ::1] y
    cdef Py_ssize_t[:, ::1] ranks
    cdef unsigned char[::1] foreign

    def __init__(
        self, parameters, Covariance covariance not None, mean, double sigma, scale,
        least_std=0.0, most_std=INFINITY,
    ):
        self.weights = np.array(parameters.weights)
        self.n, self.popsize = covariance.n, self.weights.shape[0]
        if self.popsize < 2:
            raise ValueError("a population needs at least two points")
        self.mu, self.refresh_every = self.popsize // 2, max(1, parameters.refresh_every)
        self.mu_eff, self.chi = parameters.mu_eff, parameters.chi
        self.c_sigma, self.d_sigma = parameters.c_sigma, parameters.d_sigma
        self.c_c, self.c_1, self.c_mu = parameters.c_c, parameters.c_1, parameters.c_mu

        self.covariance, self.sigma = covariance, sigma
        self.mean_rate = self.path_decay = 1
        vectors = aligned_zeros(VECTORS, self.n)
        vectors[MEAN], vectors[SCALE] = mean, scale
        vectors[LEAST_STD], vectors[MOST_STD] = least_std, most_std
        self.vectors = vectors
        self.z = aligned_zeros(self.popsize, self.n)
        self.y = aligned_zeros(self.popsize, covariance.width)
        self.ranks = np.zeros((2, self.popsize), np.intp)
        self.foreign = np.zeros(self.popsize, np.uint8)
        self.keep_within_limits()
        cdef Py_ssize_t i
        for i in range(self.n):
            self.vectors[FIRST_STD, i] = self.std(i)
        self.spread = 1

    def save(self):
        """All that changes besides the covariance, as numbers and views of arrays."""
        return {
            **{name: getattr(self, name) for name in _NUMBERS},
            **dict(zip(_VECTORS, np.asarray(self.vectors))),
            "z": np.asarray(self.z),
            "y": np.asarray(self.y)[:, : self.n],
            "foreign": np.asarray(self.foreign),
        }

    @property
    def mean(self):
        """A copy of the mean."""
        cdef cnp.ndarray mean = new_vector(self.n)
        cdef double* out = doubles(mean, 1)
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = self.vectors[MEAN, i]
        return mean

    @mean.setter
    def mean(self, mean):
        np.asarray(self.vectors)[MEAN] = mean

    @property
    def scale(self):
        """A copy of the scale."""
        return np.array(self.vectors[SCALE])

    def set_least_stds(self, least_std):
        """Change the lower limits on the standard deviations."""
        np.asarray(self.vectors)[LEAST_STD] = least_std
        self.keep_within_limits()

    @property
    def stds(self):
        """The standard deviation of each variable."""
        return self.sigma * self.scale * self.covariance.deviations

    def sample(self, ChaCha8 random not None):
        """Draw a generation, and return its points as rows."""
        cdef cnp.ndarray points = new_matrix(self.popsize, self.n)
        cdef double* out = doubles(points, 2)
        if self.n < THREADED:
            self.draw(random, out)
        else:
            with nogil:
                self.draw(random, out)
        return points

    def unwhiten(self, const double[:, ::1] z):
        """The points whose rows in standard normal coordinates are ``z``."""
        cdef Py_ssize_t count = z.shape[0], k
        self.require_variables(z.shape[1])
        points = np.empty((count, self.n))
        cdef double[:, ::1] out = points, y = aligned_zeros(count, self.covariance.width)
        if count:
            self.covariance.shape(&z[0, 0], &y[0, 0], count)
        for k in range(count):
            self.locate(&y[k, 0], &out[k, 0])
        return points

    def whiten(self, const double[:, ::1] points):
        """The rows of ``points`` in coordinates in which the distribution is N(0, I)."""
        self.require_variables(points.shape[1])
        whitened = np.empty((points.shape[0], self.n))
        cdef double[:, ::1] z = whitened
        cdef Py_ssize_t k
        for k in range(points.shape[0]):
            self.step_to(&points[k, 0], &self.vectors[SPARE, 0])
            self.covariance.whiten(&self.vectors[SPARE, 0], &z[k, 0])
        return whitened

    def substitute(self, Py_ssize_t row, const double[::1] point, bint foreign=True):
        """Put ``point`` in the place of one sample, and tell whether its step was shortened.

        A step counts with at most the length of a long sample. A ``foreign`` point, one that no
        such distribution has drawn, never takes a negative weight (Hansen, *Injecting External
        Solutions Into CMA-ES*, 2011).
        """
        self.require_variables(point.shape[0])
        if not 0 <= row < self.popsize:
            raise IndexError(f"there is no row {row} in a population of {self.popsize}")
        cdef Py_ssize_t n = self.n
        cdef double* y = &self.y[row, 0]
        cdef double* z = &self.z[row, 0]
        self.foreign[row] = foreign
        self.step_to(&point[0], y)
        self.covariance.whiten(y, z)
        cdef double length = sqrt(inner(z, z, n)), longest = sqrt(n) + 2.0 * n / (n + 2)
        if length <= longest:
            return False
        if length < INFINITY:
            rescale(y, longest / length, n)
            rescale(z, longest / length, n)
        else:
            fill(y, 0, n)
            fill(z, 0, n)
        return True

    def update(self, cnp.ndarray values):
        """Adapt to the last generation, lowest values first, unless all were rejected.

        Return the new ``spread``.
        """
        cdef const double* data = doubles(values, 1)
        if values.shape[0] != self.popsize:
            raise ValueError(f"expected {self.popsize} values, not {values.shape[0]}")
        if self.n < THREADED:
            self.learn(data)
        else:
            with nogil:
                self.learn(data)
        return self.spread

    def degenerate(self):
        """The name of what keeps the distribution from going on, or None (appendix B.3)."""
        cdef bint ill_conditioned = self.covariance.condition > 1e14
        if self.failed:
            return "failed"
        if self.spread > 1e20 or (ill_conditioned and self.spread > 1e10):
            return "diverged"
        if self.coordinate_stuck or self.axis_stuck:
            return "no effect"
        return "ill-conditioned" if ill_conditioned else None

    cdef void draw(self, ChaCha8 random, double* out) noexcept nogil:
        cdef Py_ssize_t k
        random.fill_normal(&self.z[0, 0], self.popsize * self.n)                          # (38)
        self.covariance.shape(&self.z[0, 0], &self.y[0, 0], self.popsize)                 # (39)
        for k in range(self.popsize):
            self.locate(&self.y[k, 0], out + k * self.n)                                  # (40)
            self.foreign[k] = False

    cdef void learn(self, const double* values) noexcept nogil:
        rank(values, self.popsize, &self.ranks[0, 0], &self.ranks[1, 0])
        if values[self.ranks[0, 0]] < INFINITY:
            self.adapt()
            self.keep_in_range()
            self.keep_within_limits()
            self.take_measures()

    cdef void adapt(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, i, k
        cdef const Py_ssize_t* order = &self.ranks[0, 0]
        cdef double* mean_y = &self.vectors[MEAN_Y, 0]
        cdef double* mean_z = &self.vectors[MEAN_Z, 0]
        cdef double* p_sigma = &self.vectors[PATH_SIGMA, 0]
        cdef double* p_c = &self.vectors[PATH_C, 0]
        cdef double c_sigma = self.c_sigma, c_c = self.c_c, c_1 = self.c_1, c_mu = self.c_mu
        cdef double weight, weight_sum = 0, norm
        self.generation += 1

        # Selection and recombination.
        fill(mean_y, 0, n)
        fill(mean_z, 0, n)
        for i in range(self.mu):
            add_multiple(mean_y, self.weights[i], &self.y[order[i], 0], n)                  # (41)
            add_multiple(mean_z, self.weights[i], &self.z[order[i], 0], n)
        weight = self.mean_rate * self.sigma
        for i in range(n):
            self.vectors[MEAN, i] += weight * self.vectors[SCALE, i] * mean_y[i]          # (42)

        # The step size.
        self.covariance.orient(mean_z, &self.vectors[SPARE, 0])
        accumulate(p_sigma, c_sigma, self.mu_eff, &self.vectors[SPARE, 0], n)             # (43)
        cdef double length = sqrt(inner(p_sigma, p_sigma, n)) / self.chi
        self.sigma *= exp(min(1.0, c_sigma / self.d_sigma * (length - 1)))                # (44)

        # The covariance matrix.
        self.path_decay *= (1 - c_sigma) * (1 - c_sigma) * (self.path_decay > 1e-30)
        cdef bint h = length / sqrt(1 - self.path_decay) < 1.4 + 2.0 / (n + 1)
        accumulate(p_c, c_c, h * self.mu_eff, mean_y, n)                                  # (45)
        for i in range(self.popsize):
            if self.weights[i] > 0 or not self.foreign[order[i]]:
                weight_sum += self.weights[i]
        weight = 1 + c_1 * (1 - h) * c_c * (2 - c_c) - c_1 - c_mu * weight_sum
        self.covariance.decay(max(weight, 0.0))                                           # (47)
        self.covariance.add(c_1, p_c)
        for i in range(self.popsize):
            k, weight = order[i], self.weights[i]
            if weight < 0:
                norm = inner(&self.z[k, 0], &self.z[k, 0], n)
                weight = 0 if norm < 1e-100 or self.foreign[k] else weight * n / norm     # (46)
            if weight != 0:
                self.covariance.add(c_mu * weight, &self.y[k, 0])
        if self.generation % self.refresh_every == 0 and not self.covariance.refresh():
            self.failed = True

    cdef void keep_in_range(self) noexcept nogil:
        """Keep C and σ far from overflow and underflow, however long the search goes on."""
        cdef double longest = 0, shift
        cdef Py_ssize_t i
        for i in range(self.n):
            longest = max(longest, self.covariance.deviations[i])
        if not 1e-20 < longest < 1e20:
            # Moving a power of two from C to σ changes no sample.
            shift = 2.0**64 if longest < 1 else 2.0**-64
            self.covariance.decay(shift * shift)
            self.failed |= not self.covariance.refresh()
            rescale(&self.vectors[PATH_C, 0], shift, self.n)
            self.sigma /= shift
        self.sigma = min(max(self.sigma * min(1.0, 1e40 / self.spread), 1e-290), 1e290)

    cdef void keep_within_limits(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double std, wanted
        for i in range(self.n):
            std = self.std(i)
            wanted = min(max(std, self.vectors[LEAST_STD, i]), self.vectors[MOST_STD, i])
            if wanted != std:
                wanted = wanted / self.sigma / self.covariance.deviations[i]
                self.vectors[SCALE, i] = min(max(wanted, 1e-300), 1e300)

    cdef void take_measures(self) noexcept nogil:
        cdef const double* axis = self.covariance.axis(self.generation % self.n)
        cdef double spread = 0, std, mean
        cdef bint coordinate_stuck = False, axis_stuck = axis != NULL
        cdef Py_ssize_t i
        for i in range(self.n):
            std, mean = self.std(i), self.vectors[MEAN, i]
            if self.vectors[LEAST_STD, i] == 0 and std > spread * self.vectors[FIRST_STD, i]:
                spread = std / self.vectors[FIRST_STD, i]
            coordinate_stuck |= mean + 0.2 * std == mean
            if axis_stuck:
                axis_stuck = mean + 0.1 * self.sigma * self.vectors[SCALE, i] * axis[i] == mean
        self.spread = spread or 1
        self.coordinate_stuck, self.axis_stuck = coordinate_stuck, axis_stuck

    cdef inline double std(self, Py_ssize_t i) noexcept nogil:
        return self.sigma * self.vectors[SCALE, i] * self.covariance.deviations[i]

    cdef inline void locate(self, const double* y, double* x) noexcept nogil:
        cdef const double* mean = &self.vectors[MEAN, 0]
        cdef const double* scale = &self.vectors[SCALE, 0]
        cdef double sigma = self.sigma
        cdef Py_ssize_t i
        for i in range(self.n):
            x[i] = mean[i] + sigma * scale[i] * y[i]

    cdef void step_to(self, const double* x, double* y) noexcept nogil:
        """The inverse of ``locate``, with a step too long to square cut down in each variable."""
        cdef Py_ssize_t i
        for i in range(self.n):
            y[i] = (x[i] - self.vectors[MEAN, i]) / (self.sigma * self.vectors[SCALE, i])
            if fabs(y[i]) > 1e100:
                y[i] = 1e100 if y[i] > 0 else -1e100

    cdef require_variables(self, Py_ssize_t n):
        if n != self.n:
            raise ValueError(f"expected points of {self.n} variables, not {n}")


cdef inline void accumulate(
    double* path, double rate, double mu_eff, const double* step, Py_ssize_t n
) noexcept nogil:
    cdef double gain = sqrt(rate * (2 - rate) * mu_eff)
    cdef Py_ssize_t i
    for i in range(n):
        path[i] = (1 - rate) * path[i] + gain * step[i]
