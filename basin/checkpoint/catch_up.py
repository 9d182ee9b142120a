"""Brings a run up to the evaluations in its file, when its own steps no longer lead to them.

That happens when a release searches differently from the one that wrote the file, when a plan
depends on a budget that has changed, or when another CPU rounds differently.
"""

import copy
import math
from collections import Counter
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.checkpoint.file import Entry
from basin.checkpoint.replay import kind_of
from basin.evaluation.batch import Batch
from basin.framework.iteration import replace_state
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver, StoredPoints
from basin.framework.state import State

_KEPT_IN_A_RESTART = ("evaluation_log", "nit", "improved_at", "elapsed", "seed")


def catch_up(
    problem: Problem,
    solver: Solver[Any],
    state: State,
    unstarted: State | None,
    entries: list[Entry],
    result: dict[str, Any] | None,
    iterations: int,
) -> None:
    """Count all the ``entries``, take the best point of the ``result``, and move the solver there.

    A solver with no way of its own begins again at that point, from the ``unstarted`` state.
    """
    log = problem.log
    log.in_flight.clear()
    _count_again(problem, [entry for entry in entries if not entry.closing])
    is_better = adopt_best(log, result)
    costed = [each for each in entries if each.cost is not None and math.isfinite(each.cost)]
    points = np.array([each.x for each in costed]).reshape(-1, state.param.size)
    costs = np.array([each.cost for each in costed], np.float64)
    at_best = _constraints_at(problem, log.best_point(state.param), costed)
    stored = StoredPoints(log.space.to_search(points), costs, at_best, iterations - state.nit)
    state.nit = max(state.nit, iterations)
    state.improved_at = state.nit if is_better else state.improved_at
    if solver._catch_up(problem, state, stored) or (state.started and not is_better):
        return
    if unstarted is not None and log.best.x is not None:
        kept = {name: getattr(state, name) for name in _KEPT_IN_A_RESTART}
        replace_state(state, copy.deepcopy(unstarted))
        vars(state).update(kept, param=log.best.x.copy())


def adopt_best(log: EvaluationLog, result: dict[str, Any] | None) -> bool:
    """Let a stored result's point compete for the best. Say whether it won."""
    if result is None or not result["fun"] < math.inf:
        return False
    x, cost = result["x"], result["fun"]
    log.keep_infos(x[np.newaxis], np.array([cost]), {0: result.get("info")})
    return log.consider_known(x, cost, result["constraint_violation"])


def _constraints_at(problem: Problem, x: Vector, entries: list[Entry]) -> ConstraintValues | None:
    """The constraint values that were stored with a cost at ``x``, or else nearest to it."""
    task = problem.constraints and problem._candidate_task
    entries = [entry for entry in entries if task and entry.kind == kind_of(task)]
    nearest = min(entries, key=lambda entry: np.abs(entry.x - x).max(), default=None)
    if nearest is None or task is None:
        return None
    batch = Batch(task, nearest.x[np.newaxis])
    batch.put(0, nearest.value)
    return problem.counter.outcomes_of(batch)[1]


def _count_again(problem: Problem, entries: list[Entry]) -> None:
    log, tasks = problem.log, {kind_of(task): task for task in problem.tasks.values()}
    log.prepaid = 0
    vars(log.counts).update(dict.fromkeys(vars(log.counts), 0))
    for kind, calls in Counter(entry.kind for entry in entries).items():
        if kind in tasks:
            problem.counter.budget.count(tasks[kind], calls)
    log.failures[:] = [entry.failure for entry in entries if entry.failure]
