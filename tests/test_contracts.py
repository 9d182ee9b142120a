"""Holds every method of ``minimize`` to every contract, and to the inputs that break optimisers.

The methods come from the table of ``minimize``, so a new one is tested without being named here.
What is expected of each follows from the arguments that it honours, and from the sets below.
"""

import copy
import itertools
import math
import os
import pickle
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import basin
from basin import TerminationReason as Reason
from basin.api.methods.table import TABLE, find_method, methods_that_honour
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere

ARGUMENTS = ("jac", "hess", "sigma", "bounds", "constraints", "integrality")
METHODS = sorted({name for argument in ARGUMENTS for name in methods_that_honour(argument)})
#: These have no test of convergence: they spend their budget.
TIRELESS = {"random-search", "portfolio"}
#: How near to a minimum a method must come, where that is not 1e-4.
ACCURACY = {"random-search": 0.15}
#: Options that a method needs to be held to that accuracy.
OPTIONS = {
    "pagmo-cma-es": {"tol_x": 1e-18, "tol_fun": 1e-300},
    "portfolio": {"max_evals": 1500},
    "random-search": {"max_evals": 4000},
}
THREADS = {"n_jobs": 2, "backend": "threads"}
PROCESSES = {"n_jobs": 2, "backend": "processes"}
X0 = [-1.2, 1.0]


class Case:
    """One method, run serially or on workers."""

    def __init__(self, method, workers):
        self.method, self.workers = method, workers
        self.honours = find_method(method).honours
        self.accuracy = ACCURACY.get(method, 1e-4)

    def __call__(self, fun, x0=X0, **arguments):
        defaults = {"seed": 1, **OPTIONS.get(self.method, {}), **self.workers}
        return basin.minimize(fun, x0, method=self.method, **defaults | arguments)

    def assert_found(self, result, expected, accuracy=0.0):
        np.testing.assert_allclose(result.x, expected, rtol=0, atol=max(accuracy, self.accuracy))
        assert result.success or self.method in TIRELESS, result.message


def every_method(honouring=None, on=("serial",), but=()):
    """Run a test for each method that honours an argument."""
    workers = {"serial": {}, "threads": THREADS, "processes": PROCESSES}
    names = METHODS if honouring is None else methods_that_honour(honouring)
    cases = [
        pytest.param(Case(name, workers[place]), id=f"{name}-{place}")
        for name in names
        for place in on
        if name not in but
    ]
    return pytest.mark.parametrize("run", cases)


BOTH = ("serial", "threads")
EVERYWHERE = ("serial", "threads", "processes")


def distance_to(*centre):
    return lambda x: sphere(x - centre)


def raising_on_call(number, error):
    calls = itertools.count(1)

    def fun(x):
        if next(calls) == number:
            raise error
        return rosenbrock(x)

    return fun


def without_probes(points):
    """Those that are not within a difference step of an earlier one."""
    return [
        x
        for i, x in enumerate(points)
        if all(np.abs(x - earlier).max() > 1e-3 for earlier in points[:i])
    ]


def test_the_table_has_the_documented_methods():
    documented = re.findall(
        r'"([a-z-]+)"', re.search(r"method:(.*)args:", basin.minimize.__doc__, re.S)[1]
    )
    assert METHODS == sorted(TABLE) == sorted(set(documented))


# 1. Three outcomes, kept apart.


@every_method(on=BOTH)
@pytest.mark.parametrize("rejection", [math.nan, math.inf])
def test_a_rejected_point_does_not_end_the_run(run, rejection):
    result = run(lambda x: x[0] - math.log(x[0]) if x[0] > 0 else rejection, [5])
    run.assert_found(result, [1])


@every_method(on=EVERYWHERE)
def test_the_users_error_reaches_the_caller_as_itself(run):
    def fun(x):
        if x[0] != X0[0]:
            raise ZeroDivisionError("the simulator broke")
        return rosenbrock(x)

    with pytest.raises(ZeroDivisionError, match="the simulator broke") as caught:
        run(fun)
    assert sum("basin was evaluating" in note for note in caught.value.__notes__) == 1
    assert caught.value.basin_result.reason is Reason.ERROR


