"""One run on one problem: what a contender may call, and the record of its progress."""

import hashlib
import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from basin._typing import Matrix, Vector
from bench.cutest.sets import Problem, Set

#: The budget, in units of n + 1 evaluations.
BUDGET = 100
#: A point may solve a problem if it breaks no bound or constraint by more than the first. It may
#: set the least known value only within the second, since a violation can lower the objective.
FEASIBLE, STRICTLY_FEASIBLE = 1e-6, 1e-9


class BudgetSpent(BaseException):
    """Ends a contender's run."""


class Trial:
    """An evaluation is one point, whichever functions are called there, and however often.

    The noise is uniform, relative and a hash of the point. Progress is judged without it.

    Attributes:
        progress: The evaluation, the round and the value of each feasible improvement.
    """

    def __init__(self, problem: Problem, of: Set, batch_size: int = 1) -> None:
        self.problem, self.set, self.batch_size = problem, of, batch_size
        shape = self.shape = problem.shape
        self.x0, self.bounds = shape.x0.copy(), Bounds(shape.lower, shape.upper)
        self.budget = BUDGET * (shape.x0.size + 1)
        self.progress: list[tuple[int, int, float]] = []
        self.least, self.rounds = math.inf, 0
        self._known: dict[bytes, Vector] = {}

    def cost(self, x: Vector) -> float:
        return float(self._values(x)[0])

    def residual(self, x: Vector) -> Vector:
        return self._values(x).copy()

    def in_rounds(self, points: Matrix) -> Any:
        """The costs or the residuals of a batch, which takes a round for each ``batch_size``."""
        first, rows = self.rounds, []
        for row, x in enumerate(points):
            self.rounds = first + row // self.batch_size
            rows.append(self._values(x))
        self.rounds = first + math.ceil(len(points) / self.batch_size)
        return np.array(rows) if self.set.kind == "residuals" else np.array(rows)[:, 0]

    def constraints(self) -> list[Any]:
        """The linear constraints as matrices and the others as functions, equalities apart."""
        shape, found = self.shape, []
        is_equality = shape.least == shape.most
        for kind in (is_equality, ~is_equality):
            if (rows := kind & shape.is_linear).any():
                among = rows[shape.is_linear]
                limits = (side[rows] + shape.offsets[among] for side in (shape.least, shape.most))
                found.append(LinearConstraint(shape.matrix[among], *limits))
            if (rows := kind & ~shape.is_linear).any():
                function = lambda x, rows=rows: self._values(x)[1:][rows]  # noqa: E731
                found.append(NonlinearConstraint(function, shape.least[rows], shape.most[rows]))
        return found

    def truth(self, x: Vector, values: Vector) -> tuple[float, float]:
        """The objective without noise, and the violation."""
        shape = self.shape
        violation = max((shape.lower - x).max(), (x - shape.upper).max())
        if self.set.kind == "residuals":
            return float(values @ values), violation
        if self.set.kind == "constrained":
            broken = np.fmax(shape.least - values[1:], values[1:] - shape.most)
            violation = np.maximum(broken.max(), violation)
        return float(values[0]), violation

    def _values(self, x: Vector) -> Vector:
        x = np.asarray(x, float)
        if (known := self._known.get(key := x.tobytes())) is not None:
            return known
        if len(self._known) >= self.budget * self.batch_size:
            raise BudgetSpent
        values = np.asarray(self.problem.values(x), float)
        self.rounds += 1
        cost, violation = self.truth(x, values)
        is_better = not self.progress or cost < self.progress[-1][2]
        if violation <= FEASIBLE and math.isfinite(cost) and is_better:
            self.progress.append((len(self._known) + 1, self.rounds, cost))
        if violation <= STRICTLY_FEASIBLE and -math.inf < cost < self.least:
            self.least = cost
        if self.set.noise:
            draws = np.frombuffer(hashlib.shake_128(key).digest(4 * values.size), "<i4") / 2**31
            values = values * (1 + self.set.noise * draws)
        self._known[key] = values
        return values

    def record(self) -> dict[str, Any]:
        """The run as JSON data."""
        first = self.truth(self.shape.x0, self.problem.values(self.shape.x0))[0]
        counts = {"n": self.x0.size, "evaluations": len(self._known)}
        return counts | {"first": first, "least": self.least, "progress": self.progress}
