"""Where a constrained method stands."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin._typing import Vector
from basin.framework.state import State
from basin.framework.termination import Stop
from basin.solvers.constrained.merit import Sample, Samples
from basin.solvers.constrained.penalties import Lagrangian
from basin.solvers.local.divergence import DivergenceGuard


class ConstrainedState(State):
    """Where an :class:`AugmentedLagrangianMethod` or a :class:`BarrierMethod` stands.

    It starts from the point ``param``, which need not be feasible.

    Attributes:
        inner: The inner solver's state on the present subproblem.
        subproblems: How many have been solved.
        idle_steps: The steps since the least violation, ``least_violation``, last fell.
        ending: Why the subproblems have ended, while the best point is being examined.
        surveys: How many examinations have found a lower point.
        restarts: How many times the method has begun again from a feasible point.
    """

    idle_steps = surveys = restarts = 0
    least_violation = math.inf
    ending: Stop | None = None
    start: Vector | None = None

    def __init__(self, param: ArrayLike) -> None:
        super().__init__(param)
        self.inner = State(self.param)
        self.penalty = Lagrangian(np.zeros(0), 0)
        self.samples = Samples()
        self.anchor = Sample(self.param, np.zeros(0), np.zeros(0))  # the subproblem's start
        self.subproblems = self.setbacks = self.failures = 0
        self.cost_unit = self.tolerance = self.leash = math.nan
        self.residual = math.inf
        # Farther out, rounding hides whether a point keeps to the constraints.
        self.divergence_guard = DivergenceGuard(self.param, 1e14)

    def details(self) -> dict[str, Any]:
        violation = (self.samples.current or self.anchor).violation
        return {"violation": violation, "subproblems": self.subproblems}