@every_method(on=BOTH)
def test_an_error_can_reject_its_point_instead(run):
    result = run(raising_on_call(3, ValueError("third")), on_error="reject", max_evals=200)
    assert [failure.message for failure in result.failures] == ["ValueError: third"]
    assert result.nfev > 20
    assert result.fun < rosenbrock(np.array(X0))


@every_method(on=BOTH)
def test_no_finite_value_is_an_early_stop_that_names_the_cause(run):
    result = run(lambda x: math.nan)
    assert (result.reason, result.success) == (Reason.NO_FINITE_VALUE, False)
    assert "nan" in result.message.lower()
    assert result.nfev < 300


@every_method(but=["random-search"])
@pytest.mark.parametrize("n", [1, 3])
def test_a_linear_function_is_unbounded(run, n):
    result = run(lambda x: float(x.sum()), np.ones(n), max_evals=20_000)
    assert (result.reason, result.success) == (Reason.UNBOUNDED, False)


@every_method(on=BOTH)
def test_minus_infinity_is_unbounded(run):
    result = run(lambda x: x[0] if x[0] > 0.5 else -math.inf, [1.0])
    assert (result.reason, result.success, result.fun) == (Reason.UNBOUNDED, False, -math.inf)


@every_method()
@pytest.mark.parametrize(
    ("returned", "words"),
    [([1.0, 2.0], r"\[1.0, 2.0\]"), (None, "None"), ("1", "str"), (1j, "complex")],
)
def test_a_wrong_return_is_an_error_on_the_first_call(run, returned, words):
    fun = Recorder(lambda x: returned)
    with pytest.raises((TypeError, ValueError), match=words):
        run(fun, on_error="reject")
    assert fun.calls == 1


@every_method()
@pytest.mark.parametrize("wrap", [np.array, np.atleast_1d])
def test_an_array_of_one_number_will_do(run, wrap):
    wrapped = run(lambda x: wrap(rosenbrock(x)), max_evals=60)
    assert_same_run(wrapped, run(rosenbrock, max_evals=60))


# 2. Nothing is lost.


@every_method(on=BOTH)
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_best_point_is_on_the_exception(run, error):
    fun = Recorder(raising_on_call(25, error()))
    with pytest.raises(error) as caught:
        run(fun)
    result = caught.value.basin_result
    assert result.reason is (Reason.ERROR if error is ValueError else Reason.INTERRUPTED)
    assert result.fun == rosenbrock(result.x)
    assert result.fun <= min(map(rosenbrock, without_probes(fun.points[:24])))
    assert run.workers or result.nfev == 25


@every_method(on=BOTH)
@pytest.mark.parametrize("constrained", [False, True])
def test_a_checkpoint_resumes_the_same_run_and_repeats_no_evaluation(run, constrained, tmp_path):
    given = {"max_evals": 150}
    if "constraints" in run.honours and constrained:
        given["constraints"] = NonlinearConstraint(sphere, 0, 1.5)
    elif "bounds" in run.honours and constrained:
        given["bounds"] = [(-2, 0.5), (0, 2)]
    calls = itertools.count(1)

    def fun(x):
        if next(calls) in (17, 60):
            raise KeyboardInterrupt
        return rosenbrock(x)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(fun, checkpoint=tmp_path / "run", **given)
    resumed, unbroken = run(fun, checkpoint=tmp_path / "run", **given), run(rosenbrock, **given)
    assert_same_run(resumed, unbroken)
    assert next(calls) - 1 <= unbroken.nfev + 2 * (4 if run.workers else 1)


@every_method(on=["processes"])
@pytest.mark.slow
def test_a_hang_and_a_crash_cost_only_their_points(run, tmp_path):
    def fun(x):
        for name, disaster in (("hang", lambda: time.sleep(600)), ("crash", lambda: os._exit(1))):
            if x[0] != X0[0]:
                try:
                    (tmp_path / name).touch(exist_ok=False)
                except FileExistsError:
                    continue
                disaster()
        return rosenbrock(x)

    result = run(fun, on_error="reject", eval_timeout=3, max_evals=60)
    assert sorted(failure.cause for failure in result.failures) == ["crash", "timeout"]
    assert result.fun == rosenbrock(result.x)


# 3. Budgets are hard, and 4. the result is the best point evaluated.


