"""The cost and the constraints as one function, whose parts are evaluated at the same points."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from basin._typing import Indices, Matrix, Vector
from basin.evaluation.values import ReturnValueError, is_sparse
from basin.framework.differences.joint import JointDifferences
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.optional import examining
from basin.framework.problem.constraints import FEASIBILITY_TOLERANCE
from basin.framework.problem.look_ahead import LookAhead
from basin.framework.problem.problem import Problem
from basin.framework.record import Record
from basin.framework.space.box import Box
from basin.solvers.sqp.point import Point


class Program(Protocol):
    """What a descent needs of the problem that it solves.

    Attributes:
        probes: How many evaluations the derivatives at a point take.
        noise: The measured noise of each value, or None if there is none.
    """

    box: Box
    batch_size: int

    @property
    def probes(self) -> int: ...
    @property
    def noise(self) -> Vector | None: ...
    def evaluate(
        self, rows: Matrix, count: int | None = None, ahead: bool = False
    ) -> list[Point]: ...
    def slopes_at(self, point: Point) -> Matrix: ...


class FunctionMemory(Record):
    """What a run has learnt about its functions.

    Attributes:
        shape: The numbers of inequalities and of equalities.
        differenced: Which values have no given derivative.
        noise: The noise of each value, with 0 for mere rounding, if any has some.
        cost_noise: What the last measurement of the cost's noise showed.
        best: The point that the result will give, unless it came from elsewhere.
    """

    def __init__(self, start: Vector, scheme: str) -> None:
        self.scheme = scheme
        self.differences = JointDifferences(start, scheme in ("central", "complex"))
        self.shape: tuple[int, int] | None = None
        self.differenced: Indices = np.zeros(0, np.intp)
        self.noise: Vector | None = None
        self.cost_noise: Noise | None = None
        self.best: Point | None = None

    @property
    def equalities(self) -> int:
        """How many there are."""
        return self.shape[1] if self.shape else 0


class Functions:
    """The user's problem as a :class:`Program`."""

    def __init__(self, problem: Problem, memory: FunctionMemory, n: int) -> None:
        self.problem, self.memory, self.batch_size = problem, memory, problem.batch_size
        self.box = problem.box or _open_box(n)
        self._has_gradient = problem.defines("gradient") or memory.scheme == "complex"
        self._is_fused = (
            problem.defines("cost_and_gradient")
            and not {"cost", "cost_batch"} & problem.tasks.keys()
        )
        self._error_handling: Any = np.geterr()
        self._free = n if problem.box is None else n - int(np.count_nonzero(problem.box.fixed))

    @property
    def noise(self) -> Vector | None:
        return self.memory.noise

    @property
    def is_differenced(self) -> bool:
        """Whether some derivative has to be found from probes."""
        constraints = self.problem.constraints
        return not (self._has_gradient and (constraints is None or constraints.has_jacobians))

    @property
    def probes(self) -> int:
        return self._free * self.is_differenced * (1 + self.memory.differences.central)

    def evaluate(self, rows: Matrix, count: int | None = None, ahead: bool = False) -> list[Point]:
        """Evaluate points, of which all or the first ``count`` are candidates for the best.

        If ``ahead``, the first one's difference probes fill the rest of the round.
        """
        total, log, penalties = len(rows), self.problem.log, None
        count = count or total
        if ahead and self.probes and (spare := -total % self.batch_size):
            probes = self.memory.differences.first_probes(rows[0], self.problem.box)
            rows = np.concatenate([rows, probes[:spare]])
        if count < len(rows):
            penalties = np.where(np.arange(len(rows)) < count, 0.0, math.inf)
        found_at = log.best.nfev
        values, gradients = self._evaluate(rows, False, penalties)
        equalities = self.memory.equalities
        points = [Point(rows[i], values[i], equalities, gradients[i]) for i in range(total)]
        points[0].probed = {rows[i].tobytes(): values[i] for i in range(total, len(rows))}
        if log.best.nfev != found_at:
            is_best = (rows[:count] == log.best.x).all(axis=1)
            self.memory.best = points[is_best.argmax()]
        return points

    def probe(self, rows: Matrix) -> Matrix:
        """The values at points that are no candidates for the best."""
        return self._evaluate(rows, True, None)[0]

    def probe_slopes(self, rows: Matrix) -> list[Matrix]:
        """The derivatives at such points, if all are given."""
        if self._is_fused:
            gradients = self._evaluate(rows, True, None)[1]
        else:
            with self._as_the_caller():
                gradients = self.problem.gradient_batch(rows)
        return list(map(self.given_slopes, rows, gradients))

    def best_point(self) -> Point:
        """The point that the result would give."""
        x, known = self.problem.log.best.x, self.memory.best
        assert x is not None
        if known is None or not np.array_equal(known.x, x):
            known = self.memory.best = self.evaluate(x[np.newaxis].copy())[0]
        return known

    def is_feasible(self, point: Point) -> bool:
        """Whether the result would call this point feasible."""
        return point.violation <= FEASIBILITY_TOLERANCE or bool(
            (point.violations <= self.tolerances(point)).all()
        )

    def is_within_noise(self, point: Point) -> bool:
        """Whether it is feasible, or noise alone may make it seem not to be."""
        if self.noise is None:
            return self.is_feasible(point)
        return bool((point.violations <= self.tolerances(point) + 8 * self.noise[1:]).all())

    def tolerances(self, point: Point) -> Vector:
        """How far a point may break each constraint."""
        learnt = self.problem.log.best.tolerance
        if learnt is None or learnt.terms.size != point.violations.size:
            return np.full(point.violations.size, FEASIBILITY_TOLERANCE)
        return learnt.at(point.x[np.newaxis])[0]

    def slopes_at(self, point: Point) -> Matrix:
        """The derivatives of all values: as given, and differenced where they are not."""
        if point.slopes is None:
            slopes = self.given_slopes(point.x, self.gradient_at(point))
            if (rows := self.memory.differenced).size:
                self.problem.log.differences.derivatives += not self._has_gradient
                slopes[rows] = self.memory.differences.jacobian(
                    lambda probes: self._probe_around(point, probes)[:, rows],
                    point.x,
                    point.values[rows],
                    self.problem.box,
                )
            point.slopes, point.probed = slopes, {}
        return point.slopes

    def given_slopes(self, x: Vector, gradient: Vector | None) -> Matrix:
        """The derivatives at ``x`` that need no probes, with NaN if they fail there."""
        assert self.memory.shape is not None
        inequalities, equalities = self.memory.shape
        slopes = np.zeros((1 + inequalities + equalities, x.size))
        lacking = np.ones(len(slopes), bool)
        if gradient is not None:
            slopes[0], lacking[0] = gradient, False
        if (constraints := self.problem.constraints) is not None:
            with self._as_the_caller():
                known = self.problem.constraint_jacobians(x)
            if known is None:
                self.memory.differenced = self.memory.differenced[:0]
                return slopes * math.nan
            for block, first, most in zip(
                known, (1, 1 + inequalities), self.memory.shape, strict=True
            ):
                count = block.shape[0]
                if count > most or (count < most and constraints.has_jacobians):
                    raise ReturnValueError(
                        "a constraint's Jacobian must have one row for each of its values"
                    )
                slopes[first : first + count] = block.toarray() if is_sparse(block) else block
                lacking[first : first + count] = False
        self.memory.differenced = np.flatnonzero(lacking)
        if self._free < x.size:
            slopes[:, self.box.fixed] = 0.0
        return slopes

    def gradient_at(self, point: Point) -> Vector | None:
        """The cost's gradient, if it needs no real probes."""
        if self._has_gradient and point.gradient is None:
            with self._as_the_caller():
                point.gradient = self.problem.gradient(point.x, point.cost)
        return point.gradient

    def _probe_around(self, point: Point, probes: Matrix) -> Matrix:
        if not point.probed:
            return self.probe(probes)
        keys = [row.tobytes() for row in probes]
        if missing := [i for i, key in enumerate(keys) if key not in point.probed]:
            found = self.probe(probes[missing])
            point.probed.update(zip((keys[i] for i in missing), found, strict=True))
        return np.array([point.probed[key] for key in keys])

    @contextmanager
    def examining(self, x: Vector) -> Iterator[None]:
        """A block of probes around ``x`` that the caller did not ask for, and that may fail."""
        usual = self._error_handling
        with self._as_the_caller(), examining(self.problem, x):
            self._error_handling = np.geterr()
            try:
                with np.errstate(all="ignore"):
                    yield
            finally:
                self._error_handling = usual

    def _as_the_caller(self) -> np.errstate:
        """The solver's own arithmetic is quiet, but the user's functions may warn or raise."""
        return np.errstate(**self._error_handling)

    def _evaluate(
        self, rows: Matrix, probe: bool, penalties: Vector | None
    ) -> tuple[Matrix, Sequence[Vector | None]]:
        """The values, and the gradients that came with them."""
        with self._as_the_caller():
            if not self._is_fused:
                return self._values(rows, probe, penalties), [None] * len(rows)
            with LookAhead(self.problem):
                return self._values(rows, probe, penalties), list(map(self.problem.gradient, rows))

    def _values(self, rows: Matrix, probe: bool, penalties: Vector | None) -> Matrix:
        problem, memory = self.problem, self.memory
        if problem.constraints is None:
            memory.shape = 0, 0
            return problem.cost_batch(rows, probe=probe, penalties=penalties)[:, np.newaxis]
        costs, (g, h) = problem.constrained_batch(rows, probe=probe, penalties=penalties)
        values = np.concatenate([costs[:, np.newaxis], g, h], axis=1)
        if memory.shape == (shape := (g.shape[1], h.shape[1])):
            return values
        if np.isnan(values).all():  # then the shape is not the constraints'
            return np.full((len(rows), 1 + sum(memory.shape or ())), math.nan)
        if memory.shape is not None:
            raise ReturnValueError("the number of constraint values changed between points")
        memory.shape = shape
        return values


@functools.lru_cache(maxsize=4)
def _open_box(n: int) -> Box:
    return Box(-math.inf, math.inf, n)
