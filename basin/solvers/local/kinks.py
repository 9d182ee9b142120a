"""How a method for smooth functions ends at a kink, as of absolute deviations or a maximum.

There no gradient vanishes, and none leads along the ridge. So a simplex takes over, and its
evidence is the run's.
"""

from typing import Any

from basin.framework.evidence.optional import examining
from basin.framework.evidence.stencil import sizes_at
from basin.framework.evidence.survey import Finding
from basin.framework.iteration import advance, start
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.nelder_mead import NelderMead, NelderMeadState

#: With more variables than this, a simplex is too slow and too easily stuck.
_MOST_VARIABLES = 8
_SOLVER = NelderMead()


def simplex_takes_over(problem: Problem, state: Any, finding: Finding) -> bool:
    """Whether it does after this finding. It is then ``state.simplex``, at the best point."""
    x = state.best_param.copy()
    if finding.kind != "kink" or x.size > _MOST_VARIABLES or problem.constraints is not None:
        return False
    first = x if state.start is None else state.start
    simplex = NelderMeadState(x, 0.1 * sizes_at(x, first))
    with examining(problem, x):
        start(problem, _SOLVER, simplex)
    # Its gains are measured against those of the whole run.
    simplex.start = first.copy()
    simplex.divergence_guard.first_cost = state.divergence_guard.first_cost
    state.simplex = simplex
    return True


def advance_simplex(problem: Problem, state: Any) -> Stop | None:
    """One iteration of the state's simplex, and the end of the run if that is its last."""
    with examining(problem, state.best_param):
        stop = advance(problem, _SOLVER, state.simplex, _SOLVER.default_criteria())
    if stop is None:
        return None
    state.simplex = None
    reason = TerminationReason.SOLVER_CONVERGED if stop.reason.is_success else stop.reason
    return Stop(reason, f"no parabola fits, so a simplex went on from the kink: {stop.message}")