@every_method(on=BOTH)
def test_no_budget_is_ever_passed(run):
    for budget in range(1, 61, 7 if run.workers else 1):
        fun = Recorder(rosenbrock)
        result = run(fun, max_evals=budget)
        assert result.nfev == fun.calls <= budget
        assert (result.reason, result.success) == (Reason.MAX_COST_EVALS, False)
        assert result.fun == rosenbrock(result.x)
        # A difference probe is no candidate, and may be slightly lower.
        slack = 0.1 if "jac" in run.honours else 0
        assert min(fun.values) <= result.fun <= min(fun.values) + slack


@every_method("jac", on=BOTH)
@pytest.mark.parametrize("fused", [False, True])
def test_calls_of_the_gradient_are_counted(run, fused):
    weights = np.array([1.0, 7.0])
    fun, jac = Recorder(lambda x: weights @ x**2), Recorder(lambda x: 2 * weights * x)
    result = run(lambda x: (fun(x), jac(x)), jac=True) if fused else run(fun, jac=jac)
    assert (result.nfev, result.njev) == (fun.calls, jac.calls)
    assert jac.calls > 0
    run.assert_found(result, [0, 0])


@every_method(on=BOTH)
def test_a_callback_that_stops_is_the_end(run):
    fun, seen = Recorder(rosenbrock), []
    result = run(fun, callback=lambda progress: seen.append(progress) or True)
    assert (result.reason, result.success, result.nit) == (Reason.USER_STOP, False, 1)
    assert [(p.nfev, p.nit, p.fun) for p in seen] == [(fun.calls, 1, result.fun)]


@every_method()
def test_the_other_limits(run):
    assert run(rosenbrock, max_iter=3).nit == 3
    reached = run(rosenbrock, target=4.5)
    assert (reached.reason, reached.success) == (Reason.TARGET_COST, True)
    assert reached.fun <= 4.5
    slow = run(lambda x: time.sleep(0.002) or rosenbrock(x), max_time=0.001)
    assert slow.reason is Reason.MAX_TIME


@every_method()
def test_the_result_has_a_history_and_pickles(run):
    result = run(rosenbrock, max_iter=4, history=True)
    assert [entry.nit for entry in result.history] == [1, 2, 3, 4]
    assert_same_run(pickle.loads(pickle.dumps(result)), result)
    assert_same_run(copy.deepcopy(result), result)
    assert result.message in repr(result)


@every_method("constraints", on=BOTH)
def test_the_result_is_the_best_feasible_point(run):
    disc, fun = NonlinearConstraint(sphere, -np.inf, 1), Recorder(np.sum)
    result = run(fun, [3, 3], constraints=disc)
    run.assert_found(result, [-math.sqrt(0.5)] * 2, 1e-3)
    assert (
        result.fun
        == result.x.sum()
        == pytest.approx(-math.sqrt(2), abs=ACCURACY.get(run.method, 1e-6))
    )
    assert sphere(result.x) <= 1 + 1e-8
    assert result.nfev == fun.calls


@every_method("constraints")
def test_without_a_feasible_point_the_result_is_the_least_violation(run):
    impossible = [NonlinearConstraint(sphere, -np.inf, 1), LinearConstraint([[1, 0]], lb=2)]
    result = run(np.sum, [3, 3], constraints=impossible)
    assert not result.success
    assert "feasible" in result.message
    assert result.constraint_violation == max(sphere(result.x) - 1, 2 - result.x[0]) < 1


@every_method()
@pytest.mark.parametrize(
    ("factor", "offset", "accuracy"), [(1, 0, 0), (1, 1e6, 1e-3), (1e-15, 0, 0)]
)
def test_the_scale_of_the_values_does_not_matter(run, factor, offset, accuracy):
    result = run(lambda x: factor * sphere((x - [0.3, 0.7]) * [1, 2]) + offset)
    run.assert_found(result, [0.3, 0.7], accuracy)


@every_method()
def test_one_variable_as_a_scalar(run):
    result = run(distance_to(3), 1)
    assert result.x.shape == (1,)
    run.assert_found(result, [3])


# 5. No function sees a point outside the bounds.


