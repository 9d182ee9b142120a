"""``AskTell`` as people with queued jobs or experiments use it."""

import pickle
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import basin
from basin import TerminationReason
from basin.api.methods.table import TABLE
from tests.helpers import rosenbrock, sphere
from tests.programs import run_python

START = [-1.2, 1.0, 0.5]
KINDS = ("cma-es", "portfolio", "lbfgs", "nelder-mead")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


def turn(search, objective=rosenbrock):
    points = search.ask()
    search.tell(points, [objective(x) for x in points])
    return points


def solve(search, objective=rosenbrock):
    asked = []
    while not search.stop():
        points = turn(search, objective)
        assert len(points)
        asked.extend(points)
    return np.array(asked)


def keys(points):
    return sorted(x.tobytes() for x in points)


# Points that are out.


@pytest.mark.parametrize("method", TABLE)
def test_three_workers_that_end_in_any_order_are_kept_busy_until_the_budget(method):
    search = basin.AskTell(START, method=method, seed=1, max_evals=120)
    random, out = np.random.default_rng(0), []
    while not search.stop():
        out.extend(search.ask(3 - len(out)))
        assert keys(search.pending) == keys(out)
        x = out.pop(random.integers(len(out)))
        search.tell(x, rosenbrock(x))
    assert 117 < search.result.nfev <= 120  # a gradient's probes are asked for only if all fit
    assert search.result.fun < 0.5 * rosenbrock(np.array(START))


@pytest.mark.parametrize("method", ["portfolio", "lbfgs", "trust-region"])
@pytest.mark.parametrize("budget", range(20, 50, 6))
def test_one_point_at_a_time_is_the_same_search(method, budget):
    options = {"method": method, "seed": 3, "max_evals": budget, "bounds": [(-2, 2)] * 3}
    single, asked = basin.AskTell(START, **options), []
    while not single.stop():
        asked.append(single.ask(1)[0])
        single.tell(asked[-1], rosenbrock(asked[-1]))
    np.testing.assert_array_equal(asked, solve(basin.AskTell(START, **options)))


def test_values_of_a_batch_that_is_never_completed_are_used():
    search = basin.AskTell(np.ones(4), seed=1, populations=2, target=1e-6, max_evals=5000)
    while not search.stop():
        for x in search.ask()[1:]:
            search.tell(x, sphere(x))
    assert search.stop() is TerminationReason.TARGET_COST


def test_a_point_of_a_run_that_has_ended_stays_pending():
    search = basin.AskTell([1, 1], seed=1, restarts="ipop", tol_x=0.3)
    slow = search.ask(1)
    while search.popsize < 24:
        turn(search, sphere)
    assert keys(slow)[0] in keys(search.pending)


def test_a_zero_may_come_back_without_its_sign():
    search = basin.AskTell([-0.0, 1.0], method="nelder-mead")
    search.tell(search.ask()[0] + 0.0, 1.0)
    assert not any((x == [0, 1]).all() for x in search.pending)


@pytest.mark.parametrize("method", KINDS[1:])
@pytest.mark.parametrize("digits", [2, 7])
def test_a_method_that_needs_its_own_points_refuses_rounded_ones(method, digits):
    search, twin = (
        basin.AskTell([1 / 3, 2 / 7], method=method, seed=1, max_evals=30) for _ in range(2)
    )
    points = search.ask()
    values = [rosenbrock(x) for x in points]
    with pytest.raises(ValueError, match=r"X\[0\] is none of the pending points"):
        search.tell(points.round(digits), values)
    assert search.result.nfev == 0
    search.tell(search.pending, values)
    turn(twin)
    np.testing.assert_array_equal(solve(search), solve(twin))


@pytest.mark.parametrize("method", TABLE)
def test_points_from_elsewhere_count_and_compete(method):
    space = {"a": (-2, 2), "b": basin.Parameter(0.3, fixed=True), "c": basin.Parameter(9, log=True)}
    if method == "bfgs":
        space["a"] = 0.0
    search = basin.AskTell(space, method=method, seed=1, max_evals=60)
    known = [{"a": 0.1, "b": 0.3, "c": 0.7}, {"a": 1.5, "b": 0.3, "c": 5.0}]
    search.tell(known, [0.59, 27.34])
    points = np.r_[search.ask(), [[0.0, 0.3, 0.1]]]
    search.tell(points, [sphere(x) for x in points])
    assert search.result.fun <= sphere(points[-1])
    told = 2 + len(points) + len(solve(search, sphere))
    assert search.result.nfev == told <= 60
    assert search.result.fun == sphere(search.result.x)


