"""The trust-region subproblem: minimise gᵀp + ½ pᵀHp over ‖p‖ ≤ radius, within the bounds.

Section and algorithm numbers are those of Nocedal and Wright, Numerical Optimization (2006).
"""

import math
from typing import Any

import numpy as np

from basin._core.local.steps import dot, free_gradient, largest, longest_step
from basin._typing import Mask, Matrix, Vector
from basin.evaluation.values import is_sparse
from basin.framework.space.box import Box

#: Negative curvature below this share of the Hessian's largest entry may be an error in it.
_FLAT = 1e-7
#: The most conjugate-gradient steps in a search for negative curvature.
_PROBE_STEPS = 200


def length(vector: Vector) -> float:
    """The Euclidean norm, which neither overflows nor underflows."""
    size = largest(vector)
    return size * math.sqrt(dot(vector / size, vector / size)) if size > 0 else size


@np.errstate(all="ignore")
def model_decrease(gradient: Vector, hessian: Any, step: Vector) -> float:
    """How much lower the model is after ``step``."""
    return -dot(gradient, step) - 0.5 * dot(step, hessian @ step)


@np.errstate(all="ignore")
def step_in_box(
    x: Vector, gradient: Vector, hessian: Any, radius: float, box: Box | None
) -> Vector:
    """A step within both limits, at least as good as a search along the projected gradient."""
    if box is None:
        return step_in_ball(gradient, hessian, radius)
    below, above = box.lower - x, box.upper - x
    downhill = -free_gradient(x, gradient, box)
    free = (downhill != 0) | ((below < 0) & (above > 0))
    step = np.zeros(x.size)
    while free.any():
        step[free] = step_in_ball(gradient[free], _part(hessian, free), radius)
        blocked = ((below == 0) & (step < 0)) | ((above == 0) & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
        step[:] = 0.0
    candidates = [
        np.clip(step, below, above),
        min(1.0, longest_step(x, step, box)) * step,
        _cauchy_step(gradient, hessian, downhill, radius, below, above),
    ]
    return max(candidates, key=lambda candidate: model_decrease(gradient, hessian, candidate))


def _cauchy_step(
    gradient: Vector, hessian: Any, downhill: Vector, radius: float, below: Vector, above: Vector
) -> Vector:
    """The first of ever shorter projected gradient steps that the model's curvature spares."""
    move = downhill / (length(downhill) or 1.0) * radius
    while True:
        step = np.clip(move, below, above)
        if not model_decrease(gradient, hessian, step) < -0.1 * dot(gradient, step):
            return step
        move *= 0.25


def step_in_ball(gradient: Vector, hessian: Any, radius: float) -> Vector:
    """The step without bounds: exact for a dense Hessian, approximate for a sparse one."""
    # In units of the radius and of the model's larger term, no square can overflow.
    size = max(largest(gradient) / radius, float(abs(hessian).max()))
    if size == 0:
        return np.zeros(gradient.size)
    solve = _sparse_step if is_sparse(hessian) else _exact_step
    return radius * solve(gradient / size / radius, hessian / size)


def _exact_step(gradient: Vector, hessian: Matrix) -> Vector:
    """Section 4.3, in the unit ball: p = -(H + λI)⁻¹g for the least λ that fits."""
    try:
        np.linalg.cholesky(hessian)
        newton: Any = np.linalg.solve(hessian, -gradient)
        if length(newton) <= 1:
            return newton
    except np.linalg.LinAlgError:
        pass
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    gaps = curvatures - min(curvatures[0], 0.0)
    # From this λ, below the root, Newton's iteration (4.44) rises to it without overshooting.
    shift = max(float(np.max(np.abs(slopes) - gaps)), 1e-150)
    for _ in range(100):
        step = -slopes / (gaps + shift)
        norm = length(step)
        if norm <= 1 + 1e-10:
            break
        shift += (norm - 1) * norm**2 / dot(step, step / (gaps + shift))
    if norm < 1 and curvatures[0] < -_FLAT:  # the hard case (4.45)
        step[0] = math.copysign(math.sqrt(1 - norm**2 + step[0] ** 2), step[0])
    return axes @ step


def _sparse_step(gradient: Vector, hessian: Any) -> Vector:
    """Steihaug's step, or one along negative curvature if that is better, as at a saddle."""
    step, _ = _conjugate_gradients(gradient, hessian, 1.0, 1e-6, 10 * gradient.size)
    if length(gradient) < 1e-4 and (axis := _negative_curvature(hessian)) is not None:
        axis *= -math.copysign(1 / length(axis), dot(gradient, axis))
        return max(step, axis, key=lambda p: model_decrease(gradient, hessian, p))
    return step


def _conjugate_gradients(
    gradient: Vector, hessian: Any, radius: float, reduction: float, limit: int
) -> tuple[Vector, Vector | None]:
    """Algorithm 7.2. It also returns the direction of negative curvature, if it met one."""
    step, residual, direction = np.zeros(gradient.size), gradient.copy(), -gradient
    squares = dot(residual, residual)
    enough = reduction**2 * squares
    for _ in range(limit):
        if squares <= enough:
            break
        product = hessian @ direction
        curvature = dot(direction, product)
        to_edge = _distance_to_edge(step, direction, radius)
        if squares >= to_edge * curvature:
            return step + to_edge * direction, direction if curvature <= 0 else None
        step += squares / curvature * direction
        residual += squares / curvature * product
        squares, previous = dot(residual, residual), squares
        direction = squares / previous * direction - residual
    return step, None


def _distance_to_edge(step: Vector, direction: Vector, radius: float) -> float:
    """The positive t at which ‖step + t direction‖ = radius."""
    room = max(radius**2 - dot(step, step), 0.0)
    along = dot(step, direction)
    return room / (along + math.sqrt(along**2 + dot(direction, direction) * room) or 1.0)


def _negative_curvature(hessian: Any) -> Vector | None:
    """A direction in which a sparse Hessian, with entries up to 1, bends down; or None.

    Conjugate gradients from an arbitrary vector meet one about as soon as Lanczos's method would
    (Royer, O'Neill and Wright 2020).
    """
    from scipy.sparse import eye_array

    n = hessian.shape[0]
    arbitrary = np.sin(np.arange(1.0, n + 1) ** 2)
    shifted = hessian + _FLAT * eye_array(n)
    return _conjugate_gradients(arbitrary, shifted, 1e30, 1e-10, min(2 * n, _PROBE_STEPS))[1]


def bends_down(hessian: Any, among: Mask) -> bool:
    """Whether the Hessian has clearly negative curvature in these variables."""
    if hessian is None or not among.any():
        return False
    hessian = _part(hessian, among)
    hessian = hessian / (abs(hessian).max() or 1.0)
    if is_sparse(hessian):
        return _negative_curvature(hessian) is not None
    return bool(np.linalg.eigvalsh(hessian)[0] < -_FLAT)


def _part(hessian: Any, among: Mask) -> Any:
    return hessian if among.all() else hessian[among][:, among]
