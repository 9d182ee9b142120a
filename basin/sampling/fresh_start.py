"""Starts a run afresh when its steps along constraints have become too thin.

They do so at a minimum, and near one too. Only at a minimum do round steps gain nothing.
"""

import math
from typing import Any

from basin.framework.evidence import verdict
from basin.framework.termination import Stop, TerminationReason

#: The first steps of a fresh start, as a share of the run's, and a gain that does not count.
_AFRESH, _NEGLIGIBLE = 0.01, 1e-8
#: An end that is lower by this many times such a gain is another place.
_CLEARLY = 100


def has_degenerated(core: Any, stop: Stop | None) -> bool:
    """Whether a constrained run has come to such a stop."""
    reasons = TerminationReason.ILL_CONDITIONED, TerminationReason.NO_EFFECT_AXIS
    return core.lagrangian is not None and stop is not None and stop.reason in reasons


def start_afresh(core: Any, gain: float, may_go_on: bool) -> Stop | None:
    """Go on from the best point, or else end the run. ``gain`` is that of the last such start."""
    core.incumbent.note_end(core)
    incumbent, variation = core.incumbent, core.history.recent_range()
    unseen = _NEGLIGIBLE * abs(incumbent.value) + (variation if variation < math.inf else 0.0)
    if not gain > unseen:
        if (lowest_end := incumbent.lowest_end) < incumbent.value - _CLEARLY * unseen:
            return Stop(
                TerminationReason.SOLVER_FAILED,
                f"the search has also settled at a value of {lowest_end:.8g}, but could not meet "
                "the constraints there within their tolerance: scale them to be about 1, or use "
                "method='sqp' or 'dfo'",
            )
        message = f"a fresh start from the best point has gained only {gain:.3g}"
        return Stop(TerminationReason.SOLVER_CONVERGED, message)
    if not may_go_on:
        return verdict.STILL_FALLING
    incumbent.spread = _AFRESH
    core.begin_again(incumbent.point.internal[0], _AFRESH)
    return None
