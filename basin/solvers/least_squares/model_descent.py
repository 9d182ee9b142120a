"""Gauss-Newton steps on interpolated residuals.

Cartis, Fiala, Marteau and Roberts, *Improving the flexibility and robustness of model-based
derivative-free optimization solvers* (2019), whose Algorithm 1 an iteration follows: a step in the
trust region or, if the last failed and the points are poorly placed, a point that improves them.
It departs from the paper in these ways:

- It keeps about 2n points, and the models are quadratic with least curvature. Their Jacobian is
  better, and their curvature bends the step along a valley, for no more evaluations.
- The variance of the models' slopes decides which point to add and which to drop, in place of
  Lagrange polynomials and distances.
- The region is scaled by the variables' sizes and by the Jacobian's columns.
- When steps fail in a small region, the noise is measured. The models then smooth it, new points
  keep far enough apart to see past it, and a step is judged with an allowance for it (Sun and
  Nocedal 2023). This takes the place of the lower radius ρ, and does most of the restarts' work.
"""

import math

import numpy as np

from basin._core.least_squares.linear_model import length_of
from basin._typing import Vector
from basin.framework.evidence.noise import measure_noise
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.convergence import Convergence
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.interpolation import T, Interpolation, Model, Proposal, norm
from basin.solvers.least_squares.loss import Loss
from basin.solvers.least_squares.roughness import jitter_at
from basin.solvers.least_squares.rounds import RADII, evaluate_round

#: Differences do better than interpolation below these shares of the cost and of the sizes.
_LEAST_GAIN, _LEAST_STEP, _LEAST_RADIUS = 1e-9, 1e-10, 1e-6


