"""The history of a run's values, and what its stop tests say in words."""

import copy
import math
from typing import Any

from basin._core.cma.cost_history import CostHistory
from basin.framework.record import Record, restore_kernel
from basin.framework.termination import Stop, TerminationReason

#: A run stagnates after this many generations more than its window.
_PATIENCE = 110


class RunHistory(CostHistory, Record):
    """A :class:`CostHistory` over the spans of generations that Hansen's tutorial advises."""

    def __init__(self, n: int, popsize: int) -> None:
        window = 10 + math.ceil(30 * n / popsize)
        super().__init__(window, window + _PATIENCE)

    def allow_for_lag(self, lag: int) -> None:
        """Wait longer for progress, since values come back this many generations late."""
        self.patience = max(self.patience, (self.window + _PATIENCE) * (1 + lag))

    def __getstate__(self) -> dict[str, Any]:
        return copy.deepcopy(self.save())

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__init__(len(saved["recent"]), saved["patience"])
        restore_kernel(self, saved)


def explain(
    finding: str,
    history: CostHistory,
    tol_x: float,
    tol_fun: float,
    for_noise: str = "noise='reevaluate'",
) -> Stop:
    """The stop for what ``history.converged`` or ``history.stalled`` has found.

    ``for_noise`` is what to try if the objective seems noisy.
    """
    if finding in ("steps", "values") and history.least == -math.inf:
        return Stop(
            TerminationReason.NO_IMPROVEMENT,
            "the best value did not come again at the same point, so the objective is noisy: try "
            f"{for_noise}",
        )
    if finding == "steps":
        return Stop(
            TerminationReason.CMA_ES_TOLERANCE,
            f"the steps shrank to {history.spread:.3g} of their first size, "
            f"below the tolerance {tol_x:.3g}",
        )
    if finding == "values":
        return Stop(
            TerminationReason.COST_TOLERANCE,
            f"the values of the last {history.window} generations lie within "
            f"{history.recent_range():.3g}, inside the tolerance {history.threshold(tol_fun):.3g}",
        )
    if finding == "noise":
        return Stop(
            TerminationReason.NO_IMPROVEMENT,
            f"the steps have shrunk to nothing while the values still vary by "
            f"{history.recent_range():.3g}, so the objective is noisy: try {for_noise}",
        )
    if finding == "rejected":
        return Stop(
            TerminationReason.NO_FINITE_VALUE,
            f"every point of the last {history.rejected_for} generations was rejected",
        )
    if finding == "flat":
        return Stop(
            TerminationReason.FLAT_VALUES,
            f"all values were equal in each of the last {history.flat_for} generations",
        )
    return Stop(
        TerminationReason.NO_IMPROVEMENT,
        f"the values have not improved for at least {history.patience} generations: if the "
        f"objective is noisy, try {for_noise}, and if it is rugged, a larger popsize",
    )


def at_noise_floor(history: CostHistory) -> Stop:
    """The stop of a run that has come down to the objective's own noise."""
    return Stop(
        TerminationReason.COST_TOLERANCE,
        f"the values have levelled out within {history.recent_range():.3g}, which is the "
        "objective's own noise",
    )
