import contextlib
import itertools
import pickle
import threading
import time

import numpy as np
import pytest
import scipy.optimize

import basin
from basin import Parameter, TerminationReason
from basin.testfunctions import ackley, rastrigin
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere

BOX = [(-5, 5)] * 4
TARGET = np.array([1.0, -2.0, 0.3, 2.6])
SPACE = {
    "rate": Parameter(None, 1e-6, 1, log=True),
    "stages": Parameter(None, 1, 20, integer=True),
    "width": (0.5, 4),
    "shift": 0.0,
    "mass": Parameter(2.0, fixed=True),
}
#: It holds x[3] at 2, where the least value of the bowl is 0.36.
LIMIT = {"type": "ineq", "fun": lambda x: 4 - x[3] ** 2}


def bowl(x):
    return sphere(x - TARGET) + 0.5 * (x[0] - 1) * (x[2] - 0.3)


def named(p):
    parts = np.log10(p["rate"]) + 4, (p["stages"] - 7.2) / 3, p["width"] - 1, p["shift"] - 0.5
    return sphere(np.array(parts)) + p["mass"]


def in_rows(function, sizes):
    def vectorized(points):
        sizes.append(len(points))
        return np.array([function(x) for x in points])

    return vectorized


def test_it_succeeds_at_its_budget_where_minimize_makes_no_claim():
    options = {"max_evals": 300, "seed": 1, "batch_size": 4}
    found = basin.search(bowl, BOX, **options)
    assert (found.success, found.reason) == (True, TerminationReason.MAX_COST_EVALS)
    assert (found.nfev, found.nit, found.batch_size) == (300, 75, 4)
    np.testing.assert_allclose(found.x, TARGET, atol=1e-5)

    same = basin.minimize(bowl, np.zeros(4), bounds=BOX, method="portfolio", **options)
    assert not same.success
    np.testing.assert_array_equal(same.x, found.x)


def test_it_fails_without_a_finite_feasible_point_or_when_stopped():
    never = {"type": "ineq", "fun": lambda x: -1 - x[0] ** 2}
    result = basin.search(bowl, BOX, max_evals=200, constraints=never, seed=1)
    assert not result.success
    assert "no feasible point" in result.message
    assert not basin.search(lambda x: np.nan, BOX, max_evals=50, seed=1).success
    assert not basin.search(bowl, BOX, max_evals=50, callback=lambda _: True).success


@pytest.mark.parametrize("x0", [None, {"stages": 3}, [0.5, 3, 1, 0, 2]])
def test_named_parameters(x0):
    calls = []
    result = basin.search(
        lambda p: calls.append(p) or named(p), SPACE, x0=x0, max_evals=400, seed=1
    )
    assert calls[0]["stages"] == (10 if x0 is None else 3)
    assert {type(p["stages"]) for p in calls} == {int}
    expected = {"rate": 1e-4, "stages": 7, "width": 1, "shift": 0.5, "mass": 2}
    assert result.params == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("bounds", [BOX, np.array(BOX), scipy.optimize.Bounds([-5] * 4, 5)])