class ModelDescent:
    """One iteration on ``state.interpolation``. The state itself stays at the lowest point."""

    def __init__(
        self, problem: Problem, state: LeastSquaresState, loss: Loss, convergence: Convergence
    ) -> None:
        self.problem, self.state, self.loss, self.convergence = problem, state, loss, convergence
        self.around: Interpolation = state.interpolation
        self.free = state.param.size - (0 if state.fixed is None else int(state.fixed.sum()))

    def iterate(self) -> bool:
        """Evaluate one round. False if interpolation has done what it can."""
        around = self.around
        if self.state.cost == 0 or not self.free:
            return False
        if around.axes is not None:
            points = around.axes.points(self.problem.box)
            residuals, costs = evaluate_round(self.problem, self.state, self.loss, points)
            return self.take_first(points, residuals, costs)
        model = Model(around, self.loss, self.problem.box)
        if not (model.full.finite and model.cost < math.inf):
            return False
        proposal = model.step(around.radius)
        if around.jitter is None and self._is_negligible(proposal, model):
            return self._finds_noise()
        steps, others = self._choose(model, proposal)
        points = [step.point for step in steps] + others
        if not points:
            return False
        residuals, costs = evaluate_round(self.problem, self.state, self.loss, points)
        self._keep_lowest(points, residuals, costs)
        self._update(model, steps, points, residuals, costs)
        if steps and around.in_doubt and around.radius < T["chk"]:
            self._finds_noise()
        return self._goes_on(model)

    def take_first(self, points: list[Vector], residuals: list[Vector], costs: list[float]) -> bool:
        """Take in the points along the axes. False if some axis has no usable point."""
        around, axes = self.around, self.around.axes
        assert axes is not None
        self._keep_lowest(points, residuals, costs)
        noise = 0.0 if around.jitter is None else norm(around.jitter)
        for row in axes.usable(around.residual, noise, points, residuals):
            around.add(points[row], residuals[row], False)
        if axes.steps:
            return not axes.has_failed
        around.axes, around.sizes, around.scale = None, axes.sizes, 1 / axes.sizes
        around.curvature = length_of(axes.slopes, axes.sizes) / math.sqrt(self.free)
        costs = [self.loss.cost(residual) for residual in around.values]
        if min(costs) < self.loss.cost(around.residual):
            row = costs.index(min(costs))
            around.add(around.points.pop(row), around.values.pop(row), True)
        return 0 < around.curvature < math.inf

    def _keep_lowest(
        self, points: list[Vector], residuals: list[Vector], costs: list[float]
    ) -> None:
        if (least := min(costs)) < self.state.cost:
            row = costs.index(least)
            self.state.step_to(points[row], least, residuals[row])

    def _is_negligible(self, proposal: Proposal, model: Model) -> bool:
        step, tolerances = proposal.step, self.convergence
        return (
            proposal.point is None
            or step.predicted <= max(_LEAST_GAIN, tolerances.tol_fun) * model.cost
            or step.length <= max(_LEAST_STEP, tolerances.tol_x)
            or self.around.radius < _LEAST_RADIUS
        )

    def _choose(self, model: Model, proposal: Proposal) -> tuple[list[Proposal], list[Vector]]:
        """The steps of this round, and the points that are there to improve the model."""
        around, room = self.around, self.problem.batch_size
        least = T["rho"] * model.resolution
        distance = max(min(around.radius, T["reach"]), least)
        # A gain that the noise hides is only as certain as the slopes, so they get every other turn.
        is_hidden = proposal.point is None or proposal.step.predicted < model.cost_noise
        improves = around.in_doubt and (is_hidden or not model.is_poised(distance))
        steps = [] if proposal.point is None or (improves and room == 1) else [proposal]
        if len(steps) == room:
            return steps, []
        if steps and not improves:
            distance = max(min(T["spec"] * proposal.step.length, T["reach"]), least)
        wanted = max(min(T["radii"], (room + 1) // 2), room - 2 * self.free)
        for factor in RADII[1:] if steps else ():
            if len(steps) < wanted and (factor < 1 or proposal.step.damping > 0):
                other = model.step(factor * min(around.radius, proposal.step.length))
                if other.point is not None and all((other.point != s.point).any() for s in steps):
                    steps.append(other)
        centre = proposal.point if steps and not improves else around.x
        return steps, model.geometry_points(centre, distance, room - len(steps))

    def _update(
        self,
        model: Model,
        steps: list[Proposal],
        points: list[Vector],
        residuals: list[Vector],
        costs: list[float],
    ) -> None:
        """Set the radius by the best step, and let the points replace the least useful."""
        around, interpolant = self.around, model.interpolant
        rows = [row for row, point in enumerate(points) if self._learns(model, point, residuals[row])]
        centre = min(rows, key=costs.__getitem__, default=-1)
        if centre >= 0 and not costs[centre] < min(model.cost, self.loss.cost(around.residual)):
            centre = -1
        around.in_doubt = False
        if steps:
            best = min(range(len(steps)), key=lambda row: (costs[row], steps[row].step.length))
            step, allowance = steps[best].step, 2 * model.cost_noise
            ratio = (model.cost - costs[best] + allowance) / (step.predicted + allowance)
            if ratio < 0.1:
                step = min((each.step for each in steps), key=lambda each: each.length)
            elif centre < 0 and best in rows:
                centre = best
            radius = _next_radius(around.radius, step.length, ratio if best in rows else -math.inf, allowance)
            around.radius = max(radius, T["low"] * model.resolution)
            around.in_doubt = ratio < 0.1 or step.predicted < model.cost_noise
        elif not rows:
            around.radius, around.in_doubt = 0.2 * min(around.radius, T["reach"]), True
            around.curvature *= 25
        capacity = T["cap"] * self.free + T["extra"] + self.problem.batch_size - 1
        around.drop(interpolant.least_useful(len(around.points) + len(rows) - capacity))
        for row in rows:
            around.add(points[row], residuals[row], row == centre)
        around.rescale(model.full.norms)

    def _learns(self, model: Model, point: Vector, residual: Vector) -> bool:
        """Revise the curvature by the model's error at a point, unless that is rejected or wild."""
        around, step = self.around, point - self.around.x
        error = norm(residual - model.interpolant.at(step))
        effect = length_of(step, model.full.norms)
        if not (error < 100 * (norm(around.residual) + effect) and effect > 0):
            return False
        seen = error / model.interpolant.expected_error(step) / around.curvature
        around.curvature *= min(max(seen, 0.01), 100) ** 0.2
        return True

    def _finds_noise(self) -> bool:
        """Check for noise, unless it has been done at residuals of about this size."""
        around, misfit = self.around, norm(self.around.residual)
        if not misfit < (1e-3 if around.jitter is None else 0.5) * around.checked_at:
            return False
        jitter = jitter_at(self.problem, around.x, around.residual, around.sizes)
        if jitter is not None and not jitter.any():
            noise = measure_noise(self.problem, around.x, around.residual, around.sizes)
            jitter = noise.levels if noise.kind != "flat" and noise.kind != "unknown" else None
        around.jitter, around.checked_at = jitter, misfit
        if jitter is not None:
            around.radius = max(around.radius, min(1, math.sqrt(norm(jitter) / around.curvature)))
        return jitter is not None

    def _goes_on(self, model: Model) -> bool:
        """Whether the cost still falls. If not, under noise, the region is opened again first."""
        around, state = self.around, self.state
        if state.cost < around.cost_to_beat:
            around.restarts = 0
        elif state.nit < around.deadline:
            return True
        elif around.jitter is None:
            return self._finds_noise()
        elif around.restarts == T["rest"]:
            return False
        else:
            around.restarts += 1
            around.radius = max(around.radius, T["rr"] * 3**around.restarts)
            around.curvature *= 0.1
        around.cost_to_beat = (1 - T["gain"]) * state.cost - 2 * model.cost_noise
        patience = T["pat"] * (self.free + 3)
        around.deadline = state.nit + max(4, math.ceil(patience / self.problem.batch_size))
        return True


def _next_radius(radius: float, length: float, ratio: float, noisy) -> float:
    """Δ after a step of this ``length``, by the ``ratio`` of its actual to its predicted gain."""
    if ratio >= 0.7:
        return max(radius if noisy else 0.5 * radius, T["grow"] * length)
    if ratio >= 0.1:
        return max(0.5 * radius, length)
    return min(radius, length) * (T["shrink"] if ratio > -10 else 0.3 if ratio > -math.inf else 0.2)
