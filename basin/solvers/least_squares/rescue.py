"""The tasks by which a fit tests a doubtful end, and looks for a better one.

``review`` says when they begin and what follows from them. A trial descent moves the state itself,
uphill too, while the state keeps the best point's residuals to go back to.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from basin._core.least_squares.linear_model import length_of
from basin._typing import Mask, Vector
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.termination import Stop
from basin.solvers.least_squares import doubt as doubts
from basin.solvers.least_squares.doubt import Doubt
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.rank import EXACT
from basin.solvers.least_squares.rounds import evaluate_round
from basin.solvers.least_squares.scan import Scan

if TYPE_CHECKING:
    from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt as Method

#: The iterations after which a descent is taken to crawl, and those that a trial descent gets.
_CRAWL, _TRIAL = 100, 30
#: The share of the cost that a rescue must gain to earn another.
_CLEAR_GAIN = 0.01
_MOST_ROUNDS, _MOST_STARTS, _MOST_SCANNED, _MOST_SOLVED = 4, 3, 8, 30
#: No further rescue begins once the earlier ones have taken so many evaluations.
_MOST_EVALUATIONS = 2000
#: The shares of its size by which a dead parameter is moved, short of its pins.
_NEAR = (1e-2, 1e-4)
#: A parameter is far from its start beyond this many times the start's size.
_FAR = 1e3


#: The name of a part of a rescue, and its arguments: "solve" for the linear parameters, "scan"
#: some others, "start" from the best place not yet tried, "pin" one to a side, and "check"
#: whether the pins have settled the matter; and look "near" the end before trusting them.
Task = tuple[Any, ...]


class Rescue(Record):
    """What a fit remembers for its rescues.

    Attributes:
        start: Where the fit began.
        rank: The highest that the Jacobian has had.
        deadline: The iteration at which the descent is interrupted.
        rounds: How many rescues have begun.
        first_nfev: The evaluations before the first.
        x, cost, doubt: Of the end at which the last began.
        crawled: The cost at the last deadline since then.
        margin: The difference of costs that rounding or noise can explain there.
        plan: What is left to do, as the name of a task and its arguments.
        task: ``"descend"`` in the fit's own descent, ``"start"`` or ``"pin"`` in a trial, and
            None between descents.
        pinned: The parameter that this descent holds, or None.
        places: The cost and the point of the best place in each scan.
        rises: How far above ``cost`` each pinned descent has ended.
        stop: How the descent to ``x`` ended.
        noise: The noise there, if it is more than rounding.
        jumping: The parameters that act by jumps alone, whose differences are taken as 0.
        linear: The parameters that a scan has found the residuals to be linear in.
        first_cost, first_norms: The cost, and the norms of the Jacobian's columns, at the start.
        start_scanned: Whether there has been a scan from the start.
        knows_start: Whether ``rank`` and ``first_norms`` allow for a sound Jacobian at the start.
        inert: The dead parameters that no scan from ``x`` has shown to matter.
    """

    knows_start = True

    def __init__(self, state: LeastSquaresState) -> None:
        self.start = self.x = state.param.copy()
        self.rank = self.rounds = self.first_nfev = 0
        self.deadline = state.nit + _CRAWL
        self.cost = self.crawled = math.inf
        self.margin = 0.0
        self.doubt: Any = None
        self.plan: list[Task] = []
        self.task: str | None = "descend"
        self.pinned: int | None = None
        self.places: list[tuple[float, Vector]] = []
        self.rises: list[float] = []
        self.stop: Stop | None = None
        self.noise: Any = None
        self.jumping: Mask | None = None
        self.inert = np.zeros(state.param.size, bool)
        self.linear = np.zeros(state.param.size, bool)
        self.first_norms: Any = None
        self.first_cost = 0.0
        self.start_scanned = False

    @property
    def is_enclosed(self) -> bool:
        """Whether the cost rose on both sides of each parameter in doubt, far beyond its errors."""
        return bool(self.rises) and min(self.rises) > max(30 * self.margin, 1e-6 * self.cost)

    def is_beaten_by(self, cost: float) -> bool:
        """Whether ``cost`` is clearly below that of the end at which the last rescue began."""
        return cost < (1 - _CLEAR_GAIN) * self.cost

    def may_begin(self, state: LeastSquaresState) -> bool:
        """Whether the end at the state's point is worth a rescue of its own."""
        is_affordable = not self.rounds or state.counts.nfev < self.first_nfev + _MOST_EVALUATIONS
        return self.is_beaten_by(state.cost) and self.rounds < _MOST_ROUNDS and is_affordable

    def descend_afresh(self, state: LeastSquaresState) -> None:
        """Count a descent from the state's point, before which no Jacobian was sound."""
        self.rank, self.knows_start = 0, False
        self.deadline = state.nit + _CRAWL

    def extend_crawl(self, state: LeastSquaresState) -> bool:
        """Move the deadline, if the descent has gained clearly since the last; and tell so."""
        if has_gained := state.cost < (1 - _CLEAR_GAIN) * self.crawled:
            self.crawled, self.deadline = state.cost, state.nit + _CRAWL
        return has_gained

    def is_structural(self, doubt: Doubt) -> bool:
        """Whether the tied parameters seem to be so everywhere, and not only here."""
        # A start at which they had no effect has not shown what rank they can give.
        was_dead = doubts.is_faint(self.first_norms, self.start, self.start, self.first_cost)
        has_lost_rank = doubt.rank + int(doubt.dead.sum()) < self.rank
        if doubt.noisy_terms:
            # Noise can hide a direction everywhere that was tried. So the valley must be level and
            # the first, with terms no larger than the data call for: those of a run-off cancel.
            needed = math.sqrt(2 * self.first_cost) + length_of(self.start, self.first_norms)
            is_level = bool(self.rises) and np.abs(self.rises).max() <= 3 * self.margin
            if not (
                is_level and self.rounds == 1 and doubt.rank and doubt.noisy_terms <= 3 * needed
            ):
                return False
        return not (has_lost_rank or doubt.is_narrow or (was_dead & doubt.tied).any())


