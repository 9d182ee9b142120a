"""Random search: the baseline that any other method has to beat."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basin import _checks
from basin._core.runtime.calls import lowest_below
from basin._typing import Matrix, Vector
from basin.framework.criteria import Criterion, MaxIter
from basin.framework.problem.problem import Problem
from basin.framework.termination import Stop
from basin.sampling.candidates import Candidates, plus
from basin.sampling.drivers import evaluate
from basin.sampling.generation import GenerationSampler
from basin.sampling.run import Run
from basin.sampling.sampler import Sampler, Start, whole_rounds
from basin.sampling.solver import SamplingSolver
from basin.sampling.state import SamplerState


class RandomSearchState(SamplerState):
    """Where :class:`RandomSearch` stands.

    Args:
        param: The first point.
        steps: The standard deviation of the draws around the best point: a number, or one per
            variable. By default 1.
        uniform: Whether a variable with two finite bounds is drawn uniformly between them instead.
    """

    def __init__(self, param: ArrayLike, steps: ArrayLike = 1.0, uniform: bool = True) -> None:
        super().__init__(param, 1.0)
        self.steps = self.first_scale = _checks.step_sizes("steps", steps, self.param.size)
        self.uniform = _checks.flag("uniform", uniform)


class RandomSampler(GenerationSampler):
    """Asks for its start alone, and then for batches around the best point or across the box.

    Attributes:
        best: The best candidate so far, which is ``mean``.
    """

    def __init__(self, start: Start) -> None:
        super().__init__(start)
        self.mean, self.uniform, self.incumbent = start.mean, True, None
        self.best: Candidates | None = None
        self.best_point = start.domain.point(start.mean)

    @np.errstate(over="ignore")
    def sample(self, count: int | None) -> Matrix:
        domain = self.domain
        if count is None and self.last is None:
            return self.mean[np.newaxis].copy()
        count = count or self.popsize
        points = self.mean + domain.scale * self.random.normal((count, domain.n))
        np.nan_to_num(points, copy=False)  # an overflow stays finite
        if self.uniform and domain.limits is not None:
            closed = np.isfinite(domain.lower) & np.isfinite(domain.upper)
            shares = self.random.uniform(count * int(closed.sum())).reshape(count, -1)
            lower, upper = domain.limits[:2, closed]
            points[:, closed] = (1 - shares) * lower + shares * upper
        return points

    def update(self, generation: Candidates, values: Vector) -> float:
        to_beat = math.inf
        if self.best is not None:  # with constraints, its rank changes with the multipliers
            offsets = self.offsets(self.best)
            to_beat = (
                self.best.costs if offsets is None else plus(self.best.costs, offsets)
            ).item()
        if (row := lowest_below(values, to_beat)) >= 0:
            self.best = generation.take([row])
            self.mean, self.best_point = self.best.internal[0].copy(), self.best.points[0].copy()
        return 1.0

    def tell(self, solver: Any, told: Candidates) -> bool:
        is_start = self.last is None
        return super().tell(solver, told) and not is_start

    def stop(self, solver: Any) -> Stop | None:
        return None

    def centre(self) -> tuple[Vector, float]:
        return self.best_point, math.nan if self.best is None else self.best.costs.item()


class RandomSearch(SamplingSolver[RandomSearchState]):
    """Evaluates batches of random points and keeps the best. Only a budget or target ends it.

    Args:
        popsize: The points in each batch.
        seed: Fixes the run. Left out, one is drawn.
        integrality, asynchronous, feasible, repair, penalty, max_resamples: As for :class:`CmaEs`.
    """

    state_type = RandomSearchState
    least_popsize = 1

    def __init__(
        self,
        popsize: int = 32,
        seed: int | None = None,
        *,
        integrality: ArrayLike | None = None,
        asynchronous: bool = False,
        feasible: Any = None,
        repair: Any = None,
        penalty: Any = None,
        max_resamples: int = 3,
    ) -> None:
        super().__init__(
            seed,
            integrality=integrality,
            popsize=_checks.whole_number("popsize", popsize, minimum=1),
            asynchronous=asynchronous,
            feasible=feasible,
            repair=repair,
            penalty=penalty,
            max_resamples=max_resamples,
        )
        self.boundary = "clip"

    def new_sampler(self, start: Start) -> Sampler:
        return RandomSampler(start)

    def _first_popsize(self, problem: Problem, n: int) -> int:
        return whole_rounds(super()._first_popsize(problem, n), problem.batch_size)

    def default_criteria(self) -> list[Criterion]:
        return [MaxIter(300), *super().default_criteria()]

    def begin(self, problem: Problem, state: RandomSearchState) -> None:
        super().begin(problem, state)
        if isinstance(state.sampler, Run):
            state.sampler.core.uniform = state.uniform

    def init(self, problem: Problem, state: RandomSearchState) -> Stop | None:
        if stop := super().init(problem, state):
            return stop
        state.sampler.tell(self, evaluate(problem, state.sampler.ask(self)))
        state.param, state.cost = state.sampler.centre()
        return None
