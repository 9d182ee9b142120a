"""What a trust-region fit tries before it believes, or gives up at, the end of a descent.

A healthy fit ends where its Jacobian has full rank and leaves nothing to gain. Otherwise:

1. If no step helps, the noise is measured, and the descent goes on with differences that suit it.
2. Each parameter in doubt is pinned a little to either side, and the others are fitted again. If
   the cost rises every time, the point is a minimum at which the Jacobian happens to be singular.
3. If not, those parameters are scanned, from the end and from the start, and the fit descends
   from the best places. A clearly lower cost begins all this anew.

What is still in doubt then is a failure, unless the model has had the same defect everywhere.
Each scan, and each step of a trial descent, is an iteration, so callbacks and limits apply.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from basin._typing import Mask, Vector
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import measure_noise, suit_differences
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.least_squares import doubt as doubts
from basin.solvers.least_squares.convergence import STUCK, cost_noise
from basin.solvers.least_squares.doubt import Doubt
from basin.solvers.least_squares.fit_solver import LeastSquaresState
from basin.solvers.least_squares.rank import EXACT
from basin.solvers.least_squares.scan import Scan

if TYPE_CHECKING:
    from basin.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt as Method

#: The iterations after which a descent is taken to crawl, and those that a trial descent gets.
_CRAWL, _TRIAL = 100, 30
#: The share of the cost that a rescue must gain to earn another.
_CLEAR_GAIN = 0.01
_MOST_ROUNDS, _MOST_STARTS, _MOST_SCANNED, _MOST_SOLVED = 4, 3, 8, 30


#: The name of a part of a rescue, and its arguments.
Task = tuple[Any, ...]


class Rescue(Record):
    """What a fit remembers for its rescues.

    Attributes:
        start: Where the fit began.
        rank: The highest that the Jacobian has had.
        deadline: The iteration at which the descent is interrupted.
        rounds: How many rescues have begun.
        x, cost, doubt: Of the end at which the last began.
        crawled: The cost at the last deadline since then.
        margin: The difference of costs that rounding or noise can explain there.
        plan: What is left to do, as the name of a task and its arguments.
        task: The name of the task whose descent is under way, or None between descents.
        pinned: The parameter that this descent holds, or None.
        places: The cost and the point of the best place in each scan.
        rises: How far above ``cost`` each pinned descent has ended.
        stop: How the descent to ``x`` ended.
        noise: The noise there, if it matters.
        jumping: The parameters that act by jumps alone, whose differences are taken as 0.
        linear: The parameters that a scan has found the residuals to be linear in.
        first_cost, first_norms: The cost, and the norms of the Jacobian's columns, at the start.
        start_scanned: Whether there has been a scan from the start.
        inert: The dead parameters that no scan from ``x`` has shown to matter.
    """

    def __init__(self, state: LeastSquaresState) -> None:
        self.start = self.x = state.param.copy()
        self.rank = self.rounds = 0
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
        self.inert = self.linear = np.zeros(state.param.size, bool)
        self.first_norms: Any = None
        self.first_cost = 0.0
        self.start_scanned = False

    @property
    def is_enclosed(self) -> bool:
        """Whether the cost rose on both sides of each parameter in doubt."""
        return bool(self.rises) and min(self.rises) > max(self.margin, 1e-6 * self.cost)

    def is_structural(self, doubt: Doubt) -> bool:
        """Whether the tied parameters seem to be so everywhere, and not only here."""
        # A start at which they had no effect has not shown what rank they can give.
        was_dead = doubts.is_faint(self.first_norms, self.start, self.start, self.first_cost)
        has_lost_rank = doubt.rank + int(doubt.dead.sum()) < self.rank
        return not (has_lost_rank or doubt.is_narrow or (was_dead & doubt.tied).any())


Iteration = Callable[[Any, Problem, LeastSquaresState], Stop | None]


def rescued(iteration: Iteration) -> Iteration:
    """A solver's ``init`` or ``next_iter``, with its stops reviewed and the rescues in between."""

    @functools.wraps(iteration)
    def with_rescues(solver: "Method", problem: Problem, state: LeastSquaresState) -> Stop | None:
        if (rescue := state.rescue) is None:
            rescue = state.rescue = Rescue(state)
        if rescue.task == "descend":
            stop = iteration(solver, problem, state)
            if rescue.first_norms is None and state.workspace is not None:
                rescue.first_norms, rescue.first_cost = state.workspace.norms, state.cost
            if state.rank > rescue.rank:
                rescue.rank = state.rank
            if stop is None and state.nit < rescue.deadline:
                # A short step that the Jacobian predicted badly may have met a jump.
                if state.region.last_size < 1e-3 and 0.3 < state.region.mismatch < math.inf:
                    _find_jumps(problem, state, True)
                return None
            return _review(solver, problem, state, stop)
        with np.errstate(all="ignore"):  # the user did not ask for these points
            stop = (_next_task if rescue.task is None else iteration)(solver, problem, state)
            if rescue.task == "start":
                rescue.rank = max(rescue.rank, state.rank)
            if rescue.task == "descend":
                if rescue.stop and state.workspace and np.array_equal(state.param, rescue.x):
                    return _verdict(problem, state, rescue.stop, rescue.doubt)
                return stop and _review(solver, problem, state, stop)
            if rescue.task is not None:
                _review_trial(state, stop)
        return None

    return with_rescues


