"""Where a sampler's search stands."""

import math
from typing import Any

from numpy.typing import ArrayLike

from basin import _checks
from basin._typing import Vector
from basin.framework.state import State
from basin.sampling.candidates import Candidates
from basin.sampling.sampler import Start


class SamplerState(State):
    """The state of any sampler, which starts at ``param`` with steps of ``sigma`` times ``stds``.

    Attributes:
        sampler: The outermost one, once the run has begun. None if every variable is fixed.
        start: How its first run began.
        injected: Points that the sampler is still to be given, each with its cost or None.
        in_flight: The candidate of each ticket that is being evaluated.
    """

    def __init__(self, param: ArrayLike, sigma: float = 0.5, stds: ArrayLike | None = None) -> None:
        super().__init__(param)
        self.first_sigma = _checks.positive("sigma", sigma)
        self.first_scale = _checks.step_sizes("stds", 1 if stds is None else stds, self.param.size)
        self.sampler: Any = None
        self.start: Start | None = None
        self.injected: list[tuple[Vector, float | None]] = []
        self.in_flight: dict[int, Candidates] = {}

    def inject(self, x: ArrayLike, cost: float | None = None) -> None:
        """Let ``x`` join the next generation. With its ``cost`` given, it is not evaluated."""
        point = _checks.point("the injected point", x)
        if point.size != self.param.size:
            raise ValueError(
                f"the injected point has {point.size} variables, but the mean has {self.param.size}"
            )
        known = cost is None or (isinstance(cost, float) and math.isnan(cost))
        self.injected.append((point, cost if known else _checks.real_number("cost", cost)))

    def unless_known(self, mean: Candidates) -> Candidates | None:
        """The centre, to be evaluated. If its value is known, move there and return None."""
        assert self.start is not None
        if self.start.known is None or not self.start.known.recall(mean):
            return mean
        self.take_mean(mean)
        return None

    def take_mean(self, mean: Candidates) -> None:
        """Move to the leading run's centre, which has been evaluated."""
        self.move_to(mean.points[0].copy(), mean.costs.item(0))
        core = self.sampler.core
        if self.start is not None and self.start.known is not None:
            self.start.known.keep(mean)
        if core.incumbent is not None and not core.history.generations:
            core.incumbent.consider(core, mean)
        self.sampler.leader.estimate = (self.param, self.cost) if self.cost < math.inf else None

    def follow_centre(self) -> None:
        """Move to the leading run's centre, unless that has stayed where it was."""
        x, cost = self.sampler.centre()
        if x is not self.param:
            self.move_to(x, cost)
