"""Why a run ends."""

from enum import Enum
from typing import NamedTuple

from basin.framework.record import storable


@storable
class TerminationReason(Enum):
    """Why a run ended. The result's ``message`` gives the value and its threshold."""

    # The run found what it was looking for.
    TARGET_COST = "target_cost"
    SOLVER_CONVERGED = "solver_converged"
    COST_TOLERANCE = "cost_tolerance"
    PARAM_TOLERANCE = "param_tolerance"
    GRADIENT_TOLERANCE = "gradient_tolerance"
    SIMPLEX_TOLERANCE = "simplex_tolerance"
    CMA_ES_TOLERANCE = "cma_es_tolerance"
    NO_EFFECT_AXIS = "no_effect_axis"
    NO_EFFECT_COORD = "no_effect_coord"

    # A budget ran out.
    MAX_ITER = "max_iter"
    MAX_COST_EVALS = "max_cost_evals"
    MAX_GRADIENT_EVALS = "max_gradient_evals"
    MAX_TIME = "max_time"

    # The run could not go on.
    NO_IMPROVEMENT = "no_improvement"
    FLAT_VALUES = "flat_values"
    ILL_CONDITIONED = "ill_conditioned"
    UNBOUNDED = "unbounded"
    NO_FINITE_VALUE = "no_finite_value"
    INFEASIBLE = "infeasible"
    SOLVER_FAILED = "solver_failed"

    # It was ended from outside.
    USER_STOP = "user_stop"
    INTERRUPTED = "interrupted"
    ERROR = "error"

    @property
    def is_success(self) -> bool:
        """Whether this means that the run converged or reached its target."""
        return self in _SUCCESSES


_SUCCESSES = frozenset(
    {
        TerminationReason.TARGET_COST,
        TerminationReason.SOLVER_CONVERGED,
        TerminationReason.COST_TOLERANCE,
        TerminationReason.PARAM_TOLERANCE,
        TerminationReason.GRADIENT_TOLERANCE,
        TerminationReason.SIMPLEX_TOLERANCE,
        TerminationReason.CMA_ES_TOLERANCE,
        TerminationReason.NO_EFFECT_AXIS,
        TerminationReason.NO_EFFECT_COORD,
    }
)
#: The reasons that say that a budget ran out.
BUDGETS = (
    TerminationReason.MAX_COST_EVALS,
    TerminationReason.MAX_GRADIENT_EVALS,
    TerminationReason.MAX_ITER,
    TerminationReason.MAX_TIME,
)


@storable
class Stop(NamedTuple):
    """What a solver or a criterion returns to end a run: the reason, and a sentence for people."""

    reason: TerminationReason
    message: str


ALL_FIXED = Stop(TerminationReason.SOLVER_CONVERGED, "the bounds fix every variable")
