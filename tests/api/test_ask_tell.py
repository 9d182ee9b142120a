import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import basin
from basin import TerminationReason
from tests.helpers import Recorder, rosenbrock, sphere


def turn(search, objective=sphere):
    points = search.ask()
    search.tell(points, [objective(x) for x in points])
    return points


def solve(search, objective=sphere):
    while not search.stop():
        turn(search, objective)
    return search.result


def test_it_evaluates_the_points_that_minimize_does():
    options = {"sigma": 0.5, "seed": 1, "bounds": [(-2, 2)] * 3}
    by_hand, for_us = Recorder(rosenbrock), Recorder(rosenbrock)
    result = solve(basin.AskTell([0, 0, 0], **options), by_hand)
    expected = basin.minimize(for_us, [0, 0, 0], **options)
    np.testing.assert_array_equal(by_hand.points, for_us.points[:-1])
    assert (result.reason, result.nit, result.nfev) == (
        expected.reason,
        expected.nit,
        by_hand.calls,
    )
    assert (result.fun, result.success, result.seed) == (min(by_hand.values), True, 1)


def test_one_at_a_time_in_any_order_is_the_same_search():
    whole, single = (basin.AskTell([1, 2, 3], seed=1) for _ in range(2))
    for generation in range(20):
        points = turn(whole)
        np.testing.assert_array_equal([single.ask(1)[0] for _ in points], points)
        for x in np.random.default_rng(generation).permutation(points):
            single.tell(x, sphere(x))
    assert single.result.nit == 20


def test_asking_again_gives_new_points_and_all_are_used():
    search = basin.AskTell([1, 2, 3], seed=1)
    points = np.r_[search.ask(), search.ask(), search.ask(7), search.ask(0)]
    assert len(np.unique(points, axis=0)) == 21
    search.tell(points, [sphere(x) for x in points])
    assert (search.result.nit, search.result.nfev) == (3, 21)


@pytest.mark.parametrize("options", [{}, {"populations": 2}, {"restarts": "ipop", "tol_x": 0.1}])
def test_late_and_lost_values_do_not_keep_it_from_converging(options):
    search = basin.AskTell(np.ones(5), seed=1, target=1e-3, max_evals=50_000, **options)
    random, out = np.random.default_rng(0), list(search.ask(8))
    while not search.stop():
        x = out.pop(random.integers(8))
        if random.random() > 0.1:
            search.tell(x, sphere(x))
        out.extend(search.ask(1))
    assert search.stop() is TerminationReason.TARGET_COST


def test_with_far_more_points_out_than_a_generation_most_runs_reach_the_target():
    def reaches_it(seed):
        search = basin.AskTell(np.zeros(4), sigma=1, seed=seed, target=1e-8, max_evals=30_000)
        out = list(search.ask(40))
        while not search.stop():
            x = out.pop(0)
            search.tell(x, rosenbrock(x))
            out.extend(search.ask(1))
        return search.stop() is TerminationReason.TARGET_COST

    assert sum(map(reaches_it, range(1, 6))) >= 3


def test_points_that_the_caller_has_changed_stand_in_for_those_asked():
    search = basin.AskTell(np.ones(4), seed=1, target=1e-20, tol_fun=0)
    while not search.stop():
        points = search.ask().astype(np.float32)
        search.tell(points, [sphere(x) for x in points])
    assert search.result.success
    assert search.result.nit == search.result.nfev // 8
    assert len(search.pending) <= 101 * 8 < search.result.nfev


def test_the_caller_may_overwrite_what_it_was_given_and_what_it_told():
    careful, careless = (basin.AskTell([1, 2], seed=1) for _ in range(2))
    for _ in range(5):
        turn(careful)
        points = careless.ask()
        values = (points**2).sum(axis=1)
        careless.tell(points, values)
        points[:], values[:] = 0, 0
    np.testing.assert_array_equal(careless.result.x, careful.result.x)
    np.testing.assert_array_equal(careless.state.population, careful.state.population)


@pytest.mark.parametrize("count", [1, 3, 100])
def test_known_points_warm_the_search_up(count):
    known = np.r_[[[0.01] * 6], np.random.default_rng(0).uniform(20, 60, (count - 1, 6))]
    warm, cold = (basin.AskTell([40] * 6, 1, seed=1) for _ in range(2))
    warm.tell(known, [sphere(x) for x in known])
    assert (warm.result.fun, warm.result.nfev) == (sphere(known[0]), count)
    for _ in range(12):
        assert turn(warm).shape == turn(cold).shape == (9, 6)
    assert sphere(warm.state.param) < 0.5 * sphere(cold.state.param)


