"""When the end of a run is surveyed, and what follows from the finding.

Steps that have shrunk in every direction show a minimum. Values that have merely levelled out
do not: they do so on a plateau too, and far along a valley that has no end.
"""

import math
from typing import Any

import numpy as np

from basin._typing import Vector
from basin.framework.evidence import verdict
from basin.framework.evidence.noise import Noise
from basin.framework.evidence.survey import Finding
from basin.framework.evidence.zero import has_shrunk, is_zero
from basin.framework.space.domain import Domain
from basin.framework.termination import Stop

#: A run has narrowed down on a point once its steps are this share of their first size.
_NARROW = 1e-5
#: With steps above this share, it has not pinned its variables down.
_WIDE = 1e-2
#: A survey takes n² / 2 points a round.
_MOST_VARIABLES = 40
_DEFAULT_TOLERANCE = 1e-12


def can_survey(core: Any, solver: Any) -> bool:
    """Whether the variables are few, real and free of constraints."""
    is_plain = core.lagrangian is None and solver.integrality is None
    return is_plain and core.domain.n <= _MOST_VARIABLES


def needs_survey(core: Any, solver: Any) -> bool:
    """Whether a run's own convergence is no evidence, and a survey may give some."""
    return (
        (core.history.spread > _NARROW or not core.narrowed_freely())
        and not _is_nearing_zero(core)
        and can_survey(core, solver)
        # A caller who has loosened a tolerance, or restarts without end, does not ask for it.
        and max(solver.tol_x, solver.tol_fun) <= _DEFAULT_TOLERANCE
        and solver.max_restarts != math.inf
    )


def _is_nearing_zero(core: Any) -> bool:
    """Whether the value counts as zero, and has neither levelled out nor only tiny units."""
    incumbent, history = core.incumbent, core.history
    if not is_zero(incumbent.value, incumbent.first_value):
        return False
    may_be_small = has_shrunk(incumbent.point.points[0], core.domain.x0).any()
    is_falling = history.recent_range() >= 0.1 * abs(incumbent.value)
    return incumbent.value == 0 or (is_falling and not (may_be_small and history.spread > _WIDE))


def go_on_from_lower(core: Any, surveyed: Vector) -> None:
    """Begin again at the best point, with steps as long as its way from the ``surveyed`` one."""
    incumbent = core.incumbent
    best = incumbent.point.internal[0]
    move = best - core.domain.inward(surveyed, best)
    incumbent.spread = max(np.abs(move / core.first_stds).max().item(), _NARROW)
    core.begin_again(best, incumbent.spread)


def failure_for(finding: Finding, noise: Noise, domain: Domain) -> Stop | None:
    """The stop that overrules the run's own. A sampler needs no slope, so steps are no fault."""
    if finding.kind == "lower" or (finding.kind == "slope" and noise.kind != "steps"):
        return verdict.STILL_FALLING
    if finding.kind == "plateau" and noise.kind != "steps":
        names = [domain.space.label(i) for i in finding.variables]
        return verdict.level_along(names, noise, "try another sigma or restarts")
    return None
