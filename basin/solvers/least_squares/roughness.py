"""Tells noisy residuals from smooth ones early, at no cost to a fit whose residuals are smooth.

Values that a fit has paid for anyway raise the suspicion, and two more evaluations settle it.
"""

import math

import numpy as np

from basin._core.least_squares.linear_model import half_squared_norm, length_of
from basin._typing import Matrix, Vector
from basin.framework.differences.step_sizes import DOUBLE
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.fit_solver import LeastSquaresState

# Over this share of the variables' sizes, smooth residuals change far above their rounding errors
# and do not bend. Noise that shows here spoils the third digit of forward differences.
_SPACING = 1e-11
# A second difference below this share of the residuals may be rounding.
_ROUNDING = 1e4 * DOUBLE


@np.errstate(all="ignore")
def jitter_at(problem: Problem, x: Vector, residual: Vector, sizes: Vector) -> Vector | None:
    """A sample of each residual's noise, from two probes; or None if they show none.

    It is all zeros if the residuals did not change at all, as rounded ones do not.
    """
    step = _SPACING * np.where(x < 0, -1, 1) * np.maximum(sizes, np.abs(x))
    if (box := problem.box) is not None:
        ahead, behind = (box.clip(x + 2 * side) == x + 2 * side for side in (step, -step))
        step = np.where(ahead, step, np.where(behind, -step, 0.0))
    near, far = problem.residual_batch(np.array([x + step, x + 2 * step]))
    if not (far - residual).any():
        return np.zeros(residual.size)
    bend = far - 2 * near + residual
    least = max(0.2 * np.linalg.norm(far - residual), _ROUNDING * np.linalg.norm(residual))
    return bend / math.sqrt(6) if least < np.linalg.norm(bend) < math.inf else None


def belies_differences(state: LeastSquaresState, step: Vector, residual: Vector) -> bool:
    """Whether a poor step's ``residual`` suggests that the differences were mostly noise.

    Curvature spoils the Jacobian's prediction in proportion to the step, or by far more than the
    prediction itself. Noise in the Jacobian spoils a good part of it, however short the step.
    """
    norms = state.workspace.norms
    effect, terms = length_of(step, norms), length_of(state.param, norms)
    if not (1e-9 * terms < effect < 0.3 * terms and state.workspace.finite):
        return False
    change, predicted = residual - state.residual, state.jacobian.dot(step)
    mismatch = math.sqrt(2 * half_squared_norm(change - predicted)) / effect
    if not 0.02 < mismatch < 3:
        return False
    sizes = state.evaluation_log.differences.sizes("residual", state.param).tolist()
    size = max([abs(move / size) for move, size in zip(step.tolist(), sizes, strict=True)])
    falls_short = 4 * half_squared_norm(change) < half_squared_norm(predicted)
    return mismatch > (2 if falls_short else 20) * size


@np.errstate(all="ignore")
def probes_bend(x: Vector, residual: Vector, points: Matrix, values: list[Vector]) -> bool:
    """Whether the central probes of the first variable at 0 bend, as only noise makes them do."""
    j = int(np.abs(x).argmin())
    if len(rows := points[:, j].nonzero()[0]) != 2:
        return False
    change = values[rows[0]] - residual
    bend = change - (values[rows[1]] - residual) * (points[rows[0], j] / points[rows[1], j])
    return bool(bend @ bend > max(1e-4 * (change @ change), _ROUNDING**2 * (residual @ residual)))