@pytest.mark.parametrize("budget", [1, 6, 10, 12])
def test_the_usual_loop_spends_its_budget_exactly(budget):
    search = basin.AskTell([1, 1], seed=1, max_evals=budget)
    while not search.stop():
        points = search.ask()
        search.tell(points, map(sphere, points))
    assert (search.result.nfev, search.stop()) == (budget, TerminationReason.MAX_COST_EVALS)
    assert len(search.ask()) == 6


def test_an_injected_point_is_asked_next():
    search = basin.AskTell([1, 1], seed=1, bounds=[(0, 5)] * 2)
    search.inject([3, 7])
    np.testing.assert_allclose(search.ask()[0], [3, 5])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"decomposition": "lapack"},
        {"decomposition": "jacobi"},
        {"covariance": "diagonal"},
        {"integrality": [1, 0, 0], "bounds": [(-9, 9)] * 3},
    ],
    ids=str,
)
@pytest.mark.parametrize("objective", [sphere, np.sum, lambda x: sphere(x - 3), lambda x: 1.0])
def test_the_state_stays_finite_long_past_convergence(options, objective):
    search = basin.AskTell([1, 2, 3], seed=1, popsize=4, **options)
    for _ in range(10_000 if not options else 2000):
        points = turn(search, objective)
    assert np.isfinite([*points.flat, *search.state.stds, search.state.sigma]).all()
    assert search.stop() is not None


@pytest.mark.parametrize("distance", [1e3, 1e150, 1e308])
def test_points_far_from_the_mean_leave_it_finite(distance):
    search = basin.AskTell([1, 2, 3], seed=1)
    solve(search)
    for _ in range(50):
        search.tell(distance * np.sign(search.ask()), -np.arange(7.0))
    assert np.isfinite([*search.ask().flat, search.state.sigma]).all()


def test_saved_between_ask_and_tell_it_goes_on_in_a_new_process():
    search = basin.AskTell([1, 2, 3], seed=1, max_iter=40)
    turn(search)
    points = search.ask()
    program = (
        "import pickle, sys\n"
        "search, points = pickle.load(sys.stdin.buffer)\n"
        "while not search.stop():\n"
        "    search.tell(points, (points**2).sum(axis=1)); points = search.ask()\n"
        "pickle.dump(search.result.x, sys.stdout.buffer)"
    )
    saved, twin = pickle.dumps((search, points)), copy.deepcopy(search)
    elsewhere = pickle.loads(subprocess.check_output([sys.executable, "-c", program], input=saved))
    for here in (search, twin):
        here.tell(points, (points**2).sum(axis=1))
        np.testing.assert_array_equal(solve(here, lambda x: (x**2).sum()).x, elsewhere)


def test_threads_may_share_it():
    search = basin.AskTell(np.ones(4), seed=1)

    def work(_):
        x = search.ask(1)[0]
        search.tell(x, sphere(x))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(800)))
    assert search.result.nfev == 800
    assert search.result.fun < 1e-3


def test_constraints_are_honoured():
    disc = {"type": "ineq", "fun": lambda x: 1 - sphere(x)}
    result = solve(basin.AskTell([3, 3], seed=1, constraints=disc), np.sum)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-7)


def test_before_any_value_the_result_is_the_start():
    result = basin.AskTell([1, 2]).result
    assert (result.x.tolist(), result.nfev, result.success, result.reason) == (
        [1, 2],
        0,
        False,
        None,
    )


def test_one_variable_takes_flat_lists():
    search = basin.AskTell(0.0, seed=1)
    while not search.stop():
        x = search.ask().ravel()
        search.tell(x, (x - 3) ** 2)
    assert search.result.x == pytest.approx([3], abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, f: (x, f[:-1]), "one number for each of the 6 points"),
        (lambda x, f: (x.T, f), "rows of them"),
        (lambda x, f: (x, [None] * 6), "values must be an array of real numbers"),
        (lambda x, f: (x * np.nan, f), r"X\[0, 0\] is nan"),
        (lambda x, f: (x + 9, f), r"X\[0\]\[0\] .* within its bounds"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(change, message):
    search, twin = (basin.AskTell([1, 1], seed=1, bounds=[(0, 5)] * 2) for _ in range(2))
    points = search.ask()
    values = [sphere(x) for x in points]
    with pytest.raises((ValueError, TypeError), match=message):
        search.tell(*change(points, values))
    search.tell(points, values)
    turn(twin)
    assert search.result.nfev == 6
    np.testing.assert_array_equal(search.ask(), twin.ask())


def test_a_misspelt_option_gets_the_nearest_name():
    with pytest.raises(TypeError, match="Did you mean 'bounds'"):
        basin.AskTell([1], bound=[(0, 1)])
