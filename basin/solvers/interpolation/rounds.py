"""Fills a round of several points, for a caller who can evaluate them at once.

Steps at several radii take the place of the iterations that would have found the right one. The
other points lie around the end of the first step, so that if it succeeds the models are already
good there.
"""

import copy

from basin.solvers.interpolation.merit import downhill_step
from basin.solvers.interpolation.state import DfoDescent, Trial

#: The share of a round that is for steps downhill.
_STEPS = 0.3
#: The ratio of their lengths, if there are no more than four. More lie closer together.
_RATIO = 2.5
#: The distance of the other points, as a share of the first step's length, and at least this share
#: of the resolution.
_AROUND, _NEAREST = 0.7, 0.5
#: Each of them is this much nearer than the last, so that none comes twice.
_NEARER = 0.97


def fill_round(descent: DfoDescent, first: Trial, size: int) -> list[Trial]:
    """Up to ``size`` points, of which ``first`` is the one that a serial run would take."""
    is_downhill, count = first.place < 0, round(_STEPS * size)
    steps = _steps(descent, max(count, size - descent.model.lagrange.capacity, 1))
    if is_downhill and not steps:
        steps = [first]
    trials = steps if is_downhill else [first, *steps]
    radius = max(
        _AROUND * (steps[0].length if steps else first.radius), _NEAREST * descent.resolution
    )

    # Each point goes into a copy of the models, so that the next one tells something else.
    model = copy.deepcopy(descent.model)
    model.insert(first.x, model.values_at(first.x), descent.radius, first.place)
    while len(trials) < size:
        place, _ = model.farthest()
        x = model.spreading(place, radius)
        if x is None or any((x == trial.x).all() for trial in trials):
            break
        # With the centre's own values, it cannot move the centre.
        if not model.insert(x, model.centre[1], radius, place):
            break
        trials.append(Trial(x, radius, model.length, 0.0, place))
        radius *= _NEARER
    return trials[:size]


def _steps(descent: DfoDescent, count: int) -> list[Trial]:
    """Steps that differ, at the present radius and then at longer and shorter ones in turn."""

    def step(radius: float) -> Trial | None:
        trial = downhill_step(descent, radius)
        return trial if trial is not None and trial.promise > 0 else None

    if (main := step(descent.radius)) is None:
        return []
    steps, longest, shortest, ratio = [main], main, main, _RATIO ** min(1.0, 4 / count)
    while (before := len(steps)) < count:
        if longest.length > 0.9 * longest.radius:
            trial = step(ratio * longest.radius)
            if trial is not None and trial.length > 1.01 * longest.length:
                steps.append(longest := trial)
        may_shorten = shortest.length > _NEAREST * descent.resolution
        if may_shorten and (trial := step(shortest.length / ratio)) is not None:
            steps.append(shortest := trial)
        if len(steps) == before:
            break
    return steps[:count]
