"""Fills a round of several points, for a caller who can evaluate them at once.

Steps at several radii take the place of the iterations that would have found the right one. The
other points lie around the end of the first step, so that if it succeeds the models are already
good there.
"""

import copy

from basin.solvers.interpolation.model import InterpolationModel
from basin.solvers.interpolation.planning import downhill_step
from basin.solvers.interpolation.state import DfoState, Trial

STEPS, AROUND, LEAST, BELIEVE, WIDE = 0.4, 0.3, 0.5, 1, 2.5


def fill_round(state: DfoState, model: InterpolationModel, first: Trial, size: int) -> list[Trial]:
    """Up to ``size`` points, of which ``first`` is the one that a serial run would take."""
    # Points are put into a copy with the values that it predicts, so that the next one differs.
    model = copy.deepcopy(model)
    steps = _steps(state, model, max(round(STEPS * size), size - model.lagrange.capacity, 1))
    trials = [first] if first.place >= 0 else []
    radius = state.radius
    if steps and first.place < 0 and BELIEVE:
        model.insert(steps[0].x, model.values_at(steps[0].x), radius)
    if steps:
        radius = steps[0].length
    radius = max(AROUND * radius, LEAST * state.resolution)
    for trial in trials:
        model.insert(trial.x, model.values_at(trial.x), trial.radius, trial.place)
    trials += steps
    while len(trials) < size:
        place = model.farthest()[0]
        x = model.spreading(place, radius)
        if x is None or not model.insert(x, _no_lower(model, x), radius, place):
            break
        if any((x == trial.x).all() for trial in trials):
            break
        trials.append(Trial(x, radius, model.length, 0.0, place))
        radius *= 0.97
    return trials[:size]


def _no_lower(model, x):
    return model.centre[1].copy()


def _steps(state: DfoState, model: InterpolationModel, count: int) -> list[Trial]:
    """Steps that differ, at the present radius and then at longer and shorter ones in turn."""
    main = downhill_step(state, model, state.radius)
    if main is None or not main.promise > 0:
        return []
    steps, factor = [main], WIDE ** min(1.0, 4 / count)
    longest = shortest = main
    while len(steps) < count:
        before = len(steps)
        if longest.length > 0.9 * longest.radius:
            trial = downhill_step(state, model, factor * longest.radius)
            if trial is not None and trial.promise > 0 and trial.length > 1.05 * longest.length:
                steps.append(longest := trial)
        if shortest.length > factor * 0.2 * state.resolution:
            trial = downhill_step(state, model, shortest.length / factor)
            if trial is not None and trial.promise > 0:
                steps.append(shortest := trial)
        if len(steps) == before:
            break
    return steps[:count]
