"""What holds on every kind of pool."""

import dataclasses
import threading
import time
import traceback
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import basin
from basin.evaluation.choice import EvaluationSettings
from tests.helpers import assert_same_run, rosenbrock
from tests.searches import CallLog, column, evaluate, stream

POINTS = np.random.default_rng(0).normal(size=(11, 3))


@pytest.fixture(params=["serial", "threads", "processes"])
def where(request):
    return {} if request.param == "serial" else {"n_jobs": 2, "backend": request.param}


@pytest.fixture
def prepared(where):
    problems = []

    def prepare(n, on_error="raise", **methods):
        problems.append(basin.Problem(SimpleNamespace(**methods)))
        problems[-1].prepare(n, EvaluationSettings(on_error=on_error, **where))
        return problems[-1]

    yield prepare
    for problem in problems:
        problem.evaluator.close()


def test_values_come_back_in_order(where):
    result = evaluate(rosenbrock, POINTS, iterations=20, **where)
    expected = [rosenbrock(x) for x in POINTS]
    assert result.state.costs.tolist() == expected
    assert (result.nfev, result.fun) == (220, min(expected))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", ["cma-es", "lbfgs", "nelder-mead"])
def test_a_seed_fixes_the_run_wherever_it_is_evaluated(where, method, vectorized):
    options = {"x0": np.zeros(4), "method": method, "seed": 0, "max_evals": 203}
    function = (lambda rows: [rosenbrock(x) for x in rows]) if vectorized else rosenbrock
    result = basin.minimize(function, vectorized=vectorized, **where, **options)
    assert_same_run(result, basin.minimize(rosenbrock, **options))


def test_batches_may_change_their_size(prepared):
    problem = prepared(1, cost=lambda x: 2 * x[0])
    for count in (3, 1, 40, 0, 2, 41):
        assert problem.cost_batch(column(count)).tolist() == list(range(0, 2 * count, 2))
    assert problem.counts.nfev == 87


def test_a_vectorised_function_gets_a_chunk_for_each_worker(where):
    problem = SimpleNamespace(cost_batch=lambda rows: 100 * len(rows) + rows[:, 0])
    costs = evaluate(problem, column(5), **where).state.costs
    assert costs.tolist() == ([200, 201, 302, 303, 304] if where else [500, 501, 502, 503, 504])


def test_every_kind_of_value_travels(prepared):
    problem = prepared(
        3,
        cost_and_gradient=lambda x: (x @ x, 2 * x),
        residual=lambda x: np.tile(x, 50_000),
        hessian=lambda x: scipy.sparse.diags_array(x),
        constraints={"type": "ineq", "fun": lambda x: x[0]},
    )
    x = POINTS[0]
    np.testing.assert_array_equal(problem.cost_and_gradient(x)[1], 2 * x)
    np.testing.assert_array_equal(problem.hessian(x).toarray(), np.diag(x))
    np.testing.assert_array_equal(problem.residual_batch(POINTS), np.tile(POINTS, 50_000))
    costs, values = problem.constrained_batch(POINTS)
    assert costs.tolist() == [x @ x for x in POINTS]
    np.testing.assert_array_equal(values.inequalities[:, 0], -POINTS[:, 0])


def test_a_function_may_overwrite_its_point(where):
    def vandal(x):
        cost = x.sum()
        x[:] = 0
        return cost

    result = evaluate(vandal, POINTS, iterations=2, **where)
    assert result.state.costs.tolist() == [x.sum() for x in POINTS]


def test_an_exception_arrives_with_its_traceback_and_point(where, tmp_path):
    log = CallLog(tmp_path)

    def fragile(x):
        log.note(x)
        if x[0] == 2:
            raise ValueError("no mesh")
        return x[0] + 5

    with pytest.raises(ValueError, match="no mesh") as caught:
        evaluate(fragile, column(8), **where)
    text = "".join(traceback.format_exception(caught.value))
    assert "in fragile" in text
    assert "x = [2.0]" in text
    assert caught.value.basin_result.fun == 5
    if where.get("backend") != "processes":  # there a slow call is killed, perhaps before its note
        assert caught.value.basin_result.nfev == len(log.lines)


def test_awkward_exceptions_keep_their_class(where):
    class TwoArgumentError(Exception):
        def __init__(self, code, stage):
            super().__init__(f"code {code} in {stage}")
            self.lock = threading.Lock()

    @dataclasses.dataclass(frozen=True)
    class FrozenError(Exception):
        code: int

    def two(x):
        raise TwoArgumentError(3, "meshing")

    def frozen(x):
        raise FrozenError(4)

    with pytest.raises(TwoArgumentError, match="code 3 in meshing"):
        evaluate(two, column(4), **where)
    with pytest.raises(FrozenError) as caught:
        evaluate(frozen, column(4), **where)
    assert caught.value.code == 4


