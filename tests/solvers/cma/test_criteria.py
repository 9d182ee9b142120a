from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin import TerminationReason
from problems.cma import ellipsoid
from tests.helpers import assert_same_run, sphere

ROTATION = np.array([[0.6, 0.8], [-0.8, 0.6]])


def noisy(size, offset=0.0):
    random = np.random.default_rng(0)
    return lambda x: offset + sphere(x) + size * random.random()


def only_near_the_start():
    calls = iter(range(10**6))
    return lambda x: sphere(x) if next(calls) < 30 else np.nan


#: For each way to end: what makes the objective, and the options.
ENDINGS = {
    TerminationReason.COST_TOLERANCE: (lambda: sphere, {}),
    TerminationReason.CMA_ES_TOLERANCE: (lambda: sphere, {"tol_fun": 0}),
    TerminationReason.NO_EFFECT_COORD: (
        lambda: lambda x: sphere(x - [0, 3]),
        {"tol_fun": 0, "tol_x": 0, "covariance": "diagonal"},
    ),
    TerminationReason.NO_EFFECT_AXIS: (
        lambda: lambda x: sphere((ROTATION @ (x - 3)) * [1, 1e3]),
        {"tol_fun": 0, "tol_x": 0},
    ),
    TerminationReason.ILL_CONDITIONED: (
        lambda: lambda x: sphere((ROTATION @ x) * [1, 1e10]),
        {},
    ),
    TerminationReason.UNBOUNDED: (lambda: lambda x: x[0], {}),
    TerminationReason.FLAT_VALUES: (lambda: lambda x: 1.0, {}),
    TerminationReason.NO_IMPROVEMENT: (lambda: noisy(1.0), {}),
    TerminationReason.NO_FINITE_VALUE: (only_near_the_start, {}),
}


@pytest.mark.parametrize("reason", ENDINGS)
def test_each_ending_has_its_reason_with_or_without_the_quick_look(reason):
    make, options = ENDINGS[reason]
    criteria = [
        basin.CmaEsTolerance(options.get("tol_x", 1e-12)),
        basin.CmaEsCostTolerance(options.get("tol_fun", 1e-12)),
        basin.CmaEsStall(),
    ]
    by_default, one_by_one = (
        basin.Executor(
            SimpleNamespace(cost=make()),
            basin.CmaEs(seed=1, **options),
            basin.CmaEsState([1, 1]),
            terminate_on=terminate_on,
        ).run()
        for terminate_on in ([], criteria)
    )
    assert by_default.reason is reason
    assert_same_run(by_default, one_by_one)


def test_the_step_tolerance_is_a_share_of_each_first_step():
    first = np.array([1e-3, 10.0])
    result = basin.minimize(sphere, [0.001, 10], sigma=first, seed=1, tol_x=1e-3, tol_fun=0)
    assert 3e-4 < (result.state.stds / first).max() < 1e-3


@pytest.mark.parametrize(
    ("objective", "accuracy"),
    [
        (lambda x: 1e-15 * sphere(x), 1e-6),
        (lambda x: 1e-200 * sphere(x), 1e-6),
        (lambda x: 1e15 * sphere(x), 1e-6),
        (lambda x: 1e6 + sphere(x), 1e-4),
        (lambda x: 1e12 + ellipsoid(4)(x), 0.1),
        (lambda x: 1e-20 * sphere(x) + max(sphere(x) - 0.1, 0), 1e-5),
        (noisy(1e-10, offset=600), 1e-4),
    ],
)
def test_the_scale_and_offset_of_the_values_do_not_fool_it(objective, accuracy):
    result = basin.minimize(objective, np.ones(4), seed=1)
    assert result.success
    assert np.abs(result.x).max() < accuracy


def test_variables_of_very_different_sizes_are_no_reason_to_stop():
    result = basin.minimize(lambda x: sphere(x * [1, 1e10]), [1, 1], sigma=1, seed=1)
    assert result.success
    assert result.fun < 1e-12


def test_a_sigma_lost_in_rounding_is_no_success():
    result = basin.minimize(sphere, [1e20, 1.0], sigma=1, seed=1)
    assert not result.success
    assert "larger sigma" in result.message


def test_it_looks_for_the_edge_of_a_plateau():
    result = basin.minimize(lambda x: min(sphere(x - 6), 36), [0, 0], sigma=0.3, seed=1)
    assert result.fun < 1e-10


@pytest.mark.parametrize(("centre", "radius"), [(0, 0.01), (40, 50)])
def test_it_finds_a_domain_that_the_first_generations_miss(centre, radius):
    def objective(x):
        return value if (value := sphere(x - centre)) < radius**2 else np.nan

    assert basin.minimize(objective, [0, 0], sigma=1, seed=1).fun < 1e-12
