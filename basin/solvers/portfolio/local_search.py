"""A local method as a member of the portfolio. It moves the reals, and leaves the integers."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.differences.finite_diff import FiniteDiff
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, Constraints
from basin.framework.space.domain import Domain
from basin.framework.space.lattice import Lattice
from basin.framework.state import State
from basin.framework.termination import Stop, TerminationReason
from basin.sampling.candidates import Candidates, violations_of
from basin.sampling.from_solver import Replayed, SolverSampler, never_called
from basin.sampling.sampler import Start
from basin.solvers.interpolation.solver import Dfo
from basin.solvers.interpolation.state import DfoState
from basin.solvers.local.bfgs import Bfgs, BfgsState
from basin.solvers.local.divergence import ITERATION_LIMIT
from basin.solvers.local.line_search import Parabolic
from basin.solvers.sqp.solver import Sqp
from basin.solvers.sqp.state import SqpState

_STALLED = Stop(TerminationReason.NO_IMPROVEMENT, "no step helps")


class _Stall(Criterion):
    """Ends a descent before it examines its end point, since a search claims no minimum."""

    def check(self, state: Any) -> Stop | None:
        descent = state.descent
        if isinstance(state, DfoState):
            return _STALLED if descent is None or not descent.trials else None
        return _STALLED if descent is None or descent.is_stalled else None


class LocalSearch(SolverSampler):
    """Runs ``"dfo"`` or ``"sqp"``, whichever ``state`` is for, in the problem's coordinates.

    Args:
        bounds: Rows of the lower and the upper ones, which are equal for an integer.
        known: The start, if it has been evaluated.
        margins: What the inequalities are tightened by, so that the end meets them exactly.

    Attributes:
        milestone: The evaluations and the cost when its progress was last judged.
    """

    def __init__(
        self,
        state: State,
        bounds: Matrix,
        constrained: bool,
        batch_size: int,
        known: Candidates | None = None,
        margins: Vector | float = FEASIBILITY_TOLERANCE,
    ) -> None:
        super().__init__(state)
        self.bounds, self.constrained, self.batch_size = bounds, constrained, batch_size
        self.margins, self.milestone = margins, (0, math.inf)
        if known is not None:
            self.answers.append((state.param.tobytes(), *self._outcome(known, 0)))

    def replayed_for(self, solver: Any) -> Replayed:
        problem = SimpleNamespace(cost=never_called, lower=self.bounds[0], upper=self.bounds[1])
        if self.constrained:
            problem.constraints = Constraints(
                {"type": "ineq"}, self.state.param.size, may_be_told=True
            )
        if isinstance(self.state, SqpState):
            return Replayed(FiniteDiff(problem), Sqp(), [_Stall()], self.batch_size)
        return Replayed(problem, Dfo(), [_Stall()], self.batch_size)

    def state_for_attempt(self) -> State:
        """A step of ``"dfo"`` changes nothing before its one batch, and so needs no copy."""
        state = self.state
        is_step = isinstance(state, DfoState) and state.descent and state.restart is None
        return state if is_step else super().state_for_attempt()

    def inject(self, solver: Any, candidates: Candidates) -> None:
        return None

    def _outcome(self, told: Candidates, row: int) -> tuple[float, Any]:
        cost, values = super()._outcome(told, row)
        return cost, values and (values[0] + self.margins, values[1])


class ShapedDescent(LocalSearch):
    """BFGS in the coordinates of a ``domain``, whose first step has the covariance ``shape``.

    It goes on along a valley that CMA-ES has learnt, where another descent would begin anew.
    """

    def __init__(self, domain: Domain, known: Candidates, shape: Matrix, batch_size: int) -> None:
        state = BfgsState(known.internal[0].copy())
        state.first_shape, state.is_final, self.domain = shape, False, domain
        super().__init__(state, np.empty((2, 0)), False, batch_size, known)

    def replayed_for(self, solver: Any) -> Replayed:
        problem = FiniteDiff(SimpleNamespace(cost=never_called))
        return Replayed(problem, Bfgs(Parabolic()), [MaxIter(ITERATION_LIMIT)], self.batch_size)

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        wanted = super().ask(solver, count)
        wanted.points = self.domain.outward(wanted.internal)
        return wanted


class Projection(LocalSearch):
    """Seeks the feasible point nearest to its start, in ``units``. It ignores the objective.

    Attributes:
        nearest: The least infeasible point so far, and ``violation`` that point's.
    """

    def __init__(self, state: State, bounds: Matrix, units: Vector, batch_size: int) -> None:
        super().__init__(state, bounds, True, min(batch_size, state.param.size + 1))
        self.origin, self.units = state.param.copy(), np.where(units > 0, units, 1.0)
        self.nearest, self.violation = self.origin, math.inf

    def tell(self, solver: Any, told: Candidates) -> bool:
        violations = violations_of(told)
        if violations.min() < self.violation:
            self.nearest, self.violation = (
                told.points[violations.argmin()].copy(),
                violations.min().item(),
            )
        return super().tell(solver, told)

    def verdict(self, solver: Any, is_out_of_time: bool) -> Stop | None:
        """The first feasible point will do."""
        return _STALLED if is_out_of_time or not self.violation else self.stop(solver)

    def _outcome(self, told: Candidates, row: int) -> tuple[float, Any]:
        cost, values = super()._outcome(told, row)
        distance = float((((told.points[row] - self.origin) / self.units) ** 2).sum())
        return 1 + distance if cost < math.inf else math.nan, values


def bounds_around(x: Vector, first: Start) -> Matrix:
    """The bounds of a descent from ``x``, in which its integers are fixed."""
    box, endless = first.domain.box, np.full(x.size, np.inf)
    bounds = np.array([-endless, endless] if box is None else [box.lower, box.upper])
    domain = getattr(first.domain, "whole", first.domain)
    columns = Lattice(domain).columns
    bounds[:, columns] = x[columns]
    return bounds