def test_rejected_points_are_listed_in_order_with_their_cause(where):
    def patchy(x):
        time.sleep(0.02 if x[0] == 0 else 0)
        return 1 / (int(x[0]) % 3)

    result = evaluate(patchy, column(7), on_error="reject", **where)
    np.testing.assert_array_equal(result.state.costs, [np.nan, 1, 0.5] * 2 + [np.nan])
    assert [failure.x[0] for failure in result.failures] == [0, 3, 6]
    assert {(failure.cause, failure.message) for failure in result.failures} == {
        ("exception", "ZeroDivisionError: division by zero")
    }


@pytest.mark.parametrize("wrong", [None, "1.5", 1j, (1.0, 2.0)])
def test_a_wrong_return_is_never_rejected(where, wrong):
    with pytest.raises(TypeError, match="must return one real number"):
        evaluate(lambda x: wrong, column(4), on_error="reject", **where)


def test_a_run_in_which_everything_fails_stops_and_says_why(where):
    result = evaluate(lambda x: {}["licence"], column(10), 1000, on_error="reject", **where)
    assert result.reason is basin.TerminationReason.NO_FINITE_VALUE
    assert result.nfev <= 100
    assert "KeyError: 'licence'" in result.message


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_a_slow_point_holds_up_no_other(backend, tmp_path):
    log = CallLog(tmp_path)

    def first_waits_for_the_rest(x):
        deadline = time.monotonic() + 60
        while x[0] == 0 and len(log.lines) < 9 and time.monotonic() < deadline:
            time.sleep(0.005)
        log.note(int(x[0]))
        return 0.0

    evaluate(first_waits_for_the_rest, column(10), n_jobs=2, backend=backend)
    assert log.lines[-1] == "0"


def test_submitted_points_are_all_collected_within_the_budget(where, tmp_path):
    log = CallLog(tmp_path)
    result = stream(lambda x: log.note(x) or -x[0], [basin.MaxCostEvals(25)], **where)
    assert (result.nfev, len(log.lines), result.fun) == (25, 25, -24)
    assert all(cost == 1 - ticket for ticket, cost in result.state.costs.items())
    assert not result.state.evaluation_log.in_flight


def test_an_exception_in_flight_ends_the_run(where):
    with pytest.raises(ZeroDivisionError) as caught:
        stream(lambda x: 1 / (int(x[0]) - 5), [basin.MaxCostEvals(10_000)], **where)
    assert "x = [5.0]" in caught.value.__notes__[0]
    assert not caught.value.basin_result.state.evaluation_log.in_flight


def test_collect_gives_constraints_and_minds_penalties(prepared):
    problem = prepared(1, cost=lambda x: x[0], constraints={"type": "ineq", "fun": lambda x: x - 1})
    penalties = {0.0: 0.0, 1.0: np.inf, 2.0: 5.0, 3.0: 0.5}
    tickets = {problem.submit(np.array([x]), penalty): x for x, penalty in penalties.items()}
    assert problem.in_flight == 4
    for _ in penalties:
        ticket, cost, values = problem.collect()
        assert (cost, values.inequalities.tolist()) == (tickets[ticket], [1 - tickets[ticket]])
    best = problem.log.best
    assert (best.cost, best.penalty, best.feasible) == (3.0, 0.5, True)
    with pytest.raises(RuntimeError, match="nothing to wait for"):
        problem.collect()


def test_a_batch_may_be_evaluated_while_points_are_in_flight(prepared):
    problem = prepared(1, cost=lambda x: x[0])
    for x in (10.0, 11.0, 12.0):
        problem.submit(np.array([x]))
    assert problem.cost_batch(column(5)).tolist() == [0, 1, 2, 3, 4]
    assert sorted(problem.collect()[1] for _ in range(3)) == [10, 11, 12]


def test_points_that_never_began_are_not_counted(prepared, tmp_path):
    log = CallLog(tmp_path)
    problem = prepared(1, cost=lambda x: log.note(x) or time.sleep(0.02) or x[0])
    for x in column(200):
        problem.submit(x)
    problem.collect()
    problem.recall(wait=False)
    assert problem.in_flight == 0
    assert len(log.lines) <= problem.counts.nfev <= len(log.lines) + 2 < 200
