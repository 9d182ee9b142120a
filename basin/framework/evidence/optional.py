"""Keeps a probe that only examines an end point from ending a run that has its answer.

Far from where the search went, ``math.exp`` may overflow and ``math.log`` leave its domain. The
caller did not ask for those points, so such an error rejects the probe, and NumPy does not warn.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from basin._typing import Vector
from basin.framework.problem.problem import Problem

#: A probe is far if it changes some variable by more than this share of its magnitude.
_NEAR = 1e-3


def is_far(point: Vector, end: Vector) -> bool:
    """Whether a point is far from the ``end`` of a search. Both are in the user's units."""
    return bool((np.abs(point - end) > _NEAR * np.abs(end)).any())


def examining(problem: Problem, x: Vector) -> AbstractContextManager[None]:
    """A block in which the points that are far from the end point ``x`` are optional."""
    end = problem.log.space.to_user(x)
    return optional_points(problem, lambda point: is_far(point, end))


@contextmanager
def optional_points(problem: Problem, is_optional: Callable[[Vector], bool]) -> Iterator[None]:
    """A block in which an ``ArithmeticError`` or a ``ValueError`` rejects one of these points."""
    evaluator = problem.evaluator
    before, evaluator.is_optional = evaluator.is_optional, is_optional
    unwarned = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
    try:
        with np.errstate(**unwarned):  # type: ignore[arg-type]
            yield
    finally:
        evaluator.is_optional = before
