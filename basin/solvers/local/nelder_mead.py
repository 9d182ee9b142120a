"""The simplex method of Nelder and Mead (1965).

The moves and their ties are those of Lagarias, Reeds, Wright and Wright (1998), and the
coefficients those of Gao and Han (2012). Clipping vertices to the bounds would flatten the simplex
against a face for good, so it moves in all of space, which is folded smoothly onto the box.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.local.line import ROUNDING
from basin._core.local.simplex import beyond_centroid, extent, replace_worst
from basin._core.space.folding import fold, unfold
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter, SimplexTolerance
from basin.framework.evidence.noise import measure_noise
from basin.framework.evidence.survey import Finding, Survey, is_zero
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.space.box import Box
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.divergence import ITERATION_LIMIT, DivergenceGuard
from basin.solvers.local.examination import MOST_SURVEYS, surroundings, verdict_on
from basin.solvers.local.kinks import go_on_at_kink, hands_over

#: By default the simplex must shrink to this share of its first size.
TOL_X = 1e-7
#: The share of the first step, next to each bound, over which the fold bends.
_MARGIN = 0.5

_COLLAPSED = Stop(TerminationReason.SOLVER_CONVERGED, "the simplex has shrunk to a point")


class Coefficients(NamedTuple):
    """How far the simplex expands, contracts and shrinks. It reflects by 1."""

    expansion: float = 2.0
    contraction: float = 0.5
    shrinkage: float = 0.5


class NelderMeadState(State):
    """Where :class:`NelderMead` stands.

    Args:
        param: The first vertex.
        steps: How far the others are from it, each along one variable: a number, or one per
            variable. By default a tenth of the variable's size, or 0.1 if that is 0.

    Attributes:
        costs: The cost at each vertex of ``simplex``, with ``inf`` for a rejected point.
        is_final: Whether the point that it ends at is an answer, and so has to be examined.
        evidence: The success that an examination has borne out.
        surveys: How many examinations have led to a new simplex.
        at_kink: The state of the search that has taken over at a kink, if one has.
        cost_before_restart: The cost when the simplex last began again at its first size.
    """

    is_final = True
    evidence: Stop | None = None
    surveys = 0
    at_kink: Any = None
    cost_before_restart = math.inf
    start: Vector | None = None

    def __init__(self, param: ArrayLike, steps: ArrayLike | None = None) -> None:
        super().__init__(param)
        if steps is None:
            steps = 0.1 * np.where(self.param == 0, 1.0, np.abs(self.param))
        self.steps = _checks.step_sizes("steps", steps, self.param.size)
        self.vertices = self.param[np.newaxis].copy()
        self.costs = np.array([math.inf])
        self.coefficients = tuple(Coefficients())
        self.limits: Matrix | None = None  # of the fold, if there are bounds
        self.divergence_guard = DivergenceGuard(self.param)

    @property
    def simplex(self) -> Matrix:
        """The vertices as points in the box, one a row, from best to worst."""
        return self.points_of(self.vertices)

    def simplex_size(self, relative: bool = False) -> float:
        """How far any vertex is from the best, as it is or as a share of the first steps."""
        return extent(self.vertices, self.steps, relative)

    def point_of(self, vertex: Vector) -> Vector:
        """The point at which a vertex is evaluated."""
        return vertex if self.limits is None else fold(vertex[np.newaxis], self.limits)[0]

    def points_of(self, vertices: Matrix) -> Matrix:
        """The point of each row."""
        return vertices.copy() if self.limits is None else fold(vertices, self.limits)

    def set_simplex(self, vertices: Matrix, costs: Vector) -> None:
        """Take new vertices, in any order."""
        costs = np.where(np.isnan(costs), math.inf, costs)
        order = np.argsort(costs, kind="stable")
        self.vertices, self.costs = vertices[order], costs[order]
        if not self.costs[0] >= self.cost:
            self.move_to(self.point_of(vertices[order[0]]), self.costs.item(0))

    def is_nearing_zero(self) -> bool:
        """Whether the value counts as zero, and the vertices differ as they do on no plateau."""
        small = is_zero(self.cost, self.divergence_guard.first_cost)
        return small and self.costs.item(-1) > 1.1 * abs(self.cost)

    def has_settled(self) -> bool:
        """Whether the simplex has shrunk, or only rounding tells its vertices apart."""
        is_level = self.costs.item(-1) - self.costs.item(0) <= ROUNDING * abs(self.cost)
        return (is_level or self.simplex_size(True) <= TOL_X) and not self.is_nearing_zero()

    def details(self) -> dict[str, Any]:
        return {"simplex_size": self.simplex_size()}


class _Shrunk(SimplexTolerance):
    """The simplex has shrunk, around a point that is a minimum."""

    def check(self, state: Any) -> Stop | None:
        stop = super().check(state)
        return stop if not state.is_final or (stop and state.is_nearing_zero()) else state.evidence


class NelderMead(Solver[NelderMeadState]):
    """A search with n + 1 points that only compares values. It suits a few variables.

    The first simplex and each shrink are one batch; the other moves are single points, unless
    the problem has a ``batch_size``, with which up to four are tried at once.

    Args:
        adaptive: Whether the moves grow more cautious with the number of variables.
    """

    state_type = NelderMeadState
    handles_bounds = True

    def __init__(self, adaptive: bool = True) -> None:
        self.adaptive = _checks.flag("adaptive", adaptive)

    def validate(self, problem: Problem, state: NelderMeadState) -> None:
        super().validate(problem, state)
        n = state.param.size
        _checks.fits_in_memory(
            f"a simplex in {n} variables",
            4 * n * n,
            "use method='lbfgs', or 'cma-es' with covariance='diagonal'",
        )

    def default_criteria(self) -> list[Criterion]:
        return [_Shrunk(reduction=TOL_X), MaxIter(ITERATION_LIMIT)]

    def init(self, problem: Problem, state: NelderMeadState) -> Stop | None:
        start = state.start = state.param
        if (box := problem.box) is not None:
            state.steps = np.minimum(state.steps, 0.5 * box.upper - 0.5 * box.lower)
            state.limits = np.array([box.lower, box.upper, _MARGIN * state.steps])
        vertices = _simplex_at(start, state.steps, state.limits, box)
        points = state.points_of(vertices)
        points[0] = start  # unfolding and folding again may have rounded it
        state.set_simplex(vertices, problem.cost_batch(points))
        state.previous_param, state.divergence_guard.first_cost = None, state.cost
        if self.adaptive and (n := len(vertices) - 1) > 2:
            state.coefficients = (1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n)
        return None

    def next_iter(self, problem: Problem, state: NelderMeadState) -> Stop | None:
        if state.at_kink is not None:
            return go_on_at_kink(problem, state)
        if len(state.costs) == 1:
            return _COLLAPSED
        if state.is_final and state.evidence is None and state.has_settled():
            return _examine(problem, state)
        if problem.batch_size == 1:
            return _move(problem, state)
        with LookAhead(problem) as ahead:
            expansion, contraction, _ = state.coefficients
            moves = (1.0, -contraction, expansion, contraction)[: problem.batch_size]
            tried = [beyond_centroid(state.vertices, coefficient) for coefficient in moves]
            if vertices := [vertex for vertex in tried if vertex is not None]:
                ahead.costs(state.points_of(np.array(vertices)))
            return _move(problem, state)

    def finish(self, problem: Problem, state: NelderMeadState, stop: Stop) -> None:
        """Try the bounds that the converged simplex touches, which the fold only approaches."""
        box, x = problem.box, state.param
        if box is not None and stop.reason is TerminationReason.SIMPLEX_TOLERANCE:
            reach = state.simplex_size(relative=True) * state.steps
            snapped = np.where(x <= box.lower + reach, box.lower, x)
            snapped = np.where(x >= box.upper - reach, box.upper, snapped)
            if (snapped != x).any():
                problem.cost(snapped)


def _move(problem: Problem, state: NelderMeadState) -> Stop | None:
    """Reflect the worst vertex, and then expand, contract or shrink as the values say."""
    vertices, costs = state.vertices, state.costs
    expansion, contraction, shrinkage = state.coefficients
    vertex, cost = _try(problem, state, 1.0)
    if cost < costs.item(0):
        farther, farther_cost = _try(problem, state, expansion)
        if farther_cost < cost:
            vertex, cost = farther, farther_cost
    elif not cost < costs.item(-2):
        reflected, worst = cost, costs.item(-1)
        outside = reflected < worst
        vertex, cost = _try(problem, state, contraction if outside else -contraction)
        if not (cost <= reflected if outside else cost < worst):
            return _shrink(problem, state, shrinkage)
    if replace_worst(vertices, costs, vertex, cost) > 0:
        return None
    state.move_to(state.point_of(vertex), cost)
    return state.divergence_guard.passed(vertex, cost)


def _try(problem: Problem, state: NelderMeadState, coefficient: float) -> tuple[Vector, float]:
    """A vertex on the line from the worst through the centroid, and its cost."""
    vertex = beyond_centroid(state.vertices, coefficient)
    if vertex is None:
        return state.param, math.inf
    return vertex, problem.cost(vertex if state.limits is None else state.point_of(vertex))


def _shrink(problem: Problem, state: NelderMeadState, shrinkage: float) -> Stop | None:
    best, others = state.vertices[:1], state.vertices[1:]
    shrunk = best + shrinkage * (others - best)
    if np.array_equal(shrunk, others):
        if state.is_final and state.evidence is None and not state.is_nearing_zero():
            return _examine(problem, state) or state.evidence
        return _COLLAPSED
    costs = problem.cost_batch(state.points_of(shrunk))
    state.set_simplex(np.concatenate([best, shrunk]), np.concatenate([state.costs[:1], costs]))
    return None


def _examine(problem: Problem, state: NelderMeadState) -> Stop | None:
    """Survey a shrunk simplex's best point, since it can shrink anywhere (McKinnon 1998)."""
    if not math.isfinite(state.cost):
        return _COLLAPSED
    state.param, state.cost = state.best_param.copy(), state.best_cost
    around = surroundings(problem, state, state.start)
    noise = measure_noise(problem, state.param, state.cost, around.sizes)
    survey = Survey(around, noise, state.divergence_guard.first_cost)
    finding = survey.examine(survey.stencil(survey.axes()))
    x, cost = state.best_param.copy(), state.best_cost

    if hands_over(problem, state, finding):
        return None
    steps = None
    if finding.kind == "lower":
        steps = np.clip(np.abs(x - state.param), 10 * TOL_X * state.steps, state.steps)
    elif finding.kind in ("kink", "wall", "slope"):
        # No model fits. What is left is to see whether a new simplex comes back here.
        if state.cost_before_restart - cost > max(survey.unseen, 1e-7 * survey.span):
            steps = state.steps
        elif finding.kind != "slope" and noise.kind in ("rounding", "unknown"):
            finding = Finding("minimum")
    if steps is not None and state.surveys < MOST_SURVEYS:
        vertices = _simplex_at(x, steps, state.limits, problem.box)
        costs = problem.cost_batch(state.points_of(vertices[1:]))
        state.move_to(x, cost)
        state.set_simplex(vertices, np.concatenate([[cost], costs]))
        state.surveys += 1
        if finding.kind != "lower":
            state.cost_before_restart = cost
        return state.divergence_guard.passed(x, cost)

    figures = f"the simplex is {state.simplex_size(True):.3g} of its first size"
    stop = verdict_on(problem, finding, noise, figures)
    if finding.kind != "minimum":
        return stop
    # It is for the criteria to end the run. They may ask for more.
    state.evidence = stop._replace(reason=TerminationReason.SIMPLEX_TOLERANCE)
    return None


@np.errstate(over="ignore", invalid="ignore")
def _simplex_at(x: Vector, steps: Vector, limits: Matrix | None, box: Box | None) -> Matrix:
    """A point, and one step from it along each free variable, towards the side with room."""
    free = np.arange(x.size)
    if box is not None:
        free = free[~box.fixed]
        steps = np.where(x + steps <= box.upper, steps, -steps)
    vertices = np.tile(x, (free.size + 1, 1))
    vertices[np.arange(1, free.size + 1), free] += steps[free]
    if limits is not None:
        vertices = np.array([unfold(point, limits, near=x) for point in vertices])
    return np.where(np.isfinite(vertices), vertices, x)
