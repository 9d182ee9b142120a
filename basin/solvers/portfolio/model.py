"""The surrogate of a portfolio's CMA-ES, which rests while it saves no evaluations."""

from typing import Any

import numpy as np

from basin._core.linalg.ranking import ranking
from basin._typing import Vector
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates
from basin.sampling.policy import PolicySampler
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.cma.surrogate import Surrogate
from basin.solvers.cma.surrogate_model import model_sizes

#: A model pays if it saves this share of a generation.
_PAYS = 0.3
#: The weight of the last generation in the average of what it saves.
_RATE = 0.1
#: A model that never pays takes about this many times n² operations an evaluation.
_OPERATIONS = 300


class ModelledSampler(PolicySampler):
    """CMA-ES with a :class:`RestingSurrogate`."""

    inner: CmaSampler
    policy: "RestingSurrogate"

    def skip_generation(self, solver: Any) -> None:
        """Adapt to a generation that only the model has ranked (Loshchilov et al. 2012)."""
        cma, surrogate = self.inner, self.policy
        generation = cma.ask(solver)
        surrogate.injected = False
        surrogate.begin(cma, generation.internal)
        generation.costs, generation.is_estimated = surrogate.conclude(cma), True
        cma.tell(solver, generation)


class RestingSurrogate(Surrogate):
    """After a generation in which it did not pay, it sits out twice as many as the last time.

    A fit takes time cubic in its coefficients, so a small model hardly rests. The longest rest
    keeps the time of a model that never pays at O(n²) an evaluation.

    Attributes:
        rest: The generations that are still to be evaluated whole, and ``last_rest`` all of them.
        saving: The share of the recent generations that did not have to be evaluated.
        is_trusted: Whether it paid in the last one, or would have in a larger one.
        streak: The generations in a row that took it one batch.
        doubted: Those in a row in which it was not trusted.
    """

    def __init__(self, domain: Domain, batch: int) -> None:
        super().__init__(domain, batch)
        self.least_batch = batch
        self.rest = self.last_rest = 0
        self.saving, self.is_trusted, self.streak = 0.0, False, 0
        self.doubted = 0

    def remember(self, known: Candidates, sampler: CmaSampler) -> None:
        """Begin with the best of some points that have been evaluated."""
        rows = ranking(known.costs)[: self.capacity][::-1]
        rows = rows[np.isfinite(known.costs[rows])]
        if rows.size:
            self.points = np.array(
                [sampler.domain.inward(x, sampler.mean) for x in known.points[rows]]
            )
            self.values = known.costs[rows]

    def fit(self) -> Vector | None:
        return None if self.rest else super().fit()

    def conclude(self, sampler: CmaSampler) -> Vector:
        n, count = sampler.domain.n, len(self.costs)
        if self.waiting.all():
            return super().conclude(sampler)
        saved = float(self.waiting.mean())
        self.is_trusted = saved >= _PAYS or (self.batch >= count and self.ranks_well(count))
        self.streak = (
            self.streak + 1
            if self.is_trusted and count - np.count_nonzero(self.waiting) <= self.batch
            else 0
        )
        self.doubted = 0 if self.is_trusted else self.doubted + 1
        self.saving += _RATE * (saved - self.saving)
        if self.rest:
            self.rest -= 1
        elif self.is_trusted:
            self.last_rest = 0
        elif self.model is not None:
            size = max(size for size in model_sizes(n) if size <= len(self.values) or size == n + 1)
            longest = int(size**3 / (_OPERATIONS * n * n * count))
            self.rest = self.last_rest = min(2 * self.last_rest + 1, longest)
        return super().conclude(sampler)
