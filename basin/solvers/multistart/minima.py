"""Groups the ends of many fits into distinct minima."""

from itertools import compress

import numpy as np

from basin.framework.fit_report import Minimum
from basin.solvers.multistart.local_fit import LocalFit


def minima_of(ranked: list[LocalFit]) -> list[Minimum]:
    """The distinct ends of fits that have a finite cost and are listed best first.

    Each start counts once, for the best end that it or a revival from it has reached.
    """
    better = {fit: fit.joined for fit in ranked if fit.joined is not None}
    apart = [fit for fit in ranked if fit not in better]
    while apart:
        best, *rest = apart
        better |= dict.fromkeys(compress(rest, best.attracts(rest)), best)
        apart = [fit for fit in rest if fit not in better]

    families: dict[LocalFit, list[LocalFit]] = {}
    for fit in ranked:
        first = fit
        while first.parent is not None:
            first = first.parent
        families.setdefault(first, []).append(fit)
    groups: dict[LocalFit, dict[LocalFit, int]] = {fit: {} for fit in ranked}
    for first, family in families.items():
        end = family[0]
        while end in better:
            end = better[end]
        groups[end][first] = sum(fit.nfev for fit in family)
    return [_minimum(end, starts) for end, starts in groups.items() if starts]


def _minimum(end: LocalFit, evaluations: dict[LocalFit, int]) -> Minimum:
    return Minimum(
        x=end.x.copy(),
        params=end.state.evaluation_log.space.params(end.x),
        fun=end.cost,
        count=len(evaluations),
        success=end.succeeded,
        message="the fit had not ended" if end.stop is None else end.stop.message,
        starts=np.array([fit.start for fit in evaluations]),
        nfev=sum(evaluations.values()),
    )
