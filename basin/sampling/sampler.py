"""The interface of a search that is asked for points and told their values."""

from typing import Any

import numpy as np

from basin._core.cma.cost_history import CostHistory
from basin._typing import Vector
from basin.framework.random import RandomStream
from basin.framework.record import Record
from basin.framework.solver import StoredPoints
from basin.framework.space.domain import Domain
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates


def whole_rounds(count: int, batch_size: int) -> int:
    """``count``, raised to a multiple of ``batch_size``."""
    return -(-count // batch_size) * batch_size


class Start(Record):
    """How one run begins.

    Attributes:
        domain: The map from the sampler's coordinates, in which there are no bounds or integers.
        mean: The centre of the first samples, in those coordinates.
        sigma: Their spread, as a multiple of ``domain.scale``.
        first_sigma: That of the search's first run.
        random: The run's own random numbers.
        constrained: Whether values will come with constraint values.
        evaluates_start: Whether the user's start is one of the first generation's points.
        scale: What takes the place of ``domain.scale`` in CMA-ES, if anything.
        batch_size: How many points of a round are this run's.
        lattice: The ``Lattice`` of the integers, if there are any and no noise is expected.
        known: If there are only integers, the ``KnownPoints`` that all runs share.
    """

    evaluates_start = False
    batch_size = 1
    scale: Any = None
    lattice: Any = None
    known: Any = None

    def __init__(
        self,
        domain: Domain,
        mean: Vector,
        sigma: float,
        popsize: int,
        random: RandomStream,
        constrained: bool = False,
        first_sigma: float | None = None,
    ) -> None:
        self.domain, self.mean, self.sigma = domain, mean, sigma
        self.first_sigma = first_sigma or sigma
        self.popsize, self.random, self.constrained = popsize, random, constrained

    def first_point(self) -> Candidates | None:
        """The user's start, if this run is to evaluate it."""
        if not self.evaluates_start:
            return None
        return Candidates(self.mean[np.newaxis], self.domain.nearest(self.domain.x0)[np.newaxis])


class Sampler(Record):
    """A search that never calls the objective itself.

    It is plain data, so its options and the user's functions come with each call, as ``solver``.

    A sampler of your own is told one whole batch at a time. The :class:`Run` around it takes any
    subset of the points in any order, and puts the batches together.

    Attributes:
        history: Its recent values, by which runs are compared and ended.
        takes_substitutes: Whether late points and points from elsewhere may stand in for rows of
            a batch that are still out.
        may_skip_points: Otherwise, whether rows that seem lost may count as rejected.
        incumbent: The run's ``Incumbent``, if it is to return to its best point.
    """

    history: CostHistory
    takes_substitutes = False
    may_skip_points = False
    incumbent: Any = None

    def ask(self, solver: Any, count: int | None = None) -> Candidates:
        """The next batch, or else up to ``count`` further points."""
        raise NotImplementedError

    def tell(self, solver: Any, told: Candidates) -> bool:
        """Take back evaluated points. Say whether that ended an iteration."""
        raise NotImplementedError

    def stop(self, solver: Any) -> Stop | None:
        """Why the search should end, or None. It changes nothing."""
        return None

    def inject(self, solver: Any, candidates: Candidates) -> None:
        """Take in points from elsewhere, with or without their values. It may ignore them."""

    def centre(self) -> tuple[Vector, float]:
        """Where the search stands, as the problem's point, and the cost there or NaN."""
        raise NotImplementedError

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        """Go on from a checkpoint's points, which this sampler has not asked for."""
        self.inject(solver, best)


def core_of(sampler: Sampler) -> Any:
    """The sampler inside any wrappers."""
    return getattr(sampler, "core", sampler)


class Wrapper(Sampler):
    """A sampler that adds something to an ``inner`` one, and leaves the rest to it.

    Attributes:
        core: The sampler inside all wrappers.
    """

    def __init__(self, inner: Sampler) -> None:
        self.inner, self.history = inner, inner.history
        self.core = core_of(inner)

    def stop(self, solver: Any) -> Stop | None:
        return self.inner.stop(solver)

    def inject(self, solver: Any, candidates: Candidates) -> None:
        self.inner.inject(solver, candidates)

    def centre(self) -> tuple[Vector, float]:
        return self.inner.centre()

    def catch_up(self, solver: Any, stored: StoredPoints, best: Candidates) -> None:
        self.inner.catch_up(solver, stored, best)