def test_a_local_method_starts_at_the_best_known_point():
    search = basin.AskTell([9, 9], method="lbfgs")
    assert search.popsize == 1
    search.tell([[5, 5], [1, 2]], [50, 5])
    points = search.ask()
    np.testing.assert_allclose(points, [[1, 2]] * 2, atol=1e-6)
    assert not (points == [1, 2]).all(axis=1).any()


@pytest.mark.parametrize("method", ["lbfgs", "nelder-mead"])
@pytest.mark.parametrize(("value", "success"), [(-1.0, False), (0.5, True)])
def test_convergence_is_no_success_for_a_better_point_from_elsewhere(method, value, success):
    search = basin.AskTell([1, 2], method=method)
    for _ in range(2):
        turn(search, sphere)
    search.tell([5, 5], value)
    solve(search, sphere)
    assert search.result.success == success
    assert (search.result.x.tolist() == [5, 5]) != success


@pytest.mark.parametrize("method", KINDS)
def test_a_point_off_a_log_scale_is_refused(method):
    search = basin.AskTell({"a": 1, "b": basin.Parameter(2, log=True)}, method=method, max_evals=9)
    with pytest.raises(ValueError, match=r"X\[0, 1\] .* log scale"):
        search.tell({"a": 1, "b": -2}, 0.0)
    assert search.result.nfev == 0


def test_complex_steps_are_refused():
    with pytest.raises(ValueError, match="needs complex points"):
        basin.AskTell(START, jac="cs")


# Told constraints.


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian", "barrier"])
@pytest.mark.parametrize("jac", [None, np.ones_like], ids=["differences", "jac"])
def test_told_constraints_are_met(method, jac):
    declared = [
        {"type": "ineq"},
        {"type": "ineq", "fun": lambda x: x[1] + 5},
        NonlinearConstraint(None, [-0.5, -9], [9, 9]),
    ]
    jac = None if method == "cma-es" else jac
    search = basin.AskTell([0.1, 0.2], method=method, jac=jac, constraints=declared, seed=1)
    while not search.stop():
        points = search.ask()
        search.tell(points, points.sum(axis=1), [[1 - sphere(x), *x] for x in points])
    assert search.result.success
    np.testing.assert_allclose(search.result.x, [-0.5, -np.sqrt(0.75)], atol=1e-5)


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: None, "constraints must be told too"),
        (lambda g: np.r_[g, g, g], "a row for each"),
        (lambda g: np.c_[g, g], "number of constraint values changed"),
        (lambda g: [["failed"]] * len(g), "constraints must be an array of real numbers"),
    ],
)
def test_bad_constraint_values_are_refused_and_change_nothing(method, change, message, path):
    options = {"method": method, "constraints": {"type": "ineq"}, "seed": 1}
    with basin.AskTell([1, 2], checkpoint=path, **options) as search:
        twin = basin.AskTell([1, 2], **options)
        for number in range(3):
            points = search.ask()
            np.testing.assert_array_equal(points, twin.ask())
            values, slack = points.sum(axis=1), 9 - (points**2).sum(axis=1, keepdims=True)
            if number == 1:
                with pytest.raises((TypeError, ValueError), match=message):
                    search.tell(points, values, change(slack))
            for each in (search, twin):
                each.tell(points, values, slack)
    assert len(basin.load_run(path).points) == search.result.nfev == twin.result.nfev


# The checkpoint.