def begin(state: LeastSquaresState, doubt: Doubt, stop: Stop | None) -> None:
    """Begin a rescue from the state's point."""
    rescue = state.rescue
    rescue.x, rescue.cost, rescue.doubt, rescue.stop = state.param.copy(), state.cost, doubt, stop
    rescue.places, rescue.rises, rescue.inert = [], [], doubt.dead.copy()
    rescue.first_nfev = rescue.first_nfev or state.counts.nfev
    rescue.task, rescue.rounds, rescue.crawled = None, rescue.rounds + 1, math.inf

    dead = np.flatnonzero(doubt.dead).tolist()
    leads = (dead + [j for j, _ in doubt.valleys])[:_MOST_SCANNED]
    pins: list[Task] = [("pin", j, side) for j in leads for side in (1, -1)]
    succeeded = stop is not None and stop.reason.is_success
    others = doubts.free_of(state) & ~doubt.suspects & (doubt.tied.any() or not succeeded)
    scanned = np.r_[np.flatnonzero(doubt.suspects), np.flatnonzero(others)][:_MOST_SCANNED]
    groups = [[j] for j in scanned.tolist()] + ([dead] if len(dead) > 1 else [])
    is_switched_off = (doubt.dead & (rescue.first_norms > 0)).any()  # by another, if it has stayed
    again = not rescue.start_scanned and (
        is_switched_off or (rescue.x != rescue.start)[scanned].any()
    )
    scans: list[Task] = [("scan", True, group) for group in groups]
    scans += [("scan", False, group) for group in groups if again]
    search: list[Task] = [*scans, *[("start",)] * _MOST_STARTS]
    if dead:  # a rise to both sides of it says too little of what lies between
        rescue.plan = [("solve",), *search, *pins, *[("near", j) for j in dead[:_MOST_SCANNED]]]
    elif not succeeded or (rescue.margin > 3e-4 * rescue.cost and not doubt.noisy_terms):
        rescue.plan = [("solve",), *search]  # such rounding errors can mimic a rise
    elif doubt.rank < rescue.rank or doubt.rank == doubt.dead.size:
        rescue.plan = [*pins, ("check",), ("solve",), *search]
    else:  # the defect has been there all along, as it is in a linear model
        rescue.plan = [("solve",), *pins, ("check",), *search]