def _review(
    solver: "Method", problem: Problem, state: LeastSquaresState, stop: Stop | None
) -> Stop | None:
    """The verdict on a descent that has ended or, without a ``stop``, crawls. None to go on."""
    if state.workspace is None:  # the residuals or their derivatives are not finite
        return stop
    rescue, space, convergence = state.rescue, problem.log.space, solver.convergence
    x, noise, was_stuck = state.param, None, stop is STUCK
    model = state.workspace
    # Parameters that have run off can make the rounding errors as large as a poor fit's residuals.
    vanished = state.cost <= 1e-20 * rescue.first_cost
    vanished = vanished and doubts.has_vanished(state, model.norms, state.region.extent)
    if _find_jumps(problem, state, was_stuck or stop is None):
        return None
    if was_stuck:
        if convergence.may_be_noisy(state) and not vanished:
            noise = measure_noise(problem, x, state.residual)
            if suit_differences(problem, x, state.residual, noise):
                state.forget_jacobian()
                state.region = None
                return None
        stop = convergence.verdict_when_stuck(state, noise)
    elif stop is None and vanished:
        stop = Stop(TerminationReason.SOLVER_CONVERGED, "the residuals are rounding errors")
    succeeded = stop is not None and stop.reason.is_success
    unexplained = stop is None or convergence.gain_remains(state, noise)
    unexplained = unexplained or (noise is not None and _reach(state) > 0.1)
    if succeeded and not unexplained and doubts.is_plain(state, rescue.start):
        return stop

    held = None if problem.box is None else solver.held(problem.box, state, model)
    if stop and succeeded and vanished:
        return doubts.with_note(
            stop, space, doubts.doubt_at(state, model, rescue.start, held, False)
        )
    doubt = doubts.doubt_at(state, model, rescue.start, held, unexplained)
    if succeeded and not doubt.suspects.any():
        return stop
    if state.cost < (1 - _CLEAR_GAIN) * rescue.cost and rescue.rounds < _MOST_ROUNDS:
        rescue.margin = 1e-10 * state.cost + 3 * cost_noise(state, noise)
        rescue.noise = noise if noise and 1e-4 * state.cost < cost_noise(state, noise) else None
        _plan(state, doubt, stop)
        if held is None or not (held & doubts.free_of(state)).any():
            # Unless a bound has switched it off, one that has had an effect was lost on the way.
            rescue.inert &= (rescue.first_norms == 0) & (x == rescue.start)
        return None
    if stop is None:
        if state.cost < (1 - _CLEAR_GAIN) * rescue.crawled:
            rescue.crawled, rescue.deadline = state.cost, state.nit + _CRAWL
            return None
        return doubts.failure(space, doubt) if doubt.suspects.any() else STUCK
    return _verdict(problem, state, stop, doubt)


def _reach(state: LeastSquaresState) -> float:
    """The largest share of its typical size by which a full step would move a parameter."""
    sizes = doubts.sizes_of(state.param, state.rescue.start)
    return float(np.abs(state.region.full_step.vector / sizes).max())