def test_the_first_point_is_the_guess_or_else_the_middle(bounds):
    for x0, first in ((None, np.zeros(4)), (TARGET, TARGET)):
        function = Recorder(bowl)
        basin.search(function, bounds, x0=x0, max_evals=3)
        np.testing.assert_array_equal(function.points[0], first)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (BOX, {"max_evals": None}, "give max_evals or max_time"),
        ([(0, 1), (0, None)], {}, r"bounds\[1\] is \(0.0, inf\), but search needs a finite box"),
        ([], {}, "bounds is empty"),
        (None, {}, "bounds must be"),
        ([0, 1], {}, r"bounds\[0\] is 0"),
        ([(1, 0)], {}, "bound"),
        ([Parameter(1)], {}, "needs a name"),
        (BOX, {"x0": [9, 0, 0, 0]}, "x0"),
        (BOX, {"x0": [0, 0]}, "x0 has 2 variables"),
        (BOX, {"x0": {"a": 1}}, "no names"),
        (SPACE, {"x0": {"stage": 1}}, "stages"),
        (SPACE, {"x0": {"stages": 1.5}}, "'stages' at 1.5, but that parameter is an integer"),
        (SPACE, {"x0": {"mass": 3}}, "'mass' at 3.0, outside its bounds"),
        (SPACE, {"integrality": True}, "say it in each basin.Parameter"),
        ([(0.2, 0.8)], {"integrality": True}, "holds none"),
        (BOX, {"noisy": "yes"}, "noisy"),
        (BOX, {"batch_size": 0}, "batch_size"),
        (BOX, {"batch_size": 10**12}, "smaller batch_size"),
        (BOX, {"max_eval": 3}, "max_eval"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(bounds, options, message):
    function = Recorder(bowl)
    with pytest.raises((TypeError, ValueError), match=message):
        basin.search(function, bounds, **{"max_evals": 10} | options)
    assert function.calls == 0


KINDS = {
    "plain": {},
    "integers": {"integrality": [True, True, False, False]},
    "constraints": {"constraints": LIMIT},
    "noise": {"noisy": True},
    "all": {"integrality": [True, True, False, False], "constraints": LIMIT, "noisy": True},
}


@pytest.mark.parametrize("size", [1, 2, 7, 64, 1024])
@pytest.mark.parametrize("kind", KINDS)
def test_every_round_is_full(size, kind):
    sizes, rounds = [], {1: 150, 2: 100, 7: 60, 64: 12, 1024: 3}[size]
    function = in_rows(lambda x: np.nan if x[0] < -3 else ackley(x), sizes)
    options = {"batch_size": size, "vectorized": True, "seed": size, **KINDS[kind]}
    assert basin.search(function, BOX, max_evals=size * rounds + 1, **options).success
    assert sizes == [size] * rounds + [1]


def test_the_workers_set_the_batch_size_and_nothing_else():
    options = {"max_evals": 240, "seed": 1}
    threaded = basin.search(rastrigin, BOX, n_jobs=3, backend="threads", **options)
    assert threaded.batch_size == 3
    assert_same_run(threaded, basin.search(rastrigin, BOX, batch_size=3, **options))
    assert_same_run(threaded, basin.search(rastrigin, BOX, batch_size=3, n_jobs=2, **options))
    assert_same_run(threaded, pickle.loads(pickle.dumps(threaded)))


def test_more_cores_get_further_in_the_same_rounds():
    ends = [
        basin.search(rosenbrock, BOX, max_evals=40 * size, batch_size=size, seed=1).fun
        for size in (1, 8, 64)
    ]
    assert ends == sorted(ends, reverse=True)


@pytest.mark.parametrize(
    ("integers", "constrained", "noisy", "failing"), list(itertools.product([0, 1], repeat=4))
)
def test_integers_constraints_noise_and_failures_in_any_mixture(
    integers, constrained, noisy, failing
):
    random = np.random.default_rng(1)

    def simulate(x):
        if failing and x[1] + x[2] > 1.5:
            raise ArithmeticError
        value = bowl(x) + noisy * random.normal(0, 0.05)
        return basin.Outputs(value, nonpositive=[x[3] ** 2 - 4] * constrained, info={"x": x[3]})

    options = {"integrality": [integers] * 2 + [0] * 2, "on_error": "reject", "noisy": bool(noisy)}
    result = basin.search(
        simulate, BOX, max_evals=600 + 600 * noisy, batch_size=6, seed=2, **options
    )
    assert result.success
    assert result.info == {"x": result.x[3]}
    assert bowl(result.x) - 0.36 * constrained < (0.03 if noisy else 1e-5)
    assert result.fun == pytest.approx(bowl(result.x), abs=0.04 * noisy)
    assert result.x[3] <= 2 or not constrained


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("is_linear", [False, True])
def test_equalities_are_met(is_linear, noisy):
    random = np.random.default_rng(1)
    equality = (
        scipy.optimize.LinearConstraint([1, 1, 1, 0], 2, 2)
        if is_linear
        else scipy.optimize.NonlinearConstraint(sphere, 4, 4)
    )
    expected = scipy.optimize.minimize(bowl, TARGET, constraints=equality, tol=1e-12)
    options = {"constraints": equality, "noisy": noisy, "max_evals": 1500 if noisy else 300}
    result = basin.search(
        lambda x: bowl(x) + noisy * random.normal(0, 0.01), BOX, seed=1, **options
    )
    assert result.success
    assert result.constraint_violation <= 1e-8
    assert bowl(result.x) == pytest.approx(expected.fun, abs=0.03 if noisy else 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_with_noise_no_lucky_draw_is_the_result_or_reaches_the_target(seed):
    random = np.random.default_rng(seed)
    function = Recorder(lambda x: bowl(x) + random.normal())
    result = basin.search(function, BOX, max_evals=2000, noisy=True, seed=seed, target=-1.5)
    assert result.reason is TerminationReason.MAX_COST_EVALS
    assert min(function.values) < -2 < -0.5 < result.fun
    assert bowl(result.x) < 0.2


@pytest.mark.parametrize("size", [1, 16])
@pytest.mark.parametrize(
    "options", [{}, {"constraints": {"type": "ineq", "fun": lambda x: x[0] - 1}}]
)
def test_a_small_lattice_is_evaluated_once_and_the_search_ends(size, options):
    table = np.random.default_rng(1).random((5, 5, 5))
    function = Recorder(lambda x: table[tuple(x.astype(int))])
    given = {"integrality": True, "max_evals": 500, "batch_size": size, "seed": 1}
    result = basin.search(function, [(0, 4)] * 3, **given, **options)
    assert (result.success, result.reason) == (True, TerminationReason.SOLVER_CONVERGED)
    assert len(np.unique(function.points, axis=0)) == function.calls == 125
    assert result.fun == table[bool(options) :].min()


@pytest.mark.parametrize("size", [1, 32])
def test_it_learns_to_stay_out_of_a_third_of_the_box(size):
    def function(x):
        return np.nan if x[1] > 5 / 3 else rastrigin(np.tri(6) @ (x - 1.2) / 2)

    recorder = Recorder(function)
    basin.search(recorder, [(-5, 5)] * 6, max_evals=2000, batch_size=size, seed=1)
    assert np.isnan(recorder.values[500:]).mean() < 0.08


@pytest.mark.parametrize("kind", ["plain", "integers", "constraints"])
def test_an_asynchronous_search_goes_on_while_one_point_is_held(kind):
    calls, release = itertools.count(1), threading.Event()

    def function(x):
        if (call := next(calls)) in (3, 60):
            assert release.wait(60)
        elif call == 550:
            release.set()
        return bowl(x)

    options = {"n_jobs": 6, "backend": "threads", "asynchronous": True, **KINDS[kind]}
    result = basin.search(function, BOX, max_evals=600, seed=1, **options)
    assert result.nfev == 600
    assert result.fun - 0.36 * (kind == "constraints") < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_resumes_exactly(kind, tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) % 97 == 3:
            raise KeyboardInterrupt
        return ackley(x)

    options, result = {"max_evals": 400, "batch_size": 5, "seed": 1, **KINDS[kind]}, None
    while result is None:
        with contextlib.suppress(KeyboardInterrupt):
            result = basin.search(interrupted, BOX, checkpoint=tmp_path / "run.db", **options)
    assert len(calls) == 400 + 5
    assert_same_run(result, basin.search(ackley, BOX, **options))
    stored = basin.load_run(tmp_path / "run.db").result
    assert (stored.success, stored.batch_size, stored.fun) == (True, 5, result.fun)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("how", ["ended", "killed", "asynchronous"])
def test_it_goes_on_with_a_larger_budget_and_other_workers(kind, how, tmp_path):
    calls = []

    def function(x):
        calls.append(x)
        if how == "killed" and len(calls) == 51:
            raise KeyboardInterrupt
        return bowl(x) + (x[2] - 0.3) ** 4

    options = {"checkpoint": tmp_path / "run.db", "backend": "threads", "seed": 1, **KINDS[kind]}
    options["asynchronous"] = how == "asynchronous"
    with contextlib.suppress(KeyboardInterrupt):
        basin.search(function, BOX, max_evals=60, n_jobs=2, **options)
    paid, calls[:] = len(basin.load_run(tmp_path / "run.db").points), [None] * 100
    result = basin.search(function, BOX, max_evals=700, n_jobs=5, **options)
    assert (result.nfev, result.batch_size, len(calls) - 100) == (700, 5, 700 - paid)
    assert result.success
    assert result.fun - 0.36 * ("constraints" in options) < 0.05


@pytest.mark.parametrize("noisy", [False, True])
def test_it_plans_for_the_clock(noisy):
    def slow(x):
        time.sleep(0.002)
        return bowl(x)

    ends = []
    options = {"max_time": 1, "noisy": noisy, "seed": 1}
    result = basin.search(slow, BOX, callback=lambda p: ends.append(p.state.elapsed), **options)
    assert (result.success, result.reason) == (True, TerminationReason.MAX_TIME)
    assert ends[-2] < 1 <= ends[-1]
    assert result.nfev == len(ends)


@pytest.mark.parametrize("count", [1, 30, 2000])
def test_ask_and_tell_starts_from_evaluations_that_the_user_has(count):
    def narrow_well(x):
        return 1 + 0.01 * sphere(x) - 2 * np.exp(-4 * sphere(x - 3))

    known = np.random.default_rng(1).uniform(-5, 5, (count, 4))
    known[-1] = 2.8
    options = {"method": "portfolio", "bounds": BOX, "batch_size": 4, "seed": 1}
    search = basin.AskTell(np.zeros(4), max_evals=count + 400, **options)
    search.tell(known, [narrow_well(x) for x in known])
    while not search.stop():
        points = search.ask()
        assert len(points) == 4
        search.tell(points, [narrow_well(x) for x in points])
    expected = scipy.optimize.minimize(narrow_well, known[-1])
    assert search.result.fun == pytest.approx(expected.fun, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_ask_and_tell_gives_any_number_of_points_while_others_are_out(kind):
    random, out = np.random.default_rng(1), []
    options = {"method": "portfolio", "bounds": BOX, "batch_size": 4, "seed": 1, **KINDS[kind]}
    search = basin.AskTell(np.zeros(4), max_evals=500, **options)
    while not search.stop():
        count = [None, 1, 3, 9][random.integers(4)]
        points = search.ask(count)
        assert count is None or len(points) == count
        out += list(points)
        while len(out) > 6 and not search.stop():
            search.tell(x := out.pop(random.integers(len(out))), bowl(x))
    assert search.result.fun - 0.36 * ("constraints" in options) < 0.3


def odd_problem(random):
    """A box and a function with some of: fixed and integer variables, odd units, failures."""
    n = int(random.choice([1, 2, 3, 5]))
    units = 10.0 ** random.choice([-9, 0, 0, 0, 12], n)
    lower = random.choice([-3.0, 0.0, 0.1], n)
    upper = lower + random.choice([0.0, 1.0, 4.0, 40.0], n)
    whole = (random.random(n) < random.choice([0, 0.5, 1])) & (units == 1) & (lower != 0.1)
    shape = [sphere, rastrigin, lambda x: 1.0, lambda x: np.floor(x).sum(), lambda x: 1e300 * x[0]]
    shape, wall = shape[random.integers(5)], random.choice([np.inf, np.inf, 0.5])

    def function(x):
        return np.nan if x[-1] / units[-1] > lower[-1] + wall else shape(x / units - 0.7)

    options = {"integrality": whole, "noisy": random.random() < 0.25}
    if random.random() < 0.4:
        kind = "eq" if random.random() < 0.3 else "ineq"
        options["constraints"] = {"type": kind, "fun": lambda x: (x / units).sum() - 0.5}
    return function, np.column_stack([lower * units, upper * units]), options


@pytest.mark.parametrize("seed", [*range(40), 321])
def test_the_contracts_hold_on_odd_problems(seed):
    random = np.random.default_rng(seed)
    function, bounds, options = odd_problem(random)
    budget, size = int(random.choice([1, 7, 60, 350])), int(random.choice([1, 3, 50]))
    options |= {"max_evals": budget, "batch_size": size, "asynchronous": random.random() < 0.2}
    result = basin.search(recorder := Recorder(function), bounds, seed=seed, **options)

    points, whole = np.array(recorder.points), options["integrality"]
    assert result.nfev == len(points) <= budget
    assert result.nfev == budget or result.reason is not TerminationReason.MAX_COST_EVALS
    assert ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all()
    np.testing.assert_array_equal(points[:, whole], np.rint(points[:, whole]))
    if (whole | (bounds[:, 0] == bounds[:, 1])).all() and not options["noisy"]:
        assert len(np.unique(points, axis=0)) == len(points)
    if result.success:
        assert (points == result.x).all(axis=1).any()
        assert result.fun == function(result.x)
        assert result.constraint_violation <= 1e-8
    else:
        assert "constraints" in options or np.isnan(recorder.values).all()


@pytest.mark.parametrize("seed", range(4))
def test_an_integer_that_is_tied_to_reals_by_constraints(seed):
    """Each whole x[0] has a minimum of its own, in a corner of the constraints."""
    limits = {
        "type": "ineq",
        "fun": lambda x: [0.1 - x[1] + 0.8 * x[0], 0.1 + x[1] - 0.8 * x[0], x[1] * x[2] - 90],
    }
    options = {"integrality": [True, False, False], "constraints": limits, "seed": seed}
    result = basin.search(
        lambda x: x[1] + x[2], [(0, 60), (0, 50), (0, 50)], max_evals=900, **options
    )
    assert result.x[0] == 12
    assert result.fun == pytest.approx(9.5 + 90 / 9.5, abs=1e-5)