def next_task(solver: "Method", problem: Problem, state: LeastSquaresState) -> Stop | None:
    """Do the first task of the plan, or else go back to the best point and descend from it."""
    rescue = state.rescue
    if rescue.is_beaten_by(state.best_cost):  # the end is known to be no answer
        _drop(rescue, "pin")
        _drop(rescue, "check")
    if rescue.plan and rescue.plan[0][0] == "near" and not rescue.is_enclosed:
        _drop(rescue, "near")
    if rescue.plan[:1] == [("check",)]:
        is_level = np.abs(rescue.rises).max(initial=0.0) <= rescue.margin
        # Under noise only the scans can tell a plateau from a defect that is everywhere.
        is_level = is_level and not (rescue.doubt.noisy_terms or rescue.noise)
        is_clear = rescue.is_enclosed or (is_level and rescue.is_structural(rescue.doubt))
        rescue.plan = [] if is_clear else rescue.plan[1:]
    if not rescue.places and rescue.plan[:1] == [("start",)]:
        _drop(rescue, "start")
    if not rescue.plan:
        state.return_to_best()
        return _descend(solver, problem, state, "descend")
    name, *arguments = rescue.plan[0]
    if name in ("solve", "scan"):
        _scan(solver, problem, state, *arguments)
        del rescue.plan[0]
        return None
    if name == "near":
        _look_near(solver, problem, state, *arguments)
        del rescue.plan[0]
        return None
    if name == "pin":
        point = _shifted(state, *arguments)
    else:
        point = problem.log.space.to_search(rescue.places[0][1])
    point = np.array(point if problem.box is None else problem.box.clip(point))
    blocked = name == "pin" and point[arguments[0]] == rescue.x[arguments[0]]
    residual = state.residual if blocked else problem.residual(point)
    del rescue.plan[0]
    if name == "start":
        del rescue.places[0]
    if blocked or not (cost := solver.loss.cost(residual)) < math.inf:
        if name == "pin":  # a bound or the edge of the domain encloses as a rise does
            rescue.rises.append(math.inf)
        return None
    state.jump_to(point, cost, residual)
    rescue.pinned = arguments[0] if name == "pin" else None
    return _descend(solver, problem, state, name)


def _shifted(state: LeastSquaresState, j: int, side: int) -> Vector:
    """The end with one parameter moved along its valley, far enough for a rise to show."""
    rescue, point = state.rescue, state.rescue.x.copy()
    share = 0.1 if rescue.doubt.dead[j] or rescue.margin > 1e-6 * rescue.cost else 0.01
    valley = dict(rescue.doubt.valleys).get(j, np.arange(point.size) == j)
    size = doubts.sizes_of(point, rescue.start)[j] if rescue.doubt.dead[j] else abs(point[j])
    return point + side * share * (size or 1.0) * valley


def _look_near(solver: "Method", problem: Problem, state: LeastSquaresState, j: int) -> None:
    """Try a dead parameter between the end and its pins, which may lie beyond all that matters.

    Its differences may have been too long for the same reason, or too short for its rounding.
    """
    x = state.rescue.x
    shifts = doubts.sizes_of(x, state.rescue.start)[j] * np.outer(_NEAR, (1, -1)).reshape(-1, 1)
    points = x + shifts * (np.arange(x.size) == j)
    points = points if problem.box is None else points[(problem.box.clip(points) == points).all(1)]
    if len(points):
        best_cost = state.best_cost
        residuals, costs = evaluate_round(problem, state, solver.loss, list(points))
        if costs[row := costs.index(min(costs))] < best_cost:
            state.jump_to(points[row].copy(), costs[row], residuals[row])


