"""Newton's method in a trust region: Nocedal and Wright (2006), algorithm 4.1."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.line import ROUNDING
from basin._core.local.steps import largest, point_along
from basin._typing import Mask, Vector
from basin.evaluation.values import is_sparse
from basin.framework.criteria import Criterion
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.space.box import Box
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.descent import GradientSolver, OwnGradientTolerance
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.quadratic_model import bends_down, length, model_decrease, step_in_box
from basin.solvers.local.spare_steps import best_length

#: A step is taken if it gives this share of the decrease that the model promised.
_ACCEPTABLE = 1e-4


class TrustRegionState(GradientState):
    """Where :class:`TrustRegion` stands.

    Args:
        param: The starting point.
        radius: The length of the longest step at first. By default the length of ``param``, but
            at least 1.

    Attributes:
        hessian: The Hessian at ``param``.
    """

    def __init__(self, param: ArrayLike, radius: float | None = None) -> None:
        super().__init__(param)
        default = max(1.0, length(self.param))
        self.radius = default if radius is None else _checks.positive("radius", radius)
        self.hessian: Any = None
        self.interior: Mask = np.ones(self.param.size, dtype=bool)

    def take_hessian(self, hessian: Any, x: Vector, box: Box | None) -> None:
        """Keep the symmetric part of the Hessian at ``x``."""
        self.hessian = 0.5 * hessian + 0.5 * hessian.T
        if box is not None:
            self.interior = (box.lower < x) & (x < box.upper)

    def details(self) -> dict[str, Any]:
        return super().details() | {"radius": self.radius}


class _MinimumTolerance(OwnGradientTolerance):
    """The gradient has vanished, and the point is no saddle."""

    def check(self, state: Any) -> Stop | None:
        stop = super().check(state)
        return None if stop and bends_down(state.hessian, state.interior) else stop


class TrustRegion(GradientSolver[TrustRegionState]):
    """Minimises a quadratic model within a radius that follows how well the model predicts.

    The Hessian may be indefinite, and the run leaves a saddle point. A dense one is decomposed,
    in O(n³); a sparse one is only multiplied by vectors.
    """

    needs = ("cost", "gradient", "hessian")
    state_type = TrustRegionState
    handles_bounds = True

    def gradient_test(self, tolerance: float, reduction: float | None = None) -> Criterion:
        return _MinimumTolerance(tolerance, reduction)

    def init(self, problem: Problem, state: TrustRegionState) -> Stop | None:
        cost, gradient, hessian = problem.cost_and_gradient_and_hessian(state.param)
        if _is_finite(hessian):
            state.take_hessian(hessian, state.param, problem.box)
        return state.begin(problem, cost, gradient) or _lacks_hessian(state)

    def start_afresh(
        self, problem: Problem, state: TrustRegionState, x: Vector, cost: float
    ) -> None:
        hessian = problem.hessian(x) if math.isfinite(cost) else None
        radius = max(state.radius, length(x - state.param), 0.1 * length(x) * state.is_stalled)
        super().start_afresh(problem, state, x, cost)
        state.radius = radius
        if _is_finite(hessian):
            state.take_hessian(hessian, x, problem.box)

    def hessian_at(self, problem: Problem, state: TrustRegionState) -> Any:
        return state.hessian

    def descend(self, problem: Problem, state: TrustRegionState) -> Stop | None:
        if stop := state.unusable() or _lacks_hessian(state):
            return stop
        if state.differenced and state.is_creeping():
            self.sharpen(problem, state)

        def step_within(radius: float) -> Vector:
            return step_in_box(state.param, state.gradient, state.hessian, radius, problem.box)

        if problem.batch_size == 1:
            return self._step(problem, state, state.radius)
        # Radii between Newton's step and the present one would all give the same point.
        reach = min(state.radius, length(step_within(state.radius)))

        def radius_for(share: float) -> float:
            return share * (reach if share < 1 else state.radius)

        def point_at(share: float) -> Vector | None:
            if not radius_for(share) > 0:
                return None
            return point_along(state.param, 1.0, step_within(radius_for(share)), problem.box)

        with LookAhead(problem) as ahead:
            share = best_length(problem, ahead, point_at, 1.0, state.cost)
            return self._step(problem, state, radius_for(share))

    def _step(self, problem: Problem, state: TrustRegionState, radius: float) -> Stop | None:
        """Shrink the radius until a step is acceptable, and take that step."""
        first, rejections = None, 0
        while True:
            step = step_in_box(state.param, state.gradient, state.hessian, radius, problem.box)
            promised = model_decrease(state.gradient, state.hessian, step)
            rounding = ROUNDING * abs(state.cost)
            x = point_along(state.param, 1.0, step, problem.box)
            if x is None or not promised > (rounding if first else 0.0):
                if self.sharpen(problem, state):
                    return None
                return state.stalled(*(first or (promised, largest(step))), rejections)
            first = first or (promised, largest(step))

            ceiling = state.cost + rounding - _ACCEPTABLE * promised
            cost, gradient, hessian = _evaluate(problem, x, ceiling)
            if cost == -math.inf:
                return state.divergence_guard.passed(x, cost)
            if cost <= ceiling and math.isfinite(largest(gradient)) and _is_finite(hessian):
                break
            rejections += not ceiling < cost < math.inf
            radius = 0.25 * min(length(step), radius)

        agreement = (state.cost - cost + rounding) / (promised + rounding)  # (4.4)
        if agreement < 0.25:
            radius = 0.5 * length(step)
        elif agreement > 0.75:
            radius = max(radius, 2 * length(step))
        state.radius = radius
        state.take_hessian(hessian, x, problem.box)
        return state.arrive(x, cost, gradient, problem.box)


def _evaluate(problem: Problem, x: Vector, ceiling: float) -> tuple[float, Any, Any]:
    """The cost, with its derivatives if they come in the same call or the point will be taken."""
    if problem.defines("cost_and_gradient_and_hessian"):
        return problem.cost_and_gradient_and_hessian(x)
    fused = problem.defines("cost_and_gradient")
    cost, gradient = problem.cost_and_gradient(x) if fused else (problem.cost(x), None)
    if not -math.inf < cost <= ceiling:
        return cost, None, None
    return cost, gradient if fused else problem.gradient(x, cost), problem.hessian(x)


def _is_finite(hessian: Any) -> bool:
    entries = hessian.data if is_sparse(hessian) else hessian
    return entries is not None and bool(np.isfinite(entries).all())


def _lacks_hessian(state: TrustRegionState) -> Stop | None:
    if state.hessian is not None:
        return None
    return Stop(TerminationReason.SOLVER_FAILED, "the Hessian at the start is not finite")
