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
from itertools import islice

import numpy as np

from basin._core.least_squares.linear_model import Step, length_of
from basin._typing import Vector
from basin.framework.evidence.noise import measure_noise
from basin.framework.problem.problem import Problem
from basin.solvers.least_squares.convergence import Convergence
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.interpolation import Interpolation, Model, norm
from basin.solvers.least_squares.loss import Loss
from basin.solvers.least_squares.roughness import jitter_at
from basin.solvers.least_squares.rounds import Proposal, evaluate_round, other_radii

#: Differences do better than interpolation below these shares of the cost and of the sizes.
_LEAST_GAIN, _LEAST_STEP, _LEAST_RADIUS = 1e-9, 1e-10, 1e-6
#: A failure in a region smaller than this may be due to noise.
_SUSPECT_RADIUS = 0.03
#: The greatest distance of a point that is there to improve the model, unless noise needs more.
_REACH = 0.1
#: A step has failed if it gains less than the first share of its prediction, and is good from the
#: second.
_POOR, _GOOD = 0.1, 0.7
#: The descent has stalled if it gains less than this share of the cost in 3 (n + 3) evaluations.
_PROGRESS, _PATIENCE = 1e-3, 3
_MOST_RESTARTS = 2
#: It crawls once it has cost as much as so many Jacobians, and is left to the rescues.
_CRAWL = 100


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
        with np.errstate(all="ignore"):
            model = Model(around, self.loss, self.problem.box)
            if not (model.full.finite and model.cost < math.inf):
                return False
            proposal = model.step(around.radius)
            is_done = around.jitter is None and self._is_negligible(proposal, model)
            steps, others = ([], []) if is_done else self._choose(model, proposal)
        if not (points := [point for _, point in steps] + others):
            return self._finds_noise()
        residuals, costs = evaluate_round(self.problem, self.state, self.loss, points)
        self._keep_lowest(points, residuals, costs)
        with np.errstate(all="ignore"):
            self._update(model, steps, points, residuals, costs)
        if steps and around.in_doubt and around.radius < _SUSPECT_RADIUS:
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
        # Until the models' errors say more, the slopes are taken to change over one size.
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
        (step, point), tolerances = proposal, self.convergence
        return (
            point is None
            or step.predicted <= max(_LEAST_GAIN, tolerances.tol_fun) * model.cost
            or step.length <= max(_LEAST_STEP, tolerances.tol_x)
            or self.around.radius < _LEAST_RADIUS
        )

    def _choose(self, model: Model, proposal: Proposal) -> tuple[list[Proposal], list[Vector]]:
        """The steps of this round, and the points that are there to improve the model."""
        around, room, (step, point) = self.around, self.problem.batch_size, proposal
        centre, distance = around.x, max(min(around.radius, _REACH), model.resolution)
        # A gain that the noise hides is as certain as the slopes are, so they get every other turn.
        is_hidden = step.predicted < model.cost_noise
        needs_points = around.in_doubt and (is_hidden or not model.is_poised(distance))
        if point is None or (needs_points and room == 1):
            return [], model.geometry_points(centre, distance, room)
        if room == 1:
            return [proposal], []
        if not needs_points:  # the step is likely to succeed, and the next model to be around it
            centre = point
            distance = max(min(0.3 * step.length, _REACH), model.resolution)
        count = max(min(3, room // 2), room - 2 * self.free)
        steps = [proposal, *islice(other_radii(model.step, proposal, around.radius), count - 1)]
        return steps, model.geometry_points(centre, distance, room - len(steps))

    def _update(
        self,
        model: Model,
        steps: list[Proposal],
        points: list[Vector],
        residuals: list[Vector],
        costs: list[float],
    ) -> None:
        """Set the radius, and let the points replace the least useful. The steps' come first."""
        around, to_beat = self.around, min(model.cost, self.loss.cost(self.around.residual))
        rows = [i for i, point in enumerate(points) if self._learns(model, point, residuals[i])]
        costs = [cost if row in rows else math.inf for row, cost in enumerate(costs)]
        centre = costs.index(min(costs)) if min(costs) < to_beat else None
        if steps:
            accepted = self._judge(model, [step for step, _ in steps], costs)
            centre = accepted if centre is None else centre
        elif rows:
            around.in_doubt = False
        else:  # the points must keep closer, whatever the noise
            around.radius = 0.2 * min(around.radius, _REACH)
            around.curvature *= 25
        capacity = 2 * self.free + 2 + self.problem.batch_size
        around.drop(model.interpolant.least_useful(len(around.points) + len(rows) - capacity))
        for row in rows:
            around.add(points[row], residuals[row], row == centre)
        around.rescale(model.full.norms)

    def _judge(self, model: Model, steps: list[Step], costs: list[float]) -> int | None:
        """Set Δ by the best step's ratio of actual to predicted gain. Its row, if it will do."""
        around, allowance = self.around, 2 * model.cost_noise
        best = costs.index(min(costs[: len(steps)]))
        step, radius = steps[best], around.radius
        ratio = (model.cost - costs[best] + allowance) / (step.predicted + allowance)
        if ratio >= _GOOD:
            radius = max(radius if allowance else 0.5 * radius, 2.5 * step.length)
        elif ratio >= _POOR:
            radius = max(0.5 * radius, step.length)
        else:
            share = 0.5 if ratio > -10 else 0.3 if ratio > -math.inf else 0.2
            # Slopes that are known too poorly take up to n points to mend, and are no fault of Δ's.
            if model.interpolant.expected_error(step.vector) > 5 * step.length**2:
                share **= min(1.0, 2 * self.problem.batch_size / self.free)
            radius = share * min(radius, *(each.length for each in steps))
        around.radius = max(radius, 0.1 * model.resolution)
        around.in_doubt = not ratio >= _POOR or step.predicted < model.cost_noise
        return best if ratio >= _POOR else None

    def _learns(self, model: Model, point: Vector, residual: Vector) -> bool:
        """Revise the curvature by the model's error at a point, unless that is rejected or wild."""
        around, step = self.around, point - self.around.x
        error = norm(residual - model.interpolant.at(step))
        expected = around.curvature * model.interpolant.expected_error(step)
        wild = 100 * (norm(around.residual) + length_of(step, model.full.norms))
        if is_usable := error < wild and expected > 0:
            around.curvature *= min(max(error / expected, 0.01), 100) ** 0.2
        return is_usable

    def _finds_noise(self) -> bool:
        """Check for noise, unless it has been done at residuals of about this size."""
        around, misfit = self.around, norm(self.around.residual)
        if not misfit < (1e-3 if around.jitter is None else 0.5) * around.checked_at:
            return False
        jitter = jitter_at(self.problem, around.x, around.residual, around.sizes)
        if jitter is not None and not jitter.any():  # the residuals are rounded
            noise = measure_noise(self.problem, around.x, around.residual, around.sizes)
            jitter = noise.levels if noise.kind not in ("flat", "unknown") else None
        around.jitter, around.checked_at = jitter, misfit
        if jitter is not None:
            around.radius = max(around.radius, min(1, math.sqrt(norm(jitter) / around.curvature)))
        return jitter is not None

    def _goes_on(self, model: Model) -> bool:
        """Whether the cost still falls. If not, under noise, the region is opened again first."""
        around, state = self.around, self.state
        around.rounds += 1
        if around.rounds > _CRAWL * max((self.free + 1) / self.problem.batch_size, 1):
            return False
        if state.cost < around.cost_to_beat:
            around.restarts = 0
        elif state.nit < around.deadline:
            return True
        elif around.jitter is None:
            return self._finds_noise()
        elif around.restarts == _MOST_RESTARTS:
            return False
        else:  # a soft restart, with the points farther apart
            around.restarts += 1
            around.radius = max(around.radius, _REACH * 3**around.restarts)
            around.curvature *= 0.1
        around.cost_to_beat = (1 - _PROGRESS) * state.cost - 2 * model.cost_noise
        rounds = math.ceil(_PATIENCE * (self.free + 3) / self.problem.batch_size)
        around.deadline = state.nit + max(rounds, 4)
        return True
