"""Which fits go on in a round, which are dropped, and which are revived.

A fit whose own linear model promises to beat the best cost goes on. The others wait until there is
no such fit, and then take turns while an allowance lasts. So the best minimum is mostly found
early in the budget, and a slow start still gets its chance. Each list here has the best fit first.
"""

import math

from basin.framework.termination import Stop, TerminationReason
from basin.solvers.multistart import revival
from basin.solvers.multistart.local_fit import LocalFit

#: Fits that wait may go on until the work of all is so many spans a start, or so many evaluations.
_SPANS_A_START, _EVALUATIONS_A_START = 5, 100
#: They do so this share of the starts at a time, so that the allowance takes some to their ends.
_SHARE = 0.25
#: A fit is dropped if it would take more than so many spans at its pace to reach the best,
_PATIENCE = 10
#: and still be higher by this much in χ², which is two standard errors.
_PLAINLY = 4.0
#: So many of the best ends get so many spans after their last clear gain, in which to converge,
#: and twice that while they gain anything.
_RUNNERS_UP, _GRACE = 4, 3
#: At these paces, as shares of its cost, a fit shows where its minimum is, and has all but ended.
_SETTLED, _STALLED = 0.1, 0.01
#: The ends at so many of the lowest costs are revived. Costs within this factor count as one.
_LEVELS, _SAME_LEVEL = 2, 1.05

_KNOWN = Stop(TerminationReason.NO_IMPROVEMENT, "dropped on its way to a known minimum")
_WORSE = Stop(TerminationReason.NO_IMPROVEMENT, "dropped on its way to a plainly worse minimum")
_UNPROMISING = Stop(TerminationReason.NO_IMPROVEMENT, "dropped, as it promised no better minimum")


def going_on(ranked: list[LocalFit], count: int, batch_size: int) -> list[LocalFit]:
    """The fits of the next round. Those that wait fill any spare places in the caller's batch."""
    running = [fit for fit in ranked if fit.stop is None]
    if not (chosen := _promising(ranked)):
        waiting = [fit for fit in running if fit is not ranked[0]] or running
        chosen = sorted(waiting, key=lambda fit: fit.forecast)[: math.ceil(_SHARE * count)]
    spare = batch_size - sum(len(fit.request.points) for fit in chosen if fit.request)
    for fit in running:
        if spare > 0 and fit.request and fit not in chosen:
            chosen.append(fit)
            spare -= len(fit.request.points)
    return chosen


def drop_hopeless(ranked: list[LocalFit]) -> None:
    """End the fits that are heading for a known minimum, or for a plainly worse one."""
    ranked = [fit for fit in ranked if fit.cost < math.inf]
    place, behind = 0, [fit for fit in ranked if fit.stop is None]
    for fit in ranked:
        behind = behind[1:] if behind[:1] == [fit] else behind
        if fit.joined is not None:
            continue
        place += 1
        if fit.has_slowed_to(_SETTLED):
            others = [other for other in behind if _ends_no_lower(other, fit)]
            for other, is_near in zip(others, fit.attracts(others).tolist(), strict=True):
                if is_near:
                    other.joined = fit
                    other.end(_KNOWN)
        gap = fit.cost - ranked[0].cost - 0.5 * _PLAINLY * ranked[0].variance
        grace = _GRACE * fit.span * (2 if fit.pace > 0 else 1)
        is_spared = place <= _RUNNERS_UP and fit.idle_for <= grace
        if fit.stop is None and gap > _PATIENCE * fit.pace and not is_spared:
            fit.end(_WORSE)


def drop_waiting(ranked: list[LocalFit], count: int) -> None:
    """End the fits that wait, once no other is left and the allowance of ``count`` is spent."""
    allowance = count * max(_SPANS_A_START * ranked[0].span, _EVALUATIONS_A_START)
    if sum(fit.work for fit in ranked) > allowance and not _promising(ranked):
        for fit in ranked[1:]:
            if fit.stop is None:
                fit.end(_UNPROMISING)


def to_revive(ranked: list[LocalFit], count: int) -> list[LocalFit]:
    """The best ends that have not been revived, once no fit promises much more.

    Revivals give no more new starts than the ``count`` of the first ones.
    """
    if not all(fit.has_slowed_to(_STALLED) for fit in _promising(ranked)):
        return []
    levels: list[list[LocalFit]] = []
    for fit in ranked[: count // 2]:
        if fit.has_slowed_to(_SETTLED) and 0 < fit.cost < math.inf:
            if not levels or fit.cost > _SAME_LEVEL * levels[-1][0].cost:
                levels.append([])
            levels[-1].append(fit)
    fresh = [level[0] for level in levels[:_LEVELS] if not any(fit.was_revived for fit in level)]
    return fresh[: (count - sum(fit.parent is not None for fit in ranked)) // revival.STARTS]


def _promising(ranked: list[LocalFit]) -> list[LocalFit]:
    """The fits that promise a lower cost. The best is one, unless it has long gained nothing."""
    best = ranked[0]
    return [
        fit
        for fit in ranked
        if fit.stop is None
        and (fit.idle_for <= _GRACE * fit.span if fit is best else fit.forecast < best.cost)
    ]


def _ends_no_lower(other: LocalFit, fit: LocalFit) -> bool:
    """Whether ``other`` is running, and its own forecast agrees with that of the better ``fit``."""
    slack = fit.variance + 0.25 * (other.cost - fit.cost)
    return other.stop is None and other.forecast > fit.forecast - slack