def _find_jumps(problem: Problem, state: LeastSquaresState, stuck: bool) -> bool:
    """Whether some parameters turn out to act by jumps. The descent then goes on without them."""
    rescue, norms = state.rescue, state.region.full_model.norms
    if (found := doubts.jumps(problem, state, norms, stuck)) is None:
        return False
    rescue.jumping = found if rescue.jumping is None else found | rescue.jumping
    rescue.cost, rescue.stop, state.region, state.workspace = math.inf, None, None, None
    return True


def _verdict(problem: Problem, state: LeastSquaresState, stop: Stop, doubt: Doubt) -> Stop:
    """The verdict on an end that is still in doubt after a rescue."""
    rescue, space = state.rescue, problem.log.space
    unmoved = state.cost >= rescue.cost - max(3 * rescue.margin, 1e-6 * rescue.cost)
    if not stop.reason.is_success and state.gradient_norm > 0:
        return stop
    if (rescue.linear | rescue.inert)[doubts.free_of(state)].all() and stop.reason.is_success:
        return doubts.with_note(stop, space, doubt)  # a linear fit has no other minimum
    if rescue.noise and not doubt.dead.any():
        # Noise hides a rise, and mimics one. It must do that no other descent has ended lower.
        promise, has_full_rank = state.region.full_step.predicted, doubt.rank == doubt.dead.size
        if has_full_rank and _reach(state) < 1:
            is_small = unmoved and promise < 0.02 * state.cost
            return (
                stop if is_small else verdict.stuck(rescue.noise, f"a step promises {promise:.3g}")
            )
    elif unmoved and rescue.is_enclosed:
        names = doubts.listed(space, rescue.doubt.suspects)
        message = f"the cost rises to both sides of {names}, though the Jacobian does not show it"
        return Stop(TerminationReason.SOLVER_CONVERGED, message)
    same_everywhere = not doubt.tied.any() or rescue.is_structural(doubt)
    same_everywhere &= doubt.rank < doubt.dead.size and not (doubt.dead & ~rescue.inert).any()
    if same_everywhere or not doubt.suspects.any():
        return doubts.with_note(stop, space, doubt) if stop.reason.is_success else stop
    return doubts.failure(space, doubt)


def _plan(state: LeastSquaresState, doubt: Doubt, stop: Stop | None) -> None:
    """Begin a rescue from the state's point."""
    rescue = state.rescue
    rescue.x, rescue.cost, rescue.doubt, rescue.stop = state.param.copy(), state.cost, doubt, stop
    rescue.places, rescue.rises, rescue.inert = [], [], doubt.dead.copy()
    rescue.task, rescue.rounds, rescue.crawled = None, rescue.rounds + 1, math.inf

    dead = np.flatnonzero(doubt.dead).tolist()
    leads = (dead + [j for j, _ in doubt.valleys])[:_MOST_SCANNED]
    pins: list[Task] = [("pin", j, side) for j in leads for side in (1, -1)]
    succeeded = stop is not None and stop.reason.is_success
    others = doubts.free_of(state) & ~doubt.suspects & (doubt.tied.any() or not succeeded)
    scanned = np.r_[np.flatnonzero(doubt.suspects), np.flatnonzero(others)][:_MOST_SCANNED]
    groups = [[j] for j in scanned.tolist()] + ([dead] if len(dead) > 1 else [])
    again = not rescue.start_scanned and (rescue.x != rescue.start)[scanned].any()
    scans: list[Task] = [("scan", True, group) for group in groups]
    scans += [("scan", False, group) for group in groups if again]
    search: list[Task] = [*scans, *[("start",)] * _MOST_STARTS]
    if dead:  # a rise to both sides of it says too little of what lies between
        rescue.plan = [("solve",), *search, *pins]
    elif not succeeded or rescue.noise:
        rescue.plan = [("solve",), *search]
    elif doubt.rank < rescue.rank or doubt.rank == doubt.dead.size:
        rescue.plan = [*pins, ("check",), ("solve",), *search]
    else:  # the defect has been there all along, as it is in a linear model
        rescue.plan = [("solve",), *pins, ("check",), *search]


