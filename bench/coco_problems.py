"""The problems of the COCO benchmark, and the record of one run on one of them."""

import itertools
import math
import zlib
from collections.abc import Callable
from time import process_time
from typing import NamedTuple

import cocoex
import numpy as np

from basin._typing import Vector

#: Distances from the optimal value, 1e2 down to 1e-8.
TARGETS = np.logspace(2, -8, 51)


class Case(NamedTuple):
    """A BBOB function by its number, or one of ``basin.testfunctions`` by its name."""

    function: int | str
    n: int
    instance: int

    @property
    def seed(self) -> int:
        """The same for every contender, so that all have the same first point."""
        return zlib.crc32(repr(tuple(self)).encode()) % 2**31

    def objective(self) -> tuple[Callable[[Vector], float], float]:
        """The function, and its least value."""
        if isinstance(self.function, str):
            return _shifted_and_rotated(self.function, self.n, self.seed)
        problem = cocoex.BareProblem("bbob", self.function, self.n, self.instance)
        return problem, problem.best_value()


def bbob(dimensions: list[int], instances: list[int]) -> list[Case]:
    """All 24 functions."""
    return [Case(*case) for case in itertools.product(range(1, 25), dimensions, instances)]


def rotated(dimensions: list[int]) -> list[Case]:
    """Every test function that is defined in these dimensions."""
    from basin import testfunctions

    return [
        Case(name, n, 1)
        for name, function in testfunctions.ALL.items()
        for n in dimensions
        if function.accepts(n)
    ]


SUITES: dict[str, Callable[[], list[Case]]] = {
    "bbob": lambda: bbob([5, 10], [1, 2, 3]),
    "other-instances": lambda: bbob([5, 10], [71, 72]),
    "n3": lambda: bbob([3], [73, 74, 75]),
    "n20": lambda: bbob([20], [76]),
    "testfunctions": lambda: rotated([4, 8]),
    "quick": lambda: bbob([5, 10], [1])[::3],
}


def _shifted_and_rotated(name: str, n: int, seed: int) -> tuple[Callable[[Vector], float], float]:
    """A test function with its box scaled to a width of 10, and its optimum in [-4, 4]ⁿ."""
    from basin import testfunctions

    function = testfunctions.ALL[name]
    random = np.random.default_rng([seed, 1])
    shift = random.uniform(-4, 4, n)
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    lower, upper = np.transpose(function.bounds(n))
    optimum, least = function.minimizer(n), function.minimum(n)

    offset = random.uniform(-100, 100)  # so that no contender can count on a least value of 0

    def moved(x: Vector) -> float:
        y = optimum + (upper - lower) / 10 * (rotation @ (x - shift))
        if function is not testfunctions.schwefel_2_26:
            return function(y) + offset
        inside = np.clip(y, lower, upper)  # it falls without end outside its box
        return function(inside) + offset + float(np.sum((y - inside) ** 2))

    return moved, least + offset


class RunOver(BaseException):
    """Ends a contender's run from inside the objective, whatever the contender catches."""


class Trial:
    """An objective that notes when each target is reached, and ends the run when it is over.

    Attributes:
        hits: The evaluation that reached each target, for those that were reached.
        seconds: The processor time spent in here, which is not the contender's own.
    """

    def __init__(self, case: Case, budget: int) -> None:
        self.budget = budget
        self.evaluations = 0
        self.hits: list[int] = []
        self.seconds = 0.0
        self._function, self._least = case.objective()
        self._waiting = [-math.inf, *TARGETS[::-1].tolist()]
        self._random = np.random.default_rng(case.seed)
        self._n = case.n

    def start(self) -> Vector:
        """A new starting point."""
        return self._random.uniform(-4, 4, self._n)

    def __call__(self, x: Vector) -> float:
        began = process_time()
        value = float(self._function(np.asarray(x)))
        self.evaluations += 1
        while value - self._least <= self._waiting[-1]:
            self._waiting.pop()
            self.hits.append(self.evaluations)
        self.seconds += process_time() - began
        if self.evaluations == self.budget or len(self.hits) == len(TARGETS):
            raise RunOver
        return value
