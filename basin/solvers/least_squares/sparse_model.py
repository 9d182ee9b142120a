"""The linear model of a sparse Jacobian, which is only ever multiplied with or factorised sparsely.

Systems in H + λD² are solved by conjugate gradients on products with J and Jᵀ. Where that is
slow, and a factorisation will fit, a sparse one preconditions them: they then take a step or two,
and win back the digits that forming JᵀJ loses.
"""

import copy
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from basin._core.least_squares.linear_model import (
    LinearModel,
    Step,
    advance,
    half_squared_norm,
    inner,
    length_of,
)
from basin._typing import Mask, Vector

_PLAIN_ITERATIONS = 60
# A rough solution will do for a step that removes most of the cost.
_TOLERANCE, _ROUGH = 1e-9, 1e-5
# The most entries of JᵀJ, and the most multiplications in its factorisation, that are affordable.
_MOST_ENTRIES = 2e7
_MOST_WORK = 5e10


def normal_entries(jacobian: Any) -> float:
    """A bound on the number of entries in JᵀJ, for J in compressed rows."""
    lengths = np.diff(jacobian.indptr).astype(np.float64)
    return min(float(lengths @ lengths), float(jacobian.shape[1]) ** 2)


def symmetric_factor(matrix: Any) -> Any:
    """The LDLᵀ factorisation of a sparse matrix, as SuperLU's LU with no pivoting."""
    # Minimum degree fills in least, but takes quadratic time over a full column.
    crowded = np.diff(matrix.indptr).max() > 10 * math.sqrt(matrix.shape[0]) + 100
    order = "COLAMD" if crowded else "MMD_AT_PLUS_A"
    return splu(matrix.tocsc(), order, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _factor_work(normal: Any) -> float:
    """A bound on the work of factorising: that of its envelope, with full columns put last."""
    n = normal.shape[0]
    thin = np.diff(normal.indptr) <= 10 * math.sqrt(n)
    core = (normal[thin][:, thin] + sparse.eye_array(int(thin.sum()))).tocsr()
    if not core.nnz:
        return n**3 / 3
    order = reverse_cuthill_mckee(core, symmetric_mode=True)
    core = core[order][:, order]
    widths = np.arange(order.size) - np.minimum.reduceat(core.indices, core.indptr[:-1])
    return float(((widths + float(n - order.size)) ** 2).sum())


class SparseModel(LinearModel):
    """Works with A = W^½ J N⁻¹, whose columns have norm 1, or are 0 if they are held."""

    def __init__(self, jacobian: Any, residual: Vector, weights: Vector | None = None) -> None:
        jacobian, n = sparse.csr_array(jacobian), jacobian.shape[1]
        jacobian.sum_duplicates()
        entries, columns = jacobian.data, jacobian.indices
        self._roots: Any = 1.0 if weights is None else np.sqrt(weights)
        with np.errstate(all="ignore"):
            if weights is not None:
                entries = entries * np.repeat(self._roots, np.diff(jacobian.indptr))
            sums = np.bincount(columns, np.abs(entries), n).astype(np.float64)
            finite = sums < 1e300
            usable = finite & (sums > 1e-290)
            entries = np.where(usable[columns], entries / sums[columns], 0.0)
            lengths = np.sqrt(np.bincount(columns, entries * entries, n))
            entries /= np.where(usable, lengths, 1.0)[columns]
            self.norms = np.where(finite, sums * lengths, np.nan)
            self._inverse = np.where(usable, 1 / self.norms, 0.0)
        self.finite = bool(finite.all())
        self._residual = residual
        self._cost = half_squared_norm(self._roots * residual)
        self._diagonal = np.zeros(n)
        self._use(sparse.csr_array((entries, columns, jacobian.indptr), shape=jacobian.shape))
        self.gradient = self._unscaled(self._transposed @ (self._roots * residual))

    def _use(self, matrix: Any) -> None:
        self.unit_matrix, self._transposed = matrix, matrix.T
        self._normal: Any = None
        self._may_factorise = normal_entries(matrix) <= _MOST_ENTRIES
        self._full: Step | None = None

    @np.errstate(all="ignore")
    def _unscaled(self, vector: Vector) -> Vector:
        return np.divide(vector, self._inverse, out=np.zeros_like(vector), where=self._inverse > 0)

    def damped(self, scale: Vector, damping: float) -> Step:
        if damping == 0 and self._full is not None:
            self._full.length = length_of(self._full.vector, scale)
            return self._full
        with np.errstate(all="ignore"):
            added = np.minimum((math.sqrt(damping) * scale * self._inverse) ** 2, 1e200)
            system = _System(self, self._diagonal + added)
            vector = -self._inverse * system.solve(self._inverse * self.gradient, ample=self._cost)
            slope = inner(self.gradient, vector)
            predicted = -slope - 0.5 * inner(vector, self.times(vector))
        step = Step(vector, length_of(vector, scale), predicted, slope, damping, system)
        if damping == 0:
            self._full = step
        return step

    def sensitivity(self, step: Step, scale: Vector) -> float:
        with np.errstate(all="ignore"):
            right = (scale * self._inverse) * (scale * step.vector / step.length)
            return inner(right, step.factor.solve(right, tolerance=1e-3))

    def solve(self, step: Step, right: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self._inverse * step.factor.solve(self._inverse * right)

    @np.errstate(all="ignore")
    def times(self, vector: Vector) -> Vector:
        return self._unscaled(self.unit_times(self._unscaled(vector), self._diagonal))

    @np.errstate(all="ignore")
    def pull(self, residual: Vector) -> Vector:
        return self._unscaled(self._transposed @ (self._roots * (residual - self._residual)))

    def restricted(self, held: Mask, diagonal: Vector | None = None) -> Self:
        model = type(self).__new__(type(self))
        model.__dict__.update(self.__dict__)
        model.norms, model.finite = self.norms, self.finite
        model.gradient = np.where(held, 0.0, self.gradient)
        model._inverse = np.where(held, 0.0, self._inverse)
        if diagonal is not None:
            with np.errstate(over="ignore"):
                added = np.minimum((np.sqrt(diagonal) * model._inverse) ** 2, 1e200)
            model._diagonal = self._diagonal + added
        matrix = copy.copy(self.unit_matrix)
        matrix.data = np.where(held[matrix.indices], 0.0, matrix.data)
        model._use(matrix)
        return model

    def unit_times(self, vector: Vector, diagonal: Vector | None) -> Vector:
        """(AᵀA + diagonal) times ``vector``."""
        product = self._transposed @ (self.unit_matrix @ vector)
        if diagonal is not None:
            product += diagonal * vector
        return product

    def preconditioner(self, diagonal: Vector, stalled: bool) -> Callable[[Vector], Vector] | None:
        """A factorisation's solve, if plain iterations have ever ``stalled`` and one will fit."""
        if stalled and self._may_factorise and self._normal is None:
            normal = (self._transposed @ self.unit_matrix).tocsr()
            self._may_factorise = _factor_work(normal) <= _MOST_WORK
            self._normal = normal if self._may_factorise else None
        if self._normal is None:
            return None
        # The shift keeps a singular matrix factorisable, and the iterations take it out again.
        shift = np.where(self._inverse > 0, 1e-14, 1.0)
        return symmetric_factor(self._normal + sparse.diags_array(diagonal + shift)).solve


class _System:
    """AᵀA + diagonal, with the preconditioner that it has turned out to need."""

    def __init__(self, model: SparseModel, diagonal: Vector) -> None:
        # The model keeps its undamped step, and a cycle would keep both alive for too long.
        self._model, self._diagonal = weakref.proxy(model), diagonal
        self._direct = model.preconditioner(diagonal, stalled=False)

    def solve(
        self, right: Vector, tolerance: float = _TOLERANCE, ample: float = math.inf
    ) -> Vector:
        """The solution, which may be rough if its product with ``right`` is at least ``ample``."""
        size = float(np.abs(right).max())
        if not 0 < size < math.inf:
            return np.zeros_like(right)
        iterate = partial(self._iterate, right / size, tolerance, ample / size / size)
        if self._direct is None:
            jacobi = partial(np.multiply, 1 / (1 + self._diagonal))
            solution, done = iterate(jacobi, _PLAIN_ITERATIONS)
            if done:
                return size * solution
            self._direct = self._model.preconditioner(self._diagonal, stalled=True)
            if self._direct is None:
                return size * iterate(jacobi, min(10 * right.size, 5000))[0]
        return size * iterate(self._direct, _PLAIN_ITERATIONS)[0]

    def _iterate(
        self,
        right: Vector,
        tolerance: float,
        ample: float,
        precondition: Callable[[Vector], Vector],
        limit: int,
    ) -> tuple[Vector, bool]:
        """Preconditioned conjugate gradients from 0, and whether they got there."""
        solution, remainder = np.zeros_like(right), right.copy()
        direction = precondition(remainder)
        energy = first = inner(remainder, direction)
        diagonal, gain = self._diagonal if self._diagonal.any() else None, 0.0
        for _ in range(limit):
            product = self._model.unit_times(direction, diagonal)
            curvature = inner(direction, product)
            if not curvature > 1e-28 * inner(direction, direction):  # only a null space is left
                return solution, True
            advance(solution, remainder, energy / curvature, direction, product)
            gain += energy * energy / curvature
            search = precondition(remainder)
            energy, before = inner(remainder, search), energy
            if energy <= (_ROUGH if gain >= ample else tolerance) ** 2 * first:
                return solution, True
            direction *= energy / before
            direction += search
        return solution, False
