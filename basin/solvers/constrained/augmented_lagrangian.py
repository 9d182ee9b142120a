"""The method of multipliers, with the bounds left to the inner solver."""

from collections.abc import Callable
from typing import Any

from basin._typing import Vector
from basin.framework.solver import Solver
from basin.framework.state import State
from basin.solvers.constrained.penalties import Lagrangian
from basin.solvers.constrained.sequential import SequentialMethod
from basin.solvers.constrained.state import ConstrainedState


class AugmentedLagrangianMethod(SequentialMethod):
    """Meets equalities and inequalities from any start. It evaluates infeasible points.

    Args:
        inner: Solves each subproblem. By default :class:`Lbfgs`. :class:`TrustRegion` needs fewer
            evaluations; if the problem has no Hessian, it is given a dense estimate.
        inner_state: Makes its state from a point. By default its ``state_type``.
        penalty: The first weight of the squared violations, with the cost and the constraints
            scaled to slopes of about 1. It grows as needed.
        tol_grad: The largest gradient of the Lagrangian that counts as zero. By default 1e-6,
            or less if the cost's first gradient is below 1.
    """

    def __init__(
        self,
        inner: Solver[Any] | None = None,
        inner_state: Callable[[Vector], State] | None = None,
        *,
        penalty: float = 10.0,
        tol_grad: float | None = None,
    ) -> None:
        super().__init__(inner, inner_state, penalty, tol_grad)

    def first_penalty(self, weights: Vector, state: ConstrainedState) -> Lagrangian:
        return Lagrangian(weights, state.anchor.g.size)
