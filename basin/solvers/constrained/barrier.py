"""The logarithmic barrier method: Boyd and Vandenberghe, Convex Optimization (2004), 11.3."""

from collections.abc import Callable
from typing import Any

from basin import _checks
from basin._typing import Vector
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.solvers.constrained.feasibility import INFEASIBLE, least_violation
from basin.solvers.constrained.merit import MeritProblem, Sample
from basin.solvers.constrained.penalties import Lagrangian, LogBarrier
from basin.solvers.constrained.sequential import SequentialMethod
from basin.solvers.constrained.state import ConstrainedState

_NO_INTERIOR = Stop(
    TerminationReason.SOLVER_FAILED,
    "no point lies strictly inside the inequalities: use the augmented Lagrangian method",
)


class BarrierMethod(SequentialMethod):
    """Approaches the solution from strictly inside the inequalities.

    From a start outside, it first looks for the inside with the constraints alone. The objective
    is then called only there, but for difference probes. Equalities are met as by
    :class:`AugmentedLagrangianMethod`, whose arguments these are.

    Args:
        tol_fun: How far above the optimum the barrier may hold the cost. By default 1e-8, or
            less if the cost's first gradient is below 1.
    """

    def __init__(
        self,
        inner: Solver[Any] | None = None,
        inner_state: Callable[[Vector], State] | None = None,
        *,
        penalty: float = 10.0,
        tol_grad: float | None = None,
        tol_fun: float | None = None,
    ) -> None:
        super().__init__(inner, inner_state, penalty, tol_grad)
        self.tol_fun = None if tol_fun is None else _checks.tolerance("tol_fun", tol_fun)

    def enter(self, merit: MeritProblem, start: Sample) -> Sample | Stop:
        nearest = least_violation(merit, start, equalities=False)
        worst = nearest.g.max(initial=-1.0)
        if not worst >= 0:
            return nearest
        merit.cost_of(nearest)
        return INFEASIBLE if worst > FEASIBILITY_TOLERANCE else _NO_INTERIOR

    def first_penalty(self, weights: Vector, state: ConstrainedState) -> Lagrangian:
        return LogBarrier(weights, state.anchor.g.size, mu=0.1 * state.cost_unit)

    def tighten(self, state: ConstrainedState) -> bool:
        barrier = state.penalty
        assert isinstance(barrier, LogBarrier)
        wanted = 1e-8 * min(1.0, state.cost_unit) if self.tol_fun is None else self.tol_fun
        barrier.solved_mu = barrier.mu
        if barrier.inequalities * barrier.mu <= max(wanted, 1e-12 * abs(state.cost), 1e-30):
            return False
        barrier.mu *= 0.1
        return True