def _scan(
    solver: "Method",
    problem: Problem,
    state: LeastSquaresState,
    from_end: bool = True,
    group: list[int] | None = None,
) -> None:
    """Scan a ``group`` of parameters together or, without one, solve for the linear ones."""
    rescue = state.rescue
    doubt, solvable = rescue.doubt, doubts.free_of(state)
    if solvable.sum() > _MOST_SOLVED:
        solvable = doubt.suspects & (np.cumsum(doubt.suspects) <= _MOST_SOLVED)
    scan = Scan(problem, state, solver.loss, solvable, rescue.linear)
    x = problem.log.space.to_user(rescue.x if from_end else rescue.start)
    if group is None:
        scan.solve(x)
        rescue.inert &= ~scan.linear
        if scan.linear[doubt.suspects].all() and scan.linear[solvable & ~doubt.dead].all():
            _drop(rescue, "pin")
        _skip_linear(rescue, scan)
        return
    moving: Mask = np.isin(np.arange(x.size), group)
    dead = bool(doubt.dead[moving].all())
    place = scan.along(
        x, moving, from_end, dead, dead or doubt.rank < rescue.rank or not doubt.tied.any()
    )
    _skip_linear(rescue, scan)
    # Interpolation may have carried one beyond the reach of a scan from the end.
    end, start = (problem.log.space.to_user(each)[moving] for each in (rescue.x, rescue.start))
    is_far = bool((np.abs(end - start) > _FAR * np.where(start, np.abs(start), 1.0)).any())
    if scan.responded and (from_end or is_far):
        rescue.inert &= ~moving
    elif from_end:
        # Otherwise only one that others have switched off may look different from the start.
        useless: list[Task] = [("pin", group[0], side) for side in (1, -1) if len(group) == 1]
        useless += [] if is_far or rescue.first_norms[moving].any() else [("scan", False, group)]
        rescue.plan = [task for task in rescue.plan if task not in useless]
    rescue.start_scanned |= not from_end
    if state.best_cost < 0.1 * rescue.cost:  # there is no need to look further
        rescue.plan[1:] = [task for task in rescue.plan[1:] if task[0] != "scan"]
    if place.cost < math.inf:
        rescue.places = sorted([*rescue.places, tuple(place)], key=lambda each: each[0])


def _skip_linear(rescue: Rescue, scan: Scan) -> None:
    """Linear parameters are solved for wherever the others are, and need no scan of their own."""
    rescue.linear = scan.linear
    rest = [task for task in rescue.plan[1:] if task[0] != "scan" or not scan.linear[task[2]].all()]
    rescue.plan[1:] = rest


def _drop(rescue: Rescue, name: str) -> None:
    rescue.plan = [task for task in rescue.plan if task[0] != name]


def _descend(
    solver: "Method", problem: Problem, state: LeastSquaresState, task: str
) -> Stop | None:
    """Begin a descent from the state's point, without what the last has learnt of the sizes."""
    rescue = state.rescue
    rescue.task = task
    rescue.deadline = state.nit + (_CRAWL if task == "descend" else _TRIAL)
    if task == "start" or (task == "descend" and rescue.is_beaten_by(state.cost)):
        if state.jacobian_error > EXACT:
            rescue.jumping = doubts.without_slope(problem, state, rescue.doubt.dead & ~rescue.inert)
        problem.log.differences.forget_sizes("residual")
        state.forget_jacobian()
    state.region = state.workspace = None
    return solver.prepare_step(problem, state)


def review_trial(state: LeastSquaresState, stop: Stop | None) -> None:
    """End a trial descent that has shown what it can, or make it the fit's own."""
    rescue = state.rescue
    if rescue.task == "start" and state.left_behind is None and rescue.is_beaten_by(state.cost):
        rescue.task, rescue.plan, rescue.deadline = "descend", [], state.nit + _CRAWL
        state.workspace = None  # so that a stop is found again, and reviewed
        return
    rise = state.cost - rescue.cost
    if stop is None and state.nit < rescue.deadline:
        promise = state.region.full_step.predicted
        is_settled = rise < -rescue.margin or abs(rise) > 10 * promise
        if not (is_settled if rescue.task == "pin" else rise > 1000 * promise):
            return
    if rescue.task == "pin":
        # Unless the others have been fitted, a higher cost shows nothing.
        fitted = state.workspace is not None and state.region.full_step.predicted < 0.5 * rise
        rescue.rises.append(rise if fitted else min(rise, 0.0))
        if rescue.rises[-1] < -rescue.margin:
            _drop(rescue, "pin")
    rescue.task = rescue.pinned = None
