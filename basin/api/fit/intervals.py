"""The front door for the confidence intervals of a fit's parameters."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from basin import _checks
from basin._typing import Matrix, Vector
from basin.api.fit.estimate import (
    doubts_of,
    freedom_of,
    linear_intervals,
    quantile_of,
    range_of,
    warn_of,
)
from basin.api.fit.origin import Origin, finished_fit, origin_of
from basin.api.fit.starts import problem_for_many
from basin.evaluation.batch import describe_point
from basin.framework.problem.problem import Problem
from basin.framework.result import Result
from basin.framework.space.space import Space
from basin.sampling.concurrent import residuals_at
from basin.solvers.intervals import bootstrap
from basin.solvers.intervals.profile import CLEAR_FALL, Direction, Side, dips, follow
from basin.solvers.intervals.refit import UNFITTED, refit, run_jobs
from basin.solvers.least_squares.loss import Loss, loss_named

_MEND = "fit again, or choose method='linear'"
_RESAMPLES, _FEWEST_RESAMPLES = 1000, 20
#: Errors below this share of the model's values are so near rounding that no rise can be measured.
_ROUNDING = 1e-12
#: Two evaluations at one point that differ by this much in χ² make the intervals rough.
_NOISY = 0.5


class Profiles(NamedTuple):
    """The profile of each parameter, in the user's units.

    Attributes:
        variance: The rise in the sum of squares that counts as 1 in χ².
        values, rises: Each parameter's values in order, and the rise in χ² at each.
        doubts: What the user is to be warned of.
    """

    level: float
    intervals: Matrix
    variance: float
    values: list[Vector]
    rises: list[Vector]
    doubts: list[str]


def confidence_intervals(
    fit: Result,
    level: float = 0.95,
    method: str = "profile",
    *,
    resamples: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    backend: str | None = None,
) -> Matrix:
    """The lower and upper confidence limit of each parameter of a fit, as an (n, 2) array.

    The limits are within the bounds. A side that the data do not limit is infinite or at its bound,
    and both limits of a fixed parameter are its value. If a profile meets a better minimum than the
    fit's, or an end is in doubt, a ``RuntimeWarning`` says so.

    Args:
        fit: The result of :func:`curve_fit` or :func:`least_squares`.
        level: The share of repeated experiments in which each interval would hold the true value.
        method: ``"profile"`` moves each parameter, fitting the others again, until the cost has
            risen significantly. ``"linear"`` takes Student's t times ``stderr`` each way, and
            evaluates nothing. ``"bootstrap"`` fits to data sets that are simulated from the fit.
        resamples: How many data sets the bootstrap simulates, by default 1,000.
        seed: Fixes them. Left out, it is 0.
        n_jobs, backend: Where the model is evaluated, by default as in the fit. They do not change
            the intervals.

    .. rubric:: Notes

    For n parameters, a profile mostly takes 3n² to 20n² evaluations, and the bootstrap about
    2(n + 1) for each data set. These evaluations are not in the fit's checkpoint.

    A profile calls a side unlimited once it has gone to a million times the parameter's size. On a
    log scale, an unlimited lower side is 0.

    The bootstrap simulates its data from the residuals, and gives percentiles of the fits. With
    ``absolute_sigma=True`` it draws normal errors, and the normal distribution replaces Student's t
    in the other methods. A robust loss is scaled as for its standard errors.

    A pickled result keeps its function only if that can be pickled, as a lambda cannot.
    ``"linear"`` needs no function. To get intervals for a stored run, repeat the call with its
    checkpoint, which costs no evaluation.
    """
    result = finished_fit(fit)
    quantile = quantile_of(result, level)
    method = _checks.choice("method", method, ("profile", "linear", "bootstrap"))
    seed = 0 if seed is None else _checks.whole_number("seed", seed)
    if resamples is not None and method != "bootstrap":
        raise ValueError(f"resamples is for method='bootstrap', not {method!r}: leave it out")
    doubts = doubts_of(result)
    if method == "linear":
        intervals = linear_intervals(result, quantile)
    elif method == "profile":  # which finds out for itself whether the fit is at a minimum
        profiles = profiles_of(result, level, n_jobs, backend)
        intervals, doubts = profiles.intervals.copy(), profiles.doubts
    else:
        count = _RESAMPLES if resamples is None else resamples
        count = _checks.whole_number("resamples", count, _FEWEST_RESAMPLES)
        _checks.fits_in_memory(f"resamples={count}", count * (50 + result.x.size), "ask for fewer")
        intervals = _bootstrap(result, quantile, count, seed, n_jobs, backend, doubts)
    warn_of(doubts)
    return intervals


def profiles_of(result: Result, level: float, n_jobs: int | None, backend: str | None) -> Profiles:
    """Follow the profiles of a finished fit, all side by side."""
    origin, quantile = origin_of(result, _MEND), quantile_of(result, level)
    variance, n = _variance(result, origin), result.x.size
    values, rises = list(result.x[:, np.newaxis].copy()), list(np.zeros((n, 1)))
    profiles = Profiles(level, linear_intervals(result, quantile), variance, values, rises, [])
    if _is_measurable(result, variance):
        prepare, space = origin.preparing(result)
        ways = list(_directions(result, origin, space, variance, quantile))
        with _evaluating(result, origin, n_jobs, backend, profiles.doubts) as problem:
            sides = run_jobs(problem, [follow(prepare, way) for way in ways], n)
            near = [point.x for pair in zip(ways, sides, strict=True) for point in dips(*pair)]
            descents = [refit(prepare, x, lambda _: UNFITTED * variance) for x in near]
            others = run_jobs(problem, descents, n)
        for way, side in zip(ways, sides, strict=True):
            _add_side(profiles, space, way, side)
        profiles.intervals[:] = range_of(result).clip(profiles.intervals.T).T
        lowest = min(others, key=lambda end: end.cost, default=None)
        if lowest is not None and 2 * (result.fun - lowest.cost) > CLEAR_FALL * variance:
            profiles.doubts.insert(
                0,
                f"the fit is not the best: a profile has met a cost of {lowest.cost:.8g}, against "
                f"its {result.fun:.8g}, at {describe_point(space.to_user(lowest.x), space.names)}. "
                "The intervals are too wide: fit again from there",
            )
    origin.profiles = profiles
    return profiles


def _directions(
    result: Result, origin: Origin, space: Space, variance: float, quantile: float
) -> Iterator[Direction]:
    assert result.covariance is not None
    x, start = space.to_search(result.x), space.to_search(origin.variables.x0)
    box, scale = range_of(result), space.log_scale
    slopes = np.ones(x.size) if scale is None else scale.slopes(x)
    for j in np.flatnonzero(~box.fixed).tolist():
        is_log = scale is not None and j in scale.columns
        size = abs(start[j] - x[j]) if is_log else max(abs(x[j]), abs(start[j]) or 1.0)
        with np.errstate(all="ignore"):
            row = result.covariance[j] / slopes[j] / slopes
        row[j] = row[j] if row[j] > 0 else math.inf
        for sign, bounds in ((-1, box.lower), (1, box.upper)):
            bound = space.to_search(bounds).item(j)
            yield Direction(x, result.fun, variance, quantile, j, sign, row, bound, size, is_log)


def _add_side(profiles: Profiles, space: Space, way: Direction, side: Side) -> None:
    def value_at(distance: float) -> float:
        x, limit = way.x.copy(), way.value_at(distance)
        x[j] = limit
        return limit if math.isinf(limit) else space.to_user(x).item(j)

    j, is_upper = way.index, way.sign > 0
    profiles.intervals[j, int(is_upper)] = value_at(side.distance)
    # Of two fits at one place, the later has corrected the earlier.
    taus = {value_at(point.distance): point for point in side.points[1:] if point.tau < math.inf}
    values = np.r_[profiles.values[j], list(taus)]
    rises = np.r_[
        profiles.rises[j], [2 * (p.cost - way.cost) / way.variance for p in taus.values()]
    ]
    profiles.values[j], first = np.unique(values, return_index=True)
    profiles.rises[j] = rises[first]
    if side.doubt is not None:
        name = f"{'upper' if is_upper else 'lower'} side of {space.label(j)}"
        profiles.doubts.append(f"the profile on the {name} {side.doubt}")


def _bootstrap(
    result: Result,
    quantile: float,
    count: int,
    seed: int,
    n_jobs: int | None,
    backend: str | None,
    doubts: list[str],
) -> Matrix:
    assert result.residuals is not None and result.stderr is not None
    origin, intervals = origin_of(result, _MEND), linear_intervals(result, quantile)
    if not _is_measurable(result, variance := _variance(result, origin)):
        return intervals
    prepare, space = origin.preparing(result)
    kept = result.state.evaluation_log.kept
    shifts = bootstrap.shifts(seed, count, result.residuals, kept, freedom_of(result))
    with _evaluating(result, origin, n_jobs, backend, doubts) as problem:
        ends = bootstrap.refits(problem, prepare, space.to_search(result.x), variance, shifts)
    # Plain percentiles would be those of a normal distribution, and too narrow for few data.
    tail = 0.5 * math.erfc(quantile / math.sqrt(2))
    points = space.to_user(np.array([end.x for end in ends]))
    percentiles = np.quantile(points, [tail, 1 - tail], axis=0, method="weibull").T
    if (failed := sum(not end.converged for end in ends)) > tail * count:
        doubts.append(
            f"{failed} of the bootstrap's {count} fits have not converged, so the intervals may be "
            "too narrow: choose method='profile'"
        )
    # A parameter that the data do not determine would only stay where each fit started.
    return np.where(np.isinf(result.stderr)[:, np.newaxis], intervals, percentiles)


def _loss_of(origin: Origin) -> Loss:
    return loss_named(origin.request.loss, origin.request.f_scale)


def _variance(result: Result, origin: Origin) -> float:
    """The rise in twice the cost that counts as 1 in χ²."""
    assert result.residuals is not None
    if (freedom := freedom_of(result)) == math.inf:
        return 1.0
    return _loss_of(origin).cost_scale(result.residuals, int(freedom)) if freedom > 0 else math.inf


def _is_measurable(result: Result, variance: float) -> bool:
    """Whether further fits can say more than the standard errors do."""
    magnitude = np.nanmax(abs(result.jac) @ np.abs(result.x), initial=0.0)
    return bool(
        (_ROUNDING * magnitude) ** 2 < variance < math.inf and not range_of(result).fixed.all()
    )


@contextlib.contextmanager
def _evaluating(
    result: Result, origin: Origin, n_jobs: int | None, backend: Any, doubts: list[str]
) -> Iterator[Problem]:
    """The fit's problem, once it has been seen to give what it gave."""
    assert result.residuals is not None
    definition, space = problem_for_many(origin.request, origin.variables)
    with origin.evaluating(definition, space, n_jobs, backend) as problem:
        kept, variance = result.state.evaluation_log.kept, _variance(result, origin)
        problem.counter.residual_size = result.residuals.size if kept is None else kept.size
        (residual,) = residuals_at(problem, result.x[np.newaxis], kept)
        size = max(math.sqrt(variance), float(np.linalg.norm(result.residuals)))
        if not np.linalg.norm(residual - result.residuals) <= 0.5 * size:
            raise ValueError(
                "the function no longer gives the fit's residuals at its x: it or its data has "
                f"changed since, or it is noisier than the data: {_MEND}"
            )
        if (change := 2 * abs(_loss_of(origin).cost(residual) - result.fun) / variance) > _NOISY:
            doubts.append(
                f"the function is noisy: χ² at the fit's x has changed by {change:.2g}, so the "
                "intervals are rough. Make the model more precise, or choose method='linear'"
            )
        yield problem
