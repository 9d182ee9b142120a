"""Problems of bbob-mixint and bbob-noisy, with runs scored by COCO's own log.

These suites tell neither their least values nor their values without noise, except in that log.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cocoex
import numpy as np

from basin._typing import Vector
from bench.coco_problems import TARGETS, Case, RunOver

MIXINT, NOISY = "bbob-mixint", "bbob-noisy"
FUNCTIONS = {MIXINT: range(1, 25), NOISY: range(101, 131)}

#: Evaluations, each with the least distance so far of a value without noise from the optimal one.
Log = list[tuple[int, float]]


@contextlib.contextmanager
def logged(suite: str, case: Case) -> Iterator[tuple[Any, Log]]:
    """COCO's problem, and a log that is filled at the end. A new suite starts the noise anew."""
    cocoex.log_level("error")
    log: Log = []
    with tempfile.TemporaryDirectory() as folder:
        problems = cocoex.Suite(suite, f"instances:{case.instance}", f"dimensions:{case.n}")
        observer = cocoex.Observer("bbob", f"outer_folder: {folder} result_folder: run")
        problem = problems.get_problem_by_function_dimension_instance(*case, observer)
        try:
            yield problem, log
        finally:
            problem.free()
        (path,) = Path(folder).glob("run/*/*.dat")
        rows = (line.split() for line in path.read_text().splitlines() if line[0] != "%")
        log.extend((int(row[0]), float(row[2])) for row in rows)


def hits(log: Log) -> list[int]:
    """The evaluation that reached each target, for those that were reached."""
    reached = [target for target in TARGETS if log[-1][1] <= target]
    return [next(count for count, distance in log if distance <= target) for target in reached]


def targets_reached(suite: str, case: Case, x: Vector) -> int:
    """How many targets the value at ``x`` reaches, without its noise."""
    with logged(suite, case) as (problem, log):
        problem(np.asarray(x, float))
    return len(hits(log))


class LoggedTrial:
    """An objective with a budget, a box, and a number of integers, which come first.

    A contender has to keep to the budget itself, so that it returns a point. Only a run without
    noise is ended from here, when it has reached the last target.
    """

    def __init__(self, suite: str, problem: Any, case: Case, budget: int) -> None:
        self.n = case.n
        self.lower, self.upper = np.array(problem.lower_bounds), np.array(problem.upper_bounds)
        self.integers = int(problem.number_of_integer_variables)
        self._problem, self._budget, self._is_noisy = problem, budget, suite == NOISY
        self._random = np.random.default_rng(case.seed)

    @property
    def left(self) -> int:
        """The evaluations that remain."""
        return self._budget - self._problem.evaluations

    def start(self) -> Vector:
        """A new starting point: any whole numbers in their bounds, and reals in [-4, 4]."""
        x = self._random.uniform(-4, 4, self.n)
        count = self.integers
        x[:count] = self._random.integers(self.lower[:count], self.upper[:count], endpoint=True)
        return x

    def __call__(self, x: Vector) -> float:
        value = float(self._problem(np.asarray(x)))
        if not self._is_noisy and self._problem.final_target_hit:
            raise RunOver
        return value
