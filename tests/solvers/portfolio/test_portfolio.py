import pickle
import time
from types import SimpleNamespace

import numpy as np
import pytest

import basin
from basin import TerminationReason, testfunctions
from basin.sampling.policy import PolicySampler
from basin.solvers.cma import surrogate
from basin.solvers.cma.sampler import CmaSampler
from basin.solvers.portfolio.descents import PolishRegime
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere


def portfolio(function, x0, **options):
    return basin.minimize(function, x0, **{"method": "portfolio", "sigma": 2, "seed": 1} | options)


def rotated(function, n):
    rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    return lambda x: function(rotation @ (x - 1))


def shares_of(function, bounds, **options):
    """The share of the evaluations that each regime has had."""
    result = basin.search(function, bounds, seed=1, **options)
    return {each.name: each.spent / result.nfev for each in result.state.sampler.regimes}


@pytest.mark.parametrize("budgets", [{}, {"max_iter": 10}, {"max_evals": np.inf, "target": 0}])
def test_it_refuses_to_start_without_a_budget(budgets):
    function = Recorder(sphere)
    with pytest.raises(ValueError, match="give max_evals or max_time"):
        portfolio(function, [1, 1], **budgets)
    assert function.calls == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate_batch": 0}, "at least 1"),
        ({"surrogate": False, "surrogate_batch": 2}, "needs surrogate=True"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"sigma": 1e305}, "must be below 1e200"),
        ({"jac": True}, "cannot use jac"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        portfolio(sphere, [1, 1], max_evals=10, **options)


@pytest.mark.parametrize(("per_variable", "reserve"), [(100, 12.5), (200, 25), (400, 40)])
def test_the_polish_waits_until_a_whole_descent_or_an_eighth_is_left(per_variable, reserve):
    def is_polishing(left):
        plan.ahead, plan.archive.count = 4 * left, 4 * (per_variable - left)
        return PolishRegime().weight(plan) > 0

    plan = portfolio(rosenbrock, np.zeros(4), max_evals=100).state.sampler
    plan.holder = SimpleNamespace(core=None)
    assert is_polishing(reserve - 0.25) and not is_polishing(reserve + 0.25)


def test_too_many_variables_are_refused_with_an_alternative():
    with pytest.raises(ValueError, match="covariance='diagonal'"):
        portfolio(sphere, np.ones(10**6), max_evals=10)


@pytest.mark.parametrize(
    ("function", "n", "per_variable"),
    [
        (lambda x: testfunctions.rastrigin(x - 7), 20, 250),  # separable, and 3.5 σ away
        (rotated(testfunctions.elliptic, 8), 8, 20),
        (rotated(testfunctions.schwefel_1_2, 50), 50, 150),  # too large for a full model
        (rotated(lambda x: np.sqrt(testfunctions.discus(x)), 4), 4, 150),
        (rosenbrock, 6, 300),
        (rotated(testfunctions.ackley, 5), 5, 1000),
        (rotated(testfunctions.rastrigin, 3), 3, 5000),
    ],
)
def test_each_kind_of_problem_is_solved_within_its_budget(function, n, per_variable):
    # In 50 variables, a descent on forward differences may end near 1e-6.
    target = 1e-5 if n == 50 else 1e-7
    result = portfolio(function, np.zeros(n), max_evals=per_variable * n, target=target)
    assert result.reason is TerminationReason.TARGET_COST


def test_a_narrow_basin_away_from_the_trend_is_found():
    def two_wells(x):
        return min(1 + sphere(x), 3 * sphere(x - [2, -2, 1]))

    found = [
        portfolio(two_wells, np.zeros(3), max_evals=3000, target=1e-8, seed=k) for k in range(8)
    ]
    assert sum(result.success for result in found) >= 4


@pytest.mark.parametrize("function", [sphere, rosenbrock])
def test_every_small_budget_is_spent_exactly(function):
    for budget in range(1, 61):
        recorder = Recorder(function)
        result = portfolio(recorder, [2, -1, 3], max_evals=budget)
        assert result.nfev == recorder.calls == budget
        assert result.reason is TerminationReason.MAX_COST_EVALS
        assert result.fun == function(result.x) == min(recorder.values)


@pytest.mark.parametrize("function", [sphere, lambda x: sphere(x) + 0.1 * np.sum(x) ** 2])
@pytest.mark.parametrize("surrogate", [True, False])
def test_bounds_hold_through_every_stage(function, surrogate):
    recorder = Recorder(lambda x: function(x - [5, 0, 0, 0, 0]))
    lower, upper = np.array([(0, 1), (-np.inf, np.inf), (0.5, np.inf), (2, 2), (-1, 1)]).T
    bounds = list(zip(lower, upper, strict=True))
    x0 = [0, 3, 0.5, 2, 1]
    result = portfolio(recorder, x0, bounds=bounds, max_evals=2500, surrogate=surrogate, sigma=None)
    assert np.all((lower <= recorder.points) & (recorder.points <= upper))
    free = 0 if function is sphere else 0.125
    np.testing.assert_allclose(result.x, [1, free, 0.5, 2, free], atol=1e-5)


@pytest.mark.parametrize("surrogate", [True, False])
def test_the_units_of_variables_and_values_do_not_matter(surrogate):
    units = np.array([1e6, 1, 1e-6])
    options = {"max_evals": 450 if surrogate else 1500, "sigma": units, "surrogate": surrogate}
    result = portfolio(lambda x: 1e-15 * rosenbrock(x / units), -units, **options)
    np.testing.assert_allclose(result.x / units, 1, atol=1e-4)


@pytest.mark.parametrize("rejected", [np.nan, np.inf])
@pytest.mark.parametrize("x0", [[5], [5, 5, 5], [-0.5, 1]])
def test_rejected_points_are_survived_even_at_the_start(rejected, x0):
    def function(x):
        return np.sum(x - np.log(x)) if x.min() > 0 else rejected

    np.testing.assert_allclose(portfolio(function, x0, max_evals=800).x, 1, atol=1e-5)


def test_degenerate_problems_stop_with_their_own_reason():
    def reason(function, **options):
        return portfolio(function, [0, 0], max_evals=5000, **options).reason

    assert reason(lambda x: x[0] + x[1]) is TerminationReason.UNBOUNDED
    assert reason(lambda x: -np.inf) is TerminationReason.UNBOUNDED
    assert reason(lambda x: np.nan) is TerminationReason.NO_FINITE_VALUE
    assert reason(lambda x: 1.0) is TerminationReason.MAX_COST_EVALS
    assert reason(sphere, bounds=[(0, 0)] * 2) is TerminationReason.SOLVER_CONVERGED


def test_the_run_is_the_same_however_it_is_evaluated():
    function, options = testfunctions.ackley, {"max_evals": 1500, "surrogate_batch": 2}
    serial = portfolio(function, [9, 9], **options)
    assert_same_run(serial, portfolio(function, [9, 9], vectorized=True, **options))
    assert_same_run(serial, portfolio(function, [9, 9], n_jobs=2, backend="threads", **options))
    assert_same_run(serial, portfolio(function, [9, 9], max_time=1e4, **options))
    assert_same_run(serial, pickle.loads(pickle.dumps(serial)))


@pytest.mark.parametrize("function", [testfunctions.rastrigin, testfunctions.ackley])
def test_a_checkpoint_resumes_in_any_stage(function, tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) % 131 == 3:
            raise KeyboardInterrupt
        return function(x)

    interruptions = 0
    while True:
        try:
            result = portfolio(interrupted, [3, 3], max_evals=1500, checkpoint=tmp_path / "run.db")
            break
        except KeyboardInterrupt:
            interruptions += 1
    assert len(calls) <= 1500 + interruptions
    np.testing.assert_array_equal(result.x, portfolio(function, [3, 3], max_evals=1500).x)


def test_a_smooth_function_goes_to_the_models_and_a_rough_one_to_differential_evolution():
    box = [(-5, 5)] * 6
    smooth = shares_of(rotated(testfunctions.elliptic, 6), box, max_evals=1200, target=1e-8)
    assert smooth["DifferenceRegime"] < 0.1 < smooth["WideRegime"] + smooth["DescentRegime"]

    def rough(x):
        return np.abs(x - np.roll(x, 1) / 2).max() ** 0.5 + hash(tuple(x.round(1))) % 100 / 50

    assert shares_of(rough, box, max_evals=1200)["DifferenceRegime"] > 0.4


def test_a_tiny_budget_goes_mostly_to_the_radial_model_and_a_large_one_hardly():
    function, box = rotated(testfunctions.ackley, 4), [(-5, 5)] * 4
    assert shares_of(function, box, max_evals=40)["RadialRegime"] >= 0.5
    assert shares_of(function, box, max_evals=1000)["RadialRegime"] < 0.02


def test_a_model_that_does_not_pay_is_seldom_fitted(monkeypatch):
    fits = []
    fit = surrogate.fit_model
    monkeypatch.setattr(surrogate, "fit_model", lambda *a: fits.append(len(a[1])) or fit(*a))
    random, n = np.random.default_rng(1), 20
    result = portfolio(lambda x: random.random(), np.zeros(n), max_evals=8000)
    wide = result.state.sampler.regimes[1]
    generations = wide.spent / wide.popsize
    assert generations > 30
    # Each generation of a surrogate that is not trusted takes eight fits.
    assert 0 < sum(size > 250 for size in fits) < 3 * generations


def test_against_the_clock_only_a_slow_function_gets_a_surrogate():
    def slow(x):
        time.sleep(0.002)
        return rosenbrock(x)

    def first_run(function, n):
        def has_a_run(progress):
            return bool(progress.state.sampler.regimes[1].members)

        result = portfolio(function, np.zeros(n), max_time=1e3, callback=has_a_run)
        return result.state.sampler.regimes[1].members[0].inner

    assert isinstance(first_run(slow, 3), PolicySampler)
    assert isinstance(first_run(rosenbrock, 43), CmaSampler)
    assert portfolio(rosenbrock, [0, 0], max_time=0.05).reason is TerminationReason.MAX_TIME


def test_without_a_batch_size_a_generation_is_still_one_batch():
    sizes = []

    def function(points):
        sizes.append(len(points))
        return testfunctions.rastrigin(points @ np.tri(4))

    portfolio(function, np.ones(4), max_evals=1500, vectorized=True, surrogate=False)
    assert max(sizes) >= 8
