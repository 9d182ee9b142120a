"""The user's ``feasible``, ``repair`` and ``penalty``, which act before a point is evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from basin._typing import Matrix, Vector
from basin.evaluation.batch import name_point
from basin.evaluation.values import ReturnValueError, as_vector, describe, real_array
from basin.framework.space.domain import Domain
from basin.sampling.candidates import Candidates


@dataclass(frozen=True)
class Screen:
    """For each point in turn: draw again while it is not feasible, repair it, and price it."""

    feasible: Callable[[Vector], Any] | None
    repair: Callable[[Vector], Any] | None
    penalty: Callable[[Vector], Any] | None
    max_resamples: int

    def vet(
        self, internal: Matrix, domain: Domain, redraw: Callable[[], Matrix] | None = None
    ) -> Candidates:
        """The candidates that become of the rows of ``internal``."""
        internal = internal.copy()
        points = domain.outward(internal).copy()
        accepted = np.zeros(len(points), bool)
        for row in range(len(points)):
            for _ in range(self.max_resamples if redraw else 0):
                accepted[row] = self._accepts(points[row])
                if accepted[row] or redraw is None:
                    break
                internal[row] = domain.confine(redraw())[0]
                points[row] = domain.point(internal[row])
            if self.repair is not None:
                repaired = self._repaired(points[row])
                if not np.array_equal(repaired, points[row]):
                    internal[row] = domain.inward(repaired, near=internal[row])
                    points[row], accepted[row] = domain.nearest(repaired), False
        return self.price(Candidates(internal, points), accepted)

    def price(self, candidates: Candidates, accepted: Any = None) -> Candidates:
        """Fill in the penalties. ``accepted`` marks the points that are known to be feasible."""
        points = candidates.points
        if self.feasible is not None:
            known = np.zeros(len(points), bool) if accepted is None else accepted
            verdicts = [ok or self._accepts(x) for ok, x in zip(known, points, strict=True)]
            candidates.refused = ~np.array(verdicts, bool)
            candidates.penalties = np.where(candidates.refused, np.inf, 0.0)
        if self.penalty is not None:
            candidates.penalties = np.array([_number("penalty", self.penalty, x) for x in points])
        return candidates

    def _accepts(self, x: Vector) -> bool:
        return self.feasible is None or bool(_number("feasible", self.feasible, x))

    def _repaired(self, x: Vector) -> Vector:
        assert self.repair is not None
        repaired = as_vector(_call(self.repair, x), "repair", x.size)
        if not np.isfinite(repaired).all():
            raise ReturnValueError(f"repair must return a finite point, not {repaired}, for {x}")
        return repaired


def _number(name: str, function: Callable[[Vector], Any], x: Vector) -> float:
    returned = _call(function, x)
    array = real_array(returned)
    if array is None or array.size != 1:
        wanted = "True or False" if name == "feasible" else "one real number"
        raise ReturnValueError(f"{name} must return {wanted}, but it returned {describe(returned)}")
    return array.item()


def _call(function: Callable[[Vector], Any], x: Vector) -> Any:
    try:
        return function(x.copy())
    except Exception as error:
        name_point(error, x)
        raise
