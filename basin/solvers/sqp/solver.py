"""Sequential quadratic programming, as a solver."""

from typing import Any

import numpy as np

from basin import _checks
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.solver import Solver
from basin.framework.termination import ALL_FIXED, Stop
from basin.solvers.constrained.ending import unusable
from basin.solvers.local.divergence import ITERATION_LIMIT
from basin.solvers.local.kinks import go_on_at_kink
from basin.solvers.sqp import recovery
from basin.solvers.sqp.functions import Functions
from basin.solvers.sqp.iteration import Iteration
from basin.solvers.sqp.state import SqpState


class Sqp(Solver[SqpState]):
    """Steps to the minimum of a quadratic model of the Lagrangian, on linearised constraints.

    Args:
        tol_fun: A gain that is not worth having. By default it is relative to the values.
    """

    state_type = SqpState
    handles_bounds = True
    handles_constraints = True

    def __init__(self, tol_fun: float | None = None) -> None:
        self.tol_fun = 0.0 if tol_fun is None else _checks.tolerance("tol_fun", tol_fun)

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(ITERATION_LIMIT)]

    def init(self, problem: Problem, state: SqpState) -> Stop | None:
        functions = Functions(problem, state.functions, state.param.size)
        point = functions.evaluate(state.param[np.newaxis].copy(), ahead=True)[0]
        state.param, state.cost = point.x, point.cost
        state.divergence_guard.first_cost = point.cost
        if point.is_finite:
            state.descend_from(point)
        state.follow(point)
        if not point.is_finite:
            return unusable(state.anchor)
        return ALL_FIXED if functions.box.fixed.all() else None

    def next_iter(self, problem: Problem, state: SqpState) -> Stop | None:
        if state.descent is None:  # an earlier run could not even start
            return self.init(problem, state)
        if state.at_kink is not None:
            return go_on_at_kink(problem, state)
        functions = Functions(problem, state.functions, state.param.size)
        with np.errstate(all="ignore"):
            if state.restoration is not None:
                stop = recovery.restore(functions, state, state.restoration)
            elif state.descent.is_stalled:
                stop = recovery.recover(functions, state, state.descent)
            else:
                stop = Iteration(functions, state, state.descent, self.tol_fun).make()
        state.follow((state.restoration or state.descent).point)
        if stop and stop.reason.is_success and problem.defines("gradient"):
            functions.gradient_at(functions.best_point())  # for the result
        return stop

    def result_fields(self, state: SqpState) -> dict[str, Any]:
        best = state.functions.best
        if best is None or not np.array_equal(best.x, state.best_param):
            return {}
        gradient = best.gradient if best.slopes is None else best.slopes[0]
        return {} if gradient is None else {"jac": gradient.copy()}
