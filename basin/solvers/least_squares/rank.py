"""The numerical rank of a Jacobian, and the covariance that goes with it."""

import math
from typing import Any, NamedTuple

import numpy as np

from basin._core.least_squares.dense_model import DenseModel
from basin._typing import Mask, Matrix, Vector

#: The relative error of a Jacobian that the user computes.
EXACT = 1e-15
#: A larger error is taken for this one in deciding what to try: it bounds the noise's effect on
#: each column, and would rule out directions that steps can well follow.
COARSEST = 1e-6
#: Above this many variables, a sparse fit gets no covariance, which would be a dense matrix.
LARGEST_SPARSE_COVARIANCE = 1000
# A singular value counts if it is this many times the error of the unit columns.
_MARGIN = 20
# Or this many times their measured noise, whose level is itself known to a factor of about two.
NOISE_MARGIN = 3


class Spectrum(NamedTuple):
    """The singular value decomposition of a Jacobian's unit columns, and how much of it counts."""

    left: Matrix
    values: Vector
    right: Matrix
    rank: int


def deficiency(
    model: DenseModel, jacobian: Matrix, residual: Vector, x: Vector, error: float
) -> Spectrum | None:
    """The spectrum of a Jacobian that has less than full rank, given its relative ``error``."""
    if model.least_singular_value() > 10 * _MARGIN * error:
        return None
    factor, held = model.unit_factor()
    left, values, right = np.linalg.svd(factor)
    least = _MARGIN * error + EXACT * math.sqrt(residual.size)
    rank, possible = (int((values > limit).sum()) for limit in (least, _MARGIN * EXACT))
    if rank < possible and error > EXACT:
        # Differences err in proportion to each row's own terms. So a direction that is faint
        # only beside rows of far greater weight is real all the same.
        free = jacobian[:, ~held]
        with np.errstate(all="ignore"):
            terms = np.abs(residual) + np.abs(free) @ np.abs(x[~held])
            even = np.nan_to_num(free / terms[:, np.newaxis], posinf=0.0, neginf=0.0)
        if terms.max() > 1e3 * terms.min():
            balanced = np.linalg.svd(DenseModel(even, residual).unit_factor()[0], compute_uv=False)
            rank = max(rank, min(possible, int((balanced > least).sum() + held.sum())))
    rank = min(rank, residual.size + int(held.sum()))
    return Spectrum(left, values, right, rank) if rank < x.size else None


def deficiency_under_noise(model: DenseModel, noise: Vector, error: float) -> Spectrum | None:
    """The same, given the norm of the ``noise`` in each column, which is known far better.

    A direction counts if the Jacobian changes along it by clearly more than that noise does.
    """
    factor, held = model.unit_factor()
    left, values, right = np.linalg.svd(factor)
    errors = np.divide(noise, model.norms, out=np.zeros(held.size), where=~held)
    least = _MARGIN * min(error, COARSEST)  # below which steps leave a direction out
    counts = values > np.maximum(NOISE_MARGIN * np.linalg.norm(right * errors, axis=1), least)
    if counts.all():
        return None
    order = np.argsort(~counts, kind="stable")
    return Spectrum(left[:, order], values[order], right[order], int(counts.sum()))


def sparse_spectrum(unit_matrix: Any, held: Mask, error: float) -> Spectrum:
    """The same for a sparse matrix A. A tall one is not made dense, so half the digits are left."""
    m, n = unit_matrix.shape
    if m < n:
        stacked = np.vstack([unit_matrix.toarray(), np.flatnonzero(held)[:, None] == np.arange(n)])
        left, values, right = np.linalg.svd(stacked, full_matrices=False)
        return Spectrum(left, values, right, int((values > _MARGIN * error * values[0]).sum()))
    squares, vectors = np.linalg.eigh((unit_matrix.T @ unit_matrix).toarray() + np.diag(held))
    values = np.sqrt(np.maximum(squares[::-1], 0.0))
    least = max(_MARGIN * error, math.sqrt(10 * EXACT) * values[0])
    return Spectrum(vectors[:, ::-1], values, vectors.T[::-1], int((values > least).sum()))


def pseudo_covariance(spectrum: Spectrum, norms: Vector, variance: float) -> tuple[Matrix, Mask]:
    """The covariance within the directions that count, and which variables lie outside them."""
    _, values, right, rank = spectrum
    halves = right[:rank] / values[:rank, np.newaxis]
    with np.errstate(all="ignore"):
        scales = np.where(norms > 0, math.sqrt(variance) / norms, 0.0)
        covariance = halves.T @ halves * np.outer(scales, scales)
    # The null space is itself only known to its singular values over the gap above them.
    blur = values[rank:].max(initial=0.0) / values[rank - 1] if rank else 0.0
    share = np.sqrt(np.maximum(1 - (right[:rank] ** 2).sum(axis=0), 0.0))
    return covariance, share > min(max(1e-6, 10 * blur), 0.1 / math.sqrt(norms.size))


def mark(covariance: Matrix, unknown: Mask, fixed: Mask) -> Vector:
    """Give ``unknown`` variables infinite variance and ``fixed`` ones none. Return the errors."""
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    covariance[fixed] = covariance[:, fixed] = 0.0
    return np.sqrt(np.diagonal(covariance))