def _next_task(solver: "Method", problem: Problem, state: LeastSquaresState) -> Stop | None:
    """Do the first task of the plan, or else go back to the best point and descend from it."""
    rescue = state.rescue
    if rescue.plan[:1] == [("check",)]:
        is_level = np.abs(rescue.rises).max(initial=0.0) <= rescue.margin
        is_clear = rescue.is_enclosed or (is_level and rescue.is_structural(rescue.doubt))
        rescue.plan = [] if is_clear else rescue.plan[1:]
    if not rescue.places:
        while rescue.plan[:1] == [("start",)]:
            del rescue.plan[0]
    if state.best_cost < (1 - _CLEAR_GAIN) * rescue.cost and rescue.plan[:1] != [("start",)]:
        _drop(rescue, "pin")
    if not rescue.plan:
        state.return_to_best()
        return _descend(solver, problem, state, "descend")
    name, *arguments = rescue.plan[0]
    if name in ("solve", "scan"):
        _scan(solver, problem, state, *arguments)
        del rescue.plan[0]
        return None
    if name == "pin":
        point = _shifted(state, *arguments)
    else:
        point = problem.log.space.to_search(rescue.places[0][1])
    point = np.array(point if problem.box is None else problem.box.clip(point))
    blocked = name == "pin" and point[arguments[0]] == rescue.x[arguments[0]]
    residual = state.residual if blocked else problem.residual(point)
    del rescue.plan[0], rescue.places[: name == "start"]
    if blocked or not (cost := solver.loss.cost(residual)) < math.inf:
        rescue.rises += [math.inf] if name == "pin" else []
        return None
    state.jump_to(point, cost, residual)
    rescue.pinned = arguments[0] if name == "pin" else None
    return _descend(solver, problem, state, name)


def _shifted(state: LeastSquaresState, j: int, side: int) -> Vector:
    """The end with one parameter moved along its valley, by enough for a rise to show above the noise."""
    rescue, point = state.rescue, state.rescue.x.copy()
    share = 0.1 if rescue.doubt.dead[j] or rescue.margin > 1e-6 * rescue.cost else 0.01
    valley = dict(rescue.doubt.valleys).get(j, np.arange(point.size) == j)
    size = doubts.sizes_of(point, rescue.start)[j] if rescue.doubt.dead[j] else abs(point[j])
    return point + side * share * (size or 1.0) * valley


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
    if from_end and scan.responded:
        rescue.inert &= ~moving
    elif from_end:
        # Only one that other parameters have switched off may look different from the start.
        useless: list[Task] = [("pin", group[0], side) for side in (1, -1) if len(group) == 1]
        useless += [] if rescue.first_norms[moving].any() else [("scan", False, group)]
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
    if task == "start" or (task == "descend" and state.cost < (1 - _CLEAR_GAIN) * rescue.cost):
        if state.jacobian_error > EXACT:
            rescue.jumping = doubts.without_slope(problem, state, rescue.doubt.dead & ~rescue.inert)
        problem.log.differences.forget_sizes("residual")
        state.forget_jacobian()
    state.region = state.workspace = None
    return solver.prepare_step(problem, state)


def _review_trial(state: LeastSquaresState, stop: Stop | None) -> None:
    """End a trial descent that has shown what it can, or make it the fit's own."""
    rescue = state.rescue
    if rescue.task == "start" and state.left_behind is None:
        if state.cost < (1 - _CLEAR_GAIN) * rescue.cost:
            rescue.task, rescue.plan, rescue.deadline = "descend", [], state.nit + _CRAWL
            state.workspace = None  # so that a stop is found again, and reviewed
            return
    rise = state.cost - rescue.cost
    if stop is None and state.nit < rescue.deadline:
        is_settled = rise < -rescue.margin or abs(rise) > 10 * state.region.full_step.predicted
        if not (rescue.task == "pin" and is_settled):
            return
    if rescue.task == "pin":
        # Unless the others have been fitted, a higher cost shows nothing.
        fitted = state.workspace is not None and state.region.full_step.predicted < 0.5 * rise
        rescue.rises.append(rise if fitted else min(rise, 0.0))
        if rescue.rises[-1] < -rescue.margin:
            _drop(rescue, "pin")
    rescue.task = rescue.pinned = None