@every_method("bounds", on=BOTH)
@pytest.mark.parametrize(
    ("cost", "x0", "lower", "upper", "expected"),
    [
        pytest.param(distance_to(50, 50), [0.5, 0.5], 0, 1, [1, 1], id="optimum outside"),
        pytest.param(lambda x: -x[0], [0.5], 0, 1, [1], id="probes at a bound"),
        pytest.param(lambda x: -x[0], [1], 1, 1 + 1e-10, [1 + 1e-10], id="narrow box"),
        pytest.param(distance_to(-2), [0], 0, 5, [0], id="start on the right bound"),
        pytest.param(distance_to(2), [0], 0, 5, [2], id="start on the lower bound"),
        pytest.param(distance_to(1), [3], 0, 3, [1], id="start on the upper bound"),
        pytest.param(distance_to(0.3, 0.6, 2), [0, 1, 0], 0, 1, [0.3, 0.6, 1], id="corner"),
        pytest.param(distance_to(1, 1), [2, 4], [2, -5], [2, 5], [2, 1], id="fixed variable"),
        pytest.param(distance_to(3e-13), [5e-13], 0, 1e-12, [3e-13], id="tiny parameter"),
    ],
)
def test_bounds_are_never_passed(run, cost, x0, lower, upper, expected):
    fun = Recorder(cost)
    result = run(fun, x0, bounds=Bounds(lower, upper))
    assert (np.array(fun.points) >= lower).all()
    assert (np.array(fun.points) <= upper).all()
    assert (np.abs(result.x - expected) <= run.accuracy * np.subtract(upper, lower)).all()
    assert result.success or run.method in TIRELESS, result.message


@every_method("bounds")
def test_an_open_side_is_no_bound(run):
    result = run(distance_to(-1, 3), [1, 2], bounds=[(0, None), (None, np.inf)])
    run.assert_found(result, [0, 3])


@every_method("bounds", on=BOTH)
def test_fixing_every_variable_takes_one_evaluation(run):
    result = run(sphere, [2, 3], bounds=[(2, 2), (3, 3)])
    assert (result.nfev, result.fun, result.success) == (1, 13, True)


@every_method("bounds")
def test_all_that_is_reported_is_in_the_users_coordinates(run):
    seen = []
    result = run(rosenbrock, [4, 4, 4], bounds=[(2, 5)] * 3, max_iter=2, callback=seen.append)
    early = run(rosenbrock, [4, 4, 4], bounds=[(2, 5)] * 3, max_evals=5)
    for report in (*seen, result, early):
        assert report.fun == rosenbrock(report.x)
        assert 2 <= min(*report.x, *report.state.param) <= max(*report.x, *report.state.param) <= 5


@every_method("bounds")
@pytest.mark.slow
def test_a_thousand_bounds(run):
    fun = Recorder(sphere)
    run(fun, np.full(1000, 0.5), bounds=[(0, 1)] * 1000, max_evals=1200)
    assert 0 <= np.min(fun.points) <= np.max(fun.points) <= 1


@every_method("integrality", on=BOTH)
def test_integers_are_whole_in_every_call(run):
    fun = Recorder(distance_to(2.4, 0.3))
    run.assert_found(run(fun, [0, 0], integrality=[True, False]), [2, 0.3])
    assert all(x[0].is_integer() for x in fun.points)


# 6. A seed fixes the run.


def rosenbrock_rows(points):
    return [rosenbrock(x) for x in points]


@every_method(on=("threads", "processes"))
def test_workers_do_not_change_the_run(run):
    serial = Case(run.method, {})
    assert_same_run(run(rosenbrock, max_evals=100), serial(rosenbrock, max_evals=100))


@every_method(on=BOTH)
def test_vectorising_does_not_change_the_run(run):
    together = run(rosenbrock_rows, vectorized=True, max_evals=100)
    assert_same_run(together, run(rosenbrock, max_evals=100))


@every_method()
def test_runs_at_once_share_nothing(run):
    before = random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: run(rosenbrock, seed=0, max_evals=300), range(2)))
    assert_same_run(*results)
    assert (random.getstate(), pickle.dumps(np.random.get_state())) == before  # noqa: NPY002


@every_method()
def test_the_seed_in_the_result_repeats_the_run(run):
    first = run(rosenbrock, seed=None, max_evals=100)
    assert_same_run(run(rosenbrock, seed=first.seed, max_evals=100), first)