DAY = """
import os, signal, sys
import basin
from scipy.optimize import rosen as rosenbrock

search = basin.AskTell([-1.2, 1, 0.5], method=sys.argv[1], max_evals=60, checkpoint=sys.argv[2])
for _ in range(3):
    points = search.ask()
    search.tell(points, [rosenbrock(x) for x in points])
for x in search.ask()[1:]:
    search.tell(x, rosenbrock(x))
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("method", KINDS)
def test_a_killed_process_loses_neither_values_nor_points(method, path):
    done = run_python("-c", DAY, method, path, cwd=path.parent, check=False)
    assert done.returncode == -signal.SIGKILL, done.stderr
    before = basin.load_run(path)
    with basin.AskTell(START, method=method, max_evals=60, checkpoint=path) as search:
        assert (len(search.pending), search.result.nfev) == (1, len(before.points))
        out, later = search.pending, solve(search)
    np.testing.assert_array_equal(later[:1], out)
    unbroken = basin.AskTell(START, method=method, max_evals=60, seed=search.result.seed)
    assert keys([*before.points, *later]) == keys(solve(unbroken))
    stored = basin.load_run(path).result
    assert (stored.fun, stored.nfev, stored.nit) == (unbroken.result.fun, 60, unbroken.result.nit)


def test_after_opening_ask_repeats_the_points_that_are_out_unless_it_is_given_a_count(path):
    with basin.AskTell(START, checkpoint=path) as search:
        out = search.ask()
    with basin.AskTell(START, checkpoint=path) as search:
        search.tell(out[0], 1.0)
        new = search.ask(2)
        assert keys(search.pending) == keys([*out[1:], *new])
        assert keys(search.ask()) == keys(out[1:])
        assert not set(keys(search.ask())) & set(keys([*out, *new]))


@pytest.mark.parametrize("method", TABLE)
def test_a_larger_budget_goes_on(method, path):
    asked, options = [], {"x0": START, "method": method, "seed": 1}
    for budget in (17, 17, 31, 45):
        with basin.AskTell(max_evals=budget, checkpoint=path, **options) as search:
            asked.extend(solve(search))
        assert search.stop() is TerminationReason.MAX_COST_EVALS
        assert search.result.nfev == len(asked) <= budget
    # The portfolio plans by its budget, and cma-inject spends a remainder on its mean.
    if method not in ("portfolio", "differential-evolution", "cma-inject"):
        np.testing.assert_array_equal(asked, solve(basin.AskTell(max_evals=45, **options)))


@pytest.mark.parametrize("method", TABLE)
def test_without_a_usable_snapshot_it_goes_on_from_the_values(method, path):
    options = {"x0": START, "method": method, "seed": 1, "max_evals": 150, "checkpoint": path}
    with basin.AskTell(**options) as search:
        while search.result.nfev < 60:
            turn(search)
        out, before = search.ask(), search.result
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM records WHERE name = 'snapshot'")
    with basin.AskTell(**options) as search:
        assert (search.result.fun, search.result.nfev) == (before.fun, before.nfev)
        assert search.result.nit == before.nit
        assert keys(search.ask()) == keys(out)
    with basin.AskTell(**options) as search:
        assert keys(search.pending) == keys(out)
        later = solve(search)
    assert search.result.nfev == before.nfev + len(later) <= 150
    assert search.result.fun <= before.fun
    assert not (later == START).all(axis=1).any()


def test_a_value_is_kept_although_the_gradient_then_raises(path):
    def gradient(x):
        if is_broken:
            raise OSError("the licence server is down")
        return 2 * x

    is_broken = True
    search = basin.AskTell([1, 2], jac=gradient, checkpoint=path)
    with search, pytest.raises(OSError, match="licence"):
        turn(search, sphere)
    is_broken = False
    with basin.AskTell([1, 2], jac=gradient, checkpoint=path) as search:
        assert (search.result.nfev, len(search.pending)) == (1, 0)
        assert not (solve(search, sphere) == [1, 2]).all(axis=1).any()
        assert search.result.success


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (NonlinearConstraint(None, 0, 1), NonlinearConstraint(None, 0, 2)),
        ({"type": "ineq"}, {"type": "eq"}),
        (NonlinearConstraint(sphere, 0, 1), NonlinearConstraint(sphere, 0, 2)),
    ],
)
def test_a_file_with_other_constraints_is_refused(first, second, path):
    is_told = getattr(first, "fun", None) is None
    with basin.AskTell(START, constraints=first, checkpoint=path) as search:
        search.tell(search.ask(1), 1.0, 0.5 if is_told else None)
    with pytest.raises(ValueError, match="different problem"):
        basin.AskTell(START, constraints=second, checkpoint=path)
    with basin.AskTell(START, constraints=first, checkpoint=path) as search:
        assert search.result.nfev == 1


def test_one_object_has_the_file_until_it_is_closed(path):
    with basin.AskTell(START, checkpoint=path) as search:
        turn(search)
        with pytest.raises(ValueError, match="in use"):
            basin.AskTell(START, checkpoint=path)
        turn(pickle.loads(pickle.dumps(search)))
    search.close()
    assert [each.name for each in path.parent.iterdir()] == [path.name]
    assert search.result.nfev == len(basin.load_run(path).points) == search.popsize
    with pytest.raises(ValueError, match="closed"):
        search.ask()
    with pytest.raises(ValueError, match="it was made by AskTell"):
        basin.minimize(rosenbrock, START, checkpoint=path)
