"""Decides whether a population that has come together has found a minimum."""

import math
from typing import Any

import numpy as np

from basin.framework.record import Record
from basin.framework.termination import Stop, TerminationReason

#: A population that has grown this much wider than it began is following no minimum.
_DIVERGED = 1e20
#: Scores that agree to these shares of their size, in each precision, differ only by rounding.
_DOUBLE, _SINGLE = 1e-13, 5e-7
#: With fewer members than this many for each variable, and for two more, it may collapse anywhere.
_CREDIBLE = 4
#: Its end is then tested by fresh starts with this share of the first width, and at most this many.
_AFRESH, _MOST_STARTS = 0.01, 4

_UNCONFIRMED = Stop(
    TerminationReason.NO_IMPROVEMENT,
    f"the population has collapsed, but {_MOST_STARTS} fresh starts near its best point ended at "
    "other values, so that may be no minimum: try a larger popsize or budget",
)


class Settling(Record):
    """The stop tests of a :class:`PopulationSampler`, on top of those of any generation's values.

    Attributes:
        value: The least value when the run last started afresh.
        starts: How often it has done so since that value last fell.
        is_confirmed: Whether a fresh start, which does not know the best point, came back to it.
    """

    def __init__(self) -> None:
        self.value, self.starts, self.is_confirmed = math.inf, 0, False

    def review(self, sampler: Any, solver: Any) -> None:
        """After a generation, keep the run going where it would end too soon."""
        lagrangian, incumbent = sampler.lagrangian, sampler.incumbent
        # The Lagrangian is flat at its minimum, where costs and violations still differ.
        if lagrangian is not None and (_is_level(sampler) or lagrangian.is_running_off()):
            lagrangian.sharpen()
        if sampler.members is None or incumbent.point is None:
            return
        if _is_scattered(sampler.history) and not sampler.will_shrink():
            if incumbent.value < self.value:
                self._start_afresh(sampler)
            return
        is_credible = sampler.size >= _CREDIBLE * (sampler.reals.size + 2) or not sampler.reals.size
        if is_credible or self.is_confirmed:
            return
        if (stop := sampler.stop(solver)) and stop.reason.is_success:
            self._confirm(sampler, solver)

    def _confirm(self, sampler: Any, solver: Any) -> None:
        """Accept the end of a small population only if a fresh start has ended there too."""
        incumbent = sampler.incumbent
        variation = max(sampler.history.threshold(solver.tol_fun), np.ptp(sampler.scores))
        tolerance = max(incumbent.negligible(sampler), _resolution(sampler), 10 * variation)
        if sampler.width >= _AFRESH and abs(sampler.scores.min() - self.value) <= tolerance:
            self.is_confirmed = True
            return
        self.starts = 1 if incumbent.value < self.value - tolerance else self.starts + 1
        if self.starts <= _MOST_STARTS:
            self._start_afresh(sampler)

    def _start_afresh(self, sampler: Any) -> None:
        incumbent = sampler.incumbent
        self.value, incumbent.spread = incumbent.value, _AFRESH
        sampler.begin_again(incumbent.point.internal[0], _AFRESH)

    def stop(self, sampler: Any, usual: Stop | None, tol_fun: float) -> Stop | None:
        """Why the run should end, given the verdict of the ``usual`` tests."""
        history = sampler.history
        if history.spread > _DIVERGED:
            return Stop(
                TerminationReason.UNBOUNDED,
                f"the population grew to {history.spread:.3g} times its first width: "
                "the objective seems to have no minimum, or sigma was far too small",
            )
        if usual and usual.reason is TerminationReason.COST_TOLERANCE:
            usual = None if _is_merely_tiny(history, tol_fun) else usual
        elif usual and usual.reason is TerminationReason.NO_IMPROVEMENT:
            usual = None if _is_scattered(history) and sampler.will_shrink() else usual
        stop = (
            usual if usual and usual.reason.is_success else _closed_gap(sampler, tol_fun) or usual
        )
        is_unconfirmed = stop and stop.reason.is_success and self.starts > _MOST_STARTS
        return _UNCONFIRMED if is_unconfirmed and not self.is_confirmed else stop


def _is_scattered(history: Any) -> bool:
    """Whether the trials have stagnated while the members lie far apart, as in several basins."""
    return history.stagnant and history.spread > _AFRESH


def _is_merely_tiny(history: Any, tol_fun: float) -> bool:
    """Whether the values are close together only because they are close to 0.

    At a minimum, values within ``tol_fun`` come from points within about its square root.
    """
    root = math.sqrt(tol_fun)
    negligible = max(root * abs(history.level), tol_fun**2 * min(history.scale, 1.0))
    return history.spread > 10 * root and history.recent_range() > negligible


def _resolution(sampler: Any) -> float:
    """The least difference between the members' scores that is more than rounding."""
    costs, size = sampler.members.costs, abs(sampler.scores.min())
    with np.errstate(over="ignore"):
        is_single = sampler.reals.size and (costs.astype(np.float32) == costs).all()
    return _SINGLE * size if is_single else _DOUBLE * max(size, min(sampler.history.scale, 1.0))


def _is_level(sampler: Any, tolerance: float = 0.0) -> bool:
    """Whether the members' scores agree to within rounding or the ``tolerance``."""
    if sampler.members is None or len(sampler.members) < sampler.size:
        return False
    spread = sampler.scores.max().item() - sampler.scores.min().item()
    return spread <= max(_resolution(sampler), tolerance)


def _closed_gap(sampler: Any, tol_fun: float) -> Stop | None:
    """The stop of a run whose least Lagrangian is the cost of its best feasible point.

    The first bounds the constrained minimum from below, and the second from above.
    """
    lagrangian, incumbent = sampler.lagrangian, sampler.incumbent
    tolerance = tol_fun * min(sampler.history.scale, 1.0)
    if lagrangian is None or lagrangian.restoring or not tolerance:
        return None
    if not _is_level(sampler, tolerance):
        return None
    gap = abs(incumbent.value - sampler.scores.min())
    allowed = max(incumbent.negligible(sampler), _resolution(sampler), tolerance)
    if not gap <= allowed < math.inf:
        return None
    return Stop(
        TerminationReason.COST_TOLERANCE,
        f"the population has settled at a Lagrangian within {gap:.3g} of the best feasible value, "
        f"inside the tolerance {allowed:.3g}",
    )
