"""What ``minimize`` knows about a method."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from basin._typing import Vector
from basin.api.run import RunOptions, Setup
from basin.framework.problem.constraints import Constraints
from basin.framework.space.box import Box


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of one call of ``minimize``, with ``problem`` made from its functions."""

    problem: Any
    x0: Vector
    box: Box | None
    constraints: Constraints | None
    jac: Any
    hess: Any
    sigma: Any
    integrality: Any
    seed: int | None
    run: RunOptions


@dataclass(frozen=True)
class Method:
    """One value of ``method``.

    Attributes:
        build: Makes the setup from the request and, as keywords, the method's options.
        honours: Which of ``jac``, ``hess``, ``sigma``, ``bounds``, ``constraints`` and
            ``integrality`` it takes. The others are refused.
        options: The names of its options.
    """

    build: Callable[..., Setup]
    honours: Collection[str]
    options: Collection[str]
