"""How a gradient method ends at a kink, as of absolute deviations or a maximum.

There no gradient vanishes, and none leads along the ridge. So a simplex takes over, and its
evidence is the run's.
"""

from basin.framework.evidence.optional import examining
from basin.framework.iteration import advance, start
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.local.examination import surroundings
from basin.solvers.local.gradient_state import GradientState
from basin.solvers.local.nelder_mead import NelderMead, NelderMeadState

#: With more variables than this, a simplex is too slow and too easily stuck.
MOST_VARIABLES = 8
_SOLVER = NelderMead()


def simplex_from(problem: Problem, state: GradientState) -> NelderMeadState:
    """A first simplex at the state's point, which measures its gains from the run's own start."""
    around = surroundings(problem, state, state.start)
    simplex = NelderMeadState(state.param, 0.1 * around.sizes)
    with examining(problem, state.param):
        start(problem, _SOLVER, simplex)
    simplex.start, simplex.divergence_guard = around.start, state.divergence_guard
    return simplex


def advance_simplex(problem: Problem, state: GradientState) -> Stop | None:
    """One iteration of the state's simplex, and the end of the run if that is its last."""
    with examining(problem, state.param):
        stop = advance(problem, _SOLVER, state.simplex, _SOLVER.default_criteria())
    if stop is None:
        return None
    reason = TerminationReason.SOLVER_CONVERGED if stop.reason.is_success else stop.reason
    return Stop(reason, f"the function has a kink, so a simplex went on from there: {stop.message}")
