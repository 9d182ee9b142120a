import math
from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin._core.local.line import Line


def line_of(value, slope, upper=None):
    """The line from 0 along one variable."""
    problem = basin.Problem(
        SimpleNamespace(cost=lambda x: value(x[0]), gradient=lambda x: [slope(x[0])], upper=upper)
    )
    problem.prepare(1)
    state = basin.LbfgsState([0.0])
    state.begin(problem, value(0.0), np.array([slope(0.0)]))
    return problem, Line(problem, state, np.ones(1))


def yanai(first, second):
    weights = [math.hypot(1, beta) - beta for beta in (first, second)]
    return (
        lambda t: weights[0] * math.hypot(1 - t, second) + weights[1] * math.hypot(t, first),
        lambda t: (
            weights[0] * (t - 1) / math.hypot(1 - t, second) + weights[1] * t / math.hypot(t, first)
        ),
    )


# Functions of the kind that Moré and Thuente test with.
FUNCTIONS = [
    (lambda t: -t / (t * t + 2), lambda t: (t * t - 2) / (t * t + 2) ** 2),
    (lambda t: (t + 0.4) ** 5 - 2 * (t + 0.4) ** 4, lambda t: (5 * t - 6) * (t + 0.4) ** 3),
    (lambda t: math.cosh(min(t - 3, 700)), lambda t: math.sinh(min(t - 3, 700))),
    yanai(0.01, 0.01),
    yanai(0.1, 0.01),
]
SEARCHES = [basin.ConstantStep(1.0), basin.Backtracking(), basin.MoreThuente()]


@pytest.mark.parametrize("first", [1e-3, 1e-1, 10.0, 100.0])
@pytest.mark.parametrize(("value", "slope"), FUNCTIONS)
def test_more_thuente_meets_the_strong_wolfe_conditions(value, slope, first):
    problem, line = line_of(value, slope)
    step = basin.MoreThuente(1e-3, 0.5).search(line, first).step
    assert value(step) <= value(0) + 1e-3 * step * slope(0)
    assert abs(slope(step)) <= 0.5 * abs(slope(0))
    assert problem.counts.cost <= 30


@pytest.mark.parametrize(("value", "slope"), FUNCTIONS)
def test_backtracking_meets_armijos_condition_with_one_gradient(value, slope):
    problem, line = line_of(value, slope)
    step = basin.Backtracking(0.3).search(line, 100.0).step
    assert value(step) <= value(0) + 0.3 * step * slope(0)
    assert problem.counts.gradient == 1


def test_a_parabola_is_solved_by_one_interpolation():
    problem, line = line_of(lambda t: (t - 2) ** 2, lambda t: 2 * (t - 2))
    assert basin.MoreThuente().search(line, 1000.0).step == pytest.approx(2)
    assert problem.counts.cost == 2


@pytest.mark.parametrize("rejection", [math.nan, math.inf])
@pytest.mark.parametrize("rejected", ["cost", "gradient"])
@pytest.mark.parametrize("search", SEARCHES)
def test_searches_retreat_from_rejected_points(search, rejected, rejection):
    _, line = line_of(
        lambda t: rejection if t > 0.01 and rejected == "cost" else (t - 1) ** 2,
        lambda t: rejection if t > 0.01 and rejected == "gradient" else 2 * (t - 1),
    )
    trial = search.search(line, 1.0)
    assert 0 < trial.step <= 0.01
    assert np.isfinite(trial.gradient).all()


@pytest.mark.parametrize("search", SEARCHES)
def test_searches_land_exactly_on_a_bound(search):
    _, line = line_of(lambda t: -t, lambda t: -1.0, upper=0.3)
    assert search.search(line, 1.0).x[0] == 0.3


@pytest.mark.parametrize("search", SEARCHES[1:])
def test_an_uphill_direction_is_refused_without_an_evaluation(search):
    problem, line = line_of(lambda t: t, lambda t: 1.0)
    assert search.search(line, 1.0) is None
    assert problem.counts.cost == 0


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: basin.ConstantStep(0), "step size"),
        (lambda: basin.Backtracking(1), "decrease"),
        (lambda: basin.MoreThuente(0.5, 0.1), "less than curvature"),
    ],
)
def test_bad_settings_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()
