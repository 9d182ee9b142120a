"""The user's ``feasible``, ``repair`` and ``penalty``, which act before a point is evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.evaluation.batch import name_point
from basin.evaluation.values import ReturnValueError, as_vector, describe, real_array
from basin.framework.space.domain import Domain
from basin.framework.space.space import Space
from basin.sampling.candidates import Candidates


@dataclass(frozen=True)
class CandidateRules:
    """For each point in turn: draw again while it is not feasible, repair it, and price it."""

    feasible: Callable[[Vector], Any] | None
    repair: Callable[[Vector], Any] | None
    penalty: Callable[[Vector], Any] | None
    max_resamples: int

    def apply(
        self, internal: Matrix, domain: Domain, sample: Callable[[int], Matrix] | None = None
    ) -> Candidates:
        """The candidates that become of the rows of ``internal``. ``sample`` draws again."""
        internal, space = internal.copy(), domain.space
        points = domain.outward(internal).copy()
        accepted = np.zeros(len(points), bool)
        for row in range(len(points)):
            for _ in range(self.max_resamples if sample else 0):
                accepted[row] = self._accepts(points[row], space)
                if accepted[row] or sample is None:
                    break
                internal[row] = domain.clip(sample(1))[0]
                points[row] = domain.point(internal[row])
            if self.repair is not None:
                repaired = self._repaired(points[row], space)
                if not np.array_equal(repaired, points[row]):
                    internal[row] = domain.inward(repaired, near=internal[row])
                    points[row], accepted[row] = domain.nearest(repaired), False
        return self.price(Candidates(internal, points), domain, accepted)

    def price(self, candidates: Candidates, domain: Domain, accepted: Any = None) -> Candidates:
        """Fill in the penalties. ``accepted`` marks the points that are known to be feasible."""
        points, space = candidates.points, domain.space
        if self.feasible is not None:
            known = np.zeros(len(points), bool) if accepted is None else accepted
            verdicts = [ok or self._accepts(x, space) for ok, x in zip(known, points, strict=True)]
            candidates.refused = ~np.array(verdicts, bool)
            candidates.penalties = np.where(candidates.refused, np.inf, 0.0)
        if self.penalty is not None:
            candidates.penalties = np.array(
                [_number("penalty", self.penalty, x, space) for x in points]
            )
        return candidates

    def _accepts(self, x: Vector, space: Space) -> bool:
        return self.feasible is None or bool(_number("feasible", self.feasible, x, space))

    def _repaired(self, x: Vector, space: Space) -> Vector:
        assert self.repair is not None
        repaired = as_vector(
            space.in_order(_call(self.repair, x, space), "repair"), "repair", x.size
        )
        if not np.isfinite(repaired).all():
            raise ReturnValueError(
                f"repair must return a finite point, not {repaired}, for {space.to_user(x)}"
            )
        unchanged = repaired == space.to_user(x)  # so that no rounding looks like a repair
        return np.where(unchanged, x, np.maximum(space.to_search(repaired), -1e300))


def rules_of(feasible: Any, repair: Any, penalty: Any, max_resamples: Any) -> CandidateRules | None:
    """The rules of these options, or None if there are none."""
    resamples = _checks.whole_number("max_resamples", max_resamples)
    if feasible is None and repair is None and penalty is None:
        return None
    for name, given in {"feasible": feasible, "repair": repair, "penalty": penalty}.items():
        if given is not None:
            _checks.function(name, given)
    return CandidateRules(feasible, repair, penalty, resamples)


def _number(name: str, function: Callable[[Vector], Any], x: Vector, space: Space) -> float:
    returned = _call(function, x, space)
    array = real_array(returned)
    if array is None or array.size != 1:
        wanted = "True or False" if name == "feasible" else "one real number"
        raise ReturnValueError(f"{name} must return {wanted}, but it returned {describe(returned)}")
    return array.item()


def _call(function: Callable[[Vector], Any], x: Vector, space: Space) -> Any:
    try:
        return function(space.argument(space.to_user(x).copy()))
    except Exception as error:
        name_point(error, space.to_user(x), space.names)
        raise
