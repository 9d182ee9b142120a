"""How a local method ends at a kink, as of absolute deviations or a maximum.

There no gradient vanishes and no parabola fits, and a simplex stalls on a ridge as if at a minimum.
CMA-ES learns the ridge's direction. So it takes over, and its evidence is the run's.
"""

from typing import Any

from basin.framework.evidence.optional import examining
from basin.framework.evidence.stencil import sizes_at
from basin.framework.evidence.survey import Finding
from basin.framework.iteration import advance
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.solver import default_popsize
from basin.solvers.cma.solver import CmaEs
from basin.solvers.cma.state import CmaEsState

#: With more variables, CMA-ES would take far longer than the caller expects of a local method.
_MOST_VARIABLES = 12
#: Its first steps, as a share of the variables' sizes.
_SIGMA = 0.01


def hands_over(problem: Problem, state: Any, finding: Finding) -> bool:
    """Whether CMA-ES goes on from the best point. Its state is then ``state.at_kink``."""
    x = state.best_param.copy()
    if finding.kind != "kink" or x.size > _MOST_VARIABLES or problem.constraints is not None:
        return False
    state.at_kink = CmaEsState(x, _SIGMA, sizes_at(x, x if state.start is None else state.start))
    return True


def go_on_at_kink(problem: Problem, state: Any) -> Stop | None:
    """One generation of CMA-ES, and the end of the run if that is its last."""
    # A local method gives the same run every time. The usual population shrinks its steps on a
    # noisy ridge before it has learnt the direction.
    solver = CmaEs(seed=0, popsize=2 * default_popsize(state.param.size))
    with examining(problem, state.best_param):
        stop = advance(problem, solver, state.at_kink, solver.default_criteria())
    if stop is None:
        return None
    state.at_kink = None
    reason = TerminationReason.SOLVER_CONVERGED if stop.reason.is_success else stop.reason
    return Stop(reason, f"the function has a kink, so CMA-ES went on from there: {stop.message}")
