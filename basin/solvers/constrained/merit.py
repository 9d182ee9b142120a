"""The problem that an inner solver sees: the cost plus a term for the constraints."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from basin._typing import Mask, Matrix, Vector
from basin.evaluation.values import ReturnValueError, is_sparse
from basin.framework.differences.pattern import Pattern
from basin.framework.differences.probes import Probes
from basin.framework.differences.step_sizes import DOUBLE, StepMemory
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE, ConstraintValues, stack_rows
from basin.framework.problem.evaluation_log import EvaluationLog
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.solvers.constrained.secant_hessian import SecantHessian

#: What the inner solver's log counts a merit as.
_MERIT = SimpleNamespace(counters=("cost",))


class Penalty(Record):
    """A function of the constraints' values, for one point or for a row of values each.

    Attributes:
        with_cost: Whether it is added to the cost, or stands alone.
    """

    with_cost = True

    def admits(self, g: Matrix) -> Mask:
        """Whether the objective may be called where the inequalities have these values."""
        return np.ones(g.shape[:-1], dtype=bool)

    def value(self, g: Matrix, h: Matrix) -> Any:
        """The term itself."""
        raise NotImplementedError

    def slopes(self, g: Vector, h: Vector) -> Vector:
        """Its derivative by each value, ``g`` first: the estimates of the Lagrange multipliers."""
        raise NotImplementedError

    def bends(self, g: Vector, h: Vector) -> Vector:
        """Its second derivative by each value."""
        raise NotImplementedError


class Sample(Record):
    """What is known of one point. The cost and the derivatives are None until they are needed."""

    def __init__(self, x: Vector, g: Vector, h: Vector, cost: float | None = None) -> None:
        self.x, self.g, self.h, self.cost = x.copy(), g, h, cost
        self.gradient: Vector | None = None
        self.jacobian: Any = None

    @property
    def violation(self) -> float:
        """The most by which the point breaks a constraint."""
        return float(ConstraintValues(self.g, self.h).violation())


class Samples(Record):
    """The points that may be asked for again, so that a change of penalty costs no evaluation.

    Attributes:
        current: Where the inner solver stands.
        latest: The last point that it tried.
        ahead: The last round of points that it tried at once.
        central: Whether constraints without a Jacobian get central differences.
        secants: What their derivatives have shown of the Lagrangian's Hessian.
    """

    ahead: Sequence[Sample] = ()

    def __init__(self) -> None:
        self.current: Sample | None = None
        self.latest: Sample | None = None
        self.central = False
        self.secants = SecantHessian()

    def find(self, x: Vector) -> Sample | None:
        """The sample at ``x``, if it is one of these."""
        for sample in (self.current, self.latest, *self.ahead):
            if sample is not None and np.array_equal(sample.x, x):
                return sample
        return None


class MeritProblem(Problem):
    """Adapts a constrained problem for a solver that knows only bounds.

    Every call goes on to the outer problem, which counts it, enforces the budget and keeps the
    best feasible point. The ``log`` here is the inner solver's, of merits.

    Attributes:
        enough: The error, as a share of its terms, at which solving a constraint ends.
    """

    enough = 0.0

    def __init__(
        self, outer: Problem, penalty: Penalty, samples: Samples, log: EvaluationLog
    ) -> None:
        super().__init__(None)
        self.outer, self.penalty, self.samples = outer, penalty, samples
        self.box, self.running = outer.box, True
        self.batch_size = outer.batch_size if penalty.with_cost else 1
        self.resume_from(log)
        self.counter.evaluator = outer.evaluator

    def offers(self, kind: str) -> bool:
        return kind == "cost" or (kind in ("gradient", "hessian") and self.outer.offers("gradient"))

    def defines(self, kind: str) -> bool:
        exact = self.outer.constraints is None or self.outer.constraints.has_jacobians
        return kind == "cost" or (kind == "gradient" and exact and self.outer.defines(kind))

    def refine_differences(self) -> bool:
        samples = self.samples
        if samples.central or self.defines("gradient"):
            return False
        samples.central = True
        gradient_too = self.penalty.with_cost and self.outer.refine_differences()
        for sample in filter(None, (samples.current, samples.latest)):
            sample.jacobian = None
            sample.gradient = None if gradient_too else sample.gradient
        return True

    def cost(self, x: Vector) -> float:
        sample, merit = self.sample(x), math.inf
        if self.penalty.admits(sample.g):
            cost = self.cost_of(sample) if self.penalty.with_cost else 0.0
            with np.errstate(all="ignore"):
                merit = cost + float(self.penalty.value(sample.g, sample.h))
        self.counter.consider_one(x, merit, self.counter.budget.count(_MERIT, 1))
        return merit

    def cost_batch(
        self, points: Matrix, *, probe: bool = False, penalties: Vector | None = None
    ) -> Vector:
        outer = self.outer
        known: Any = None
        if outer.constraints is None:
            merits = outer.cost_batch(points, probe=probe)
            known = points, points[:, :0], points[:, :0], merits.tolist()
        else:
            merits, rows = np.full(len(points), math.inf), np.ones(len(points), dtype=bool)
            if not self.penalty.admits(np.array([math.inf])):
                rows = self.penalty.admits(outer.constraint_batch(points).inequalities)
            if rows.any():
                costs, values = outer.constrained_batch(points[rows], probe=probe)
                if (costs < math.inf).any():
                    known = points[rows], *values, costs.tolist()
                    with np.errstate(all="ignore"):
                        merits[rows] = costs + self.penalty.value(*values)
        if known and self.batch_size > 1 and not probe:
            self.samples.ahead = list(map(Sample, *known))
        before = self.counter.budget.count(_MERIT, len(points))
        if not probe:
            self.counter.consider(points, merits, None, penalties, before)
        return merits

    def gradient(self, x: Vector, cost: float | None = None) -> Vector:
        sample = self.sample(x)
        jacobian = self.jacobian_of(sample)
        gradient = self.gradient_of(sample) if self.penalty.with_cost else 0.0
        with np.errstate(all="ignore"):
            return gradient + jacobian.T @ self.penalty.slopes(sample.g, sample.h)

    def hessian(self, x: Vector) -> Any:
        """The penalty's own curvature, which is what grows steep, is exact whatever is given."""
        sample = self.sample(x)
        jacobian = self.jacobian_of(sample)
        with np.errstate(all="ignore"):
            multipliers = self.penalty.slopes(sample.g, sample.h)
            bends = self.penalty.bends(sample.g, sample.h)
            steep = jacobian.T @ (jacobian * bends[:, np.newaxis])
        if self.outer.defines("hessian"):
            hessian = self._lagrangian_hessian(sample, multipliers)
            return None if hessian is None else hessian + steep
        secants = self.samples.secants
        return secants.hessian_at(x, self.gradient_of(sample), jacobian, multipliers) + steep

    def _lagrangian_hessian(self, sample: Sample, multipliers: Vector) -> Any:
        """The user's Hessian, and the constraints' by differences of their Jacobian."""
        x, constraints, hessian = sample.x, self.outer.constraints, self.outer.hessian(sample.x)
        if hessian is None or constraints is None or not multipliers.any():
            return hessian
        if constraints.is_linear and self.outer.counter.log_scale is None:
            return hessian

        def weighted_gradients(points: Matrix) -> list[Vector]:
            return [self.jacobian_of(self.measure(point)).T @ multipliers for point in points]

        precision = None if constraints.has_jacobians else 1e-8
        memory = StepMemory(x, multipliers[:0], precision, np.ones(x.size))
        base = self.jacobian_of(sample).T @ multipliers
        return hessian + self._differences_of(weighted_gradients, x, base, memory)

    def sample(self, x: Vector) -> Sample:
        """The sample at ``x``, with its constraints evaluated."""
        sample = self.samples.find(x)
        if sample is None:
            sample = self.samples.latest = self.measure(x)
        return sample

    def tolerances(self, sample: Sample) -> Vector:
        """How far a sample may break each constraint."""
        values = ConstraintValues(sample.g[np.newaxis], sample.h[np.newaxis])
        return self.outer.log.best.tolerances(sample.x[np.newaxis], values)[0]

    def is_feasible(self, sample: Sample) -> bool:
        """Whether a sample meets the constraints, and the objective may be called there."""
        excess = np.concatenate([sample.g, np.abs(sample.h)])
        met = (excess <= FEASIBILITY_TOLERANCE).all() or (excess <= self.tolerances(sample)).all()
        return bool(met and self.penalty.admits(sample.g))

    def cost_of(self, sample: Sample) -> float:
        """The objective at a sample, which thereby becomes a candidate for the best point."""
        if sample.cost is None:
            outer, x = self.outer, sample.x
            before = outer.counts.nfev
            if outer.defines("cost_and_gradient"):
                sample.cost, sample.gradient = outer.cost_and_gradient(x)
            else:
                sample.cost = outer.cost(x)
            values = ConstraintValues(sample.g[np.newaxis], sample.h[np.newaxis])
            outer.counter.consider(x[np.newaxis], np.array([sample.cost]), values, None, before)
        return sample.cost

    def gradient_of(self, sample: Sample) -> Vector:
        """The objective's gradient at a sample."""
        cost = self.cost_of(sample)
        if sample.gradient is None:
            sample.gradient = self.outer.gradient(sample.x, cost)
        return sample.gradient

    def jacobian_of(self, sample: Sample) -> Any:
        """The Jacobian of ``g`` above that of ``h``: as given, and differenced where it is not."""
        if sample.jacobian is not None:
            return sample.jacobian
        outer, x, split = self.outer, sample.x, sample.g.size
        known = None if outer.constraints is None else outer.constraint_jacobians(x)
        if outer.constraints is None or known is None:
            return np.full((split + sample.h.size, x.size), math.nan)
        of_g, of_h = known
        blocks = [of_g, of_h]
        if not outer.constraints.has_jacobians:
            base = np.concatenate([sample.g, sample.h])
            memory = outer.log.differences.steps_for(
                "constraints", lambda: StepMemory(x, base, None, np.minimum(np.abs(x), 1.0))
            )
            rest = self._differences_of(self._rows_of_values, x, base, memory)
            blocks = [of_g, rest[of_g.shape[0] : split], of_h, rest[split + of_h.shape[0] :]]
        jacobian = stack_rows(blocks)
        if jacobian.shape[0] != split + sample.h.size:
            raise ReturnValueError(
                "a constraint's Jacobian must have one row for each of its values"
            )
        sample.jacobian = jacobian
        return jacobian

    def measure(self, x: Vector) -> Sample:
        """A new sample at ``x``, which is not kept."""
        if self.outer.constraints is None:
            return Sample(x, np.zeros(0), np.zeros(0))
        g, h = self._values_at(x[np.newaxis])
        return Sample(x, g[0], h[0])

    def _values_at(self, points: Matrix) -> ConstraintValues:
        """The constraints at each row. If all rows are rejected, they keep their known shape."""
        values, known = self.outer.constraint_batch(points), self.samples.current
        if known is None or [part.shape[1] for part in values] == [known.g.size, known.h.size]:
            return values
        if not np.isnan(np.hstack(values)).all():
            raise ReturnValueError("the number of constraint values changed between points")
        return ConstraintValues(
            *(np.full((len(points), c.size), np.nan) for c in (known.g, known.h))
        )

    def _rows_of_values(self, points: Matrix) -> list[Vector]:
        return list(np.hstack(self._values_at(points)))

    def _differences_of(
        self, rows: Callable[[Matrix], list[Vector]], x: Vector, base: Vector, memory: StepMemory
    ) -> Matrix:
        if not base.size:
            return np.zeros((0, x.size))
        pattern = Pattern()
        probes = Probes(rows, x, base, self.box, pattern, memory, scalar=False)
        return pattern.matrix(probes.differentiate(self.samples.central), x.size)


def jacobian_by_differences(
    rows: Callable[[Matrix], list[Vector]], x: Vector, base: Vector, box: Box
) -> Matrix:
    """Forward differences of a function that gives ``base`` at ``x``, and is differenced once."""
    pattern, memory = Pattern(), StepMemory(x, base, DOUBLE, np.ones(x.size))
    probes = Probes(rows, x, base, box, pattern, memory, scalar=False)
    return pattern.matrix(probes.differentiate(False), x.size)


def row_sizes(jacobian: Any) -> Vector:
    """The largest magnitude in each row of a dense or sparse matrix."""
    sizes = abs(jacobian).max(axis=1)
    return (sizes.toarray() if is_sparse(sizes) else sizes).reshape(-1)