# 7. Arrays are safe.


@every_method(on=BOTH)
def test_a_function_may_keep_and_overwrite_its_points(run):
    kept = []

    def greedy(x):
        value = rosenbrock(x)
        x[:] = value
        kept.append((x, value))
        return value

    assert_same_run(run(greedy, max_evals=100), run(rosenbrock, max_evals=100))
    assert all((x == value).all() for x, value in kept)


@every_method("jac")
def test_a_gradient_may_reuse_one_buffer(run):
    def jac(x, out=None):
        return np.multiply([4, 8], x**3, out=out)

    def fun(x):
        return x**4 @ [1, 2]

    buffer = np.empty(2)
    reused = run(fun, jac=lambda x: jac(x, buffer), max_evals=100)
    assert_same_run(reused, run(fun, jac=jac, max_evals=100))


@every_method()
def test_any_array_will_do_as_the_start(run):
    frozen, plain = np.array([2.0, 3.0]), np.array([2.0, 3.0])
    frozen.flags.writeable = False
    expected = run(rosenbrock, plain, max_evals=40)
    assert plain.tolist() == [2, 3]
    for x0 in ([2, 3], np.int8([2, 3]), np.float32([2, 3]), np.arange(2, 4, 0.5)[::2], frozen):
        result = run(rosenbrock, x0, max_evals=40)
        assert result.x.dtype == np.float64
        assert_same_run(result, expected)


@every_method()
def test_single_precision_values(run):
    result = run(lambda x: np.float32(1 + sphere(x - [0.3, 0.7])))
    np.testing.assert_allclose(result.x, [0.3, 0.7], atol=max(run.accuracy, 2e-3))


# 8. Quiet. Warnings are errors in every test.


@every_method(on=["serial", "processes"])
def test_a_run_leaves_no_trace(run, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(rosenbrock, max_evals=50)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


# 9. Bad arguments fail before the first evaluation.


@every_method()
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [1, math.nan]}, r"x0\[1\]"),
        ({"x0": []}, "x0"),
        ({"x0": [[1, 2], [3, 4]]}, "x0"),
        ({"bounds": [(0, 1), (0, 1)]}, r"x0\[0\]"),
        ({"bounds": [(-2, 2), (2, -2)]}, r"bounds\[1\]"),
        ({"bounds": [(-2, 2)] * 3}, "bounds"),
        ({"sigma": 0}, "sigma"),
        ({"sigma": [1, -1]}, "sigma"),
        ({"jac": 3}, "jac"),
        ({"jac": "fifth-order"}, "jac"),
        ({"constraints": [sphere]}, "constraints"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"on_error": "ignore"}, "on_error"),
        ({"callback": 3}, "callback"),
        ({"max_eval": 10}, "Did you mean 'max_evals'"),
    ],
)
def test_a_bad_argument_is_named(run, arguments, words):
    fun = Recorder(rosenbrock)
    with pytest.raises((TypeError, ValueError), match=words):
        run(fun, **arguments)
    assert fun.calls == 0


@every_method()
def test_a_bad_value_of_any_option_is_named(run):
    for option in find_method(run.method).options:
        fun = Recorder(rosenbrock)
        with pytest.raises((TypeError, ValueError), match=option):
            run(fun, **{option: "nonsense"})
        assert fun.calls == 0


@every_method()
def test_what_cannot_be_honoured_is_refused(run):
    values = (np.ones_like, np.diag, 0.5, [(-2, 2)] * 2, LinearConstraint([[1, 1]], 0, 1), [1, 0])
    for argument, value in zip(ARGUMENTS, values, strict=True):
        if argument not in run.honours:
            with pytest.raises(ValueError, match=f"cannot use {argument}"):
                run(rosenbrock, **{argument: value})


@every_method()
@pytest.mark.slow
def test_a_million_variables_run_or_are_refused_with_the_alternative(run):
    given = {"jac": lambda x: 2 * x} if "jac" in run.honours else {}
    try:
        outcome = run(sphere, np.ones(10**6), max_evals=1, **given).nfev
    except ValueError as error:
        outcome = str(error)
    assert outcome == 1 or "GiB of memory: " in outcome
