"""The counting wrapper, and the best point that it keeps."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import basin
from basin.evaluation.choice import EvaluationSettings
from basin.framework.problem.budget import BudgetSpentError
from basin.framework.problem.constraints import ConstraintValues
from basin.framework.problem.evaluation_log import BestPoint
from tests.helpers import Recorder, sphere
from tests.searches import column

X = np.array([1.0, 2.0])


def problem_with(n=2, on_error="raise", **methods):
    problem = basin.Problem(SimpleNamespace(**methods))
    problem.prepare(n, EvaluationSettings(on_error=on_error))
    return problem


def test_each_kind_has_its_counter_and_a_fused_call_raises_both():
    problem = problem_with(cost=sphere, gradient=lambda x: 2 * x, hessian=lambda x: 2 * np.eye(2))
    problem.cost(X)
    problem.cost_and_gradient_and_hessian(X)
    assert problem.counts == basin.EvalCounts(cost=2, gradient=1, hessian=1)
    fused = problem_with(cost_and_gradient=lambda x: [sphere(x), [2, 4]])
    assert fused.cost_and_gradient(X)[1].tolist() == [2, 4]
    assert fused.cost_batch(np.array([X, X])).tolist() == [5, 5]
    assert fused.counts == basin.EvalCounts(cost=3, gradient=3)


def test_the_gradient_left_over_from_a_fused_call_is_not_paid_for_twice():
    function = Recorder(lambda x: (sphere(x), 2 * x))
    problem = problem_with(cost_and_gradient=function)
    problem.cost(X)
    assert problem.gradient(X).tolist() == [2, 4]
    assert function.calls == 1
    assert problem.gradient(2 * X).tolist() == [4, 8]


def test_a_call_that_raises_is_counted():
    problem = problem_with(1, cost=lambda x: 1 / (2 - int(x[0])))
    with pytest.raises(ZeroDivisionError):
        problem.cost_batch(column(5))
    assert (problem.counts.nfev, problem.log.best.cost) == (3, 0.5)


def test_a_rejected_point_has_a_stand_in_of_each_kind():
    def broken(x):
        raise RuntimeError

    problem = problem_with(on_error="reject", cost_and_gradient=broken, hessian=broken)
    cost, gradient = problem.cost_and_gradient(X)
    assert np.isnan([cost, *gradient]).all()
    assert problem.hessian(X) is None
    assert len(problem.log.failures) == 2


def test_probes_are_no_candidates_and_are_made_only_if_all_fit():
    problem = problem_with(1, cost=lambda x: x[0])
    problem.max_nfev = 5
    problem.cost_batch(column(3), probe=True)
    with pytest.raises(BudgetSpentError):
        problem.cost_batch(column(3), probe=True)
    assert (problem.counts.nfev, problem.log.best.x) == (3, None)


def test_the_gradient_budget_holds_for_plain_and_fused_calls():
    for methods in ({"cost": sphere, "gradient": abs}, {"cost_and_gradient": lambda x: (1, x)}):
        problem = problem_with(**methods)
        problem.max_njev = 1
        problem.cost_and_gradient(X)
        with pytest.raises(BudgetSpentError, match="1 gradient evaluations"):
            problem.cost_and_gradient(X)
        assert problem.counts.njev == 1


def test_a_reused_buffer_does_not_change_earlier_values():
    buffer = np.zeros(2)

    def into_buffer(x):
        buffer[:] = x
        return buffer

    problem = problem_with(residual=into_buffer, gradient=into_buffer)
    kept = [problem.residual(X), problem.gradient(X), *problem.residual_batch(np.array([X, X]))]
    problem.residual(0 * X)
    np.testing.assert_array_equal(kept, [X] * 4)


@pytest.mark.parametrize("value", [3, np.float32(3), np.array(3.0), np.array([[3]]), [3.0]])
def test_one_number_may_come_in_any_wrapping(value):
    problem = problem_with(cost=lambda x: value)
    assert problem.cost(X) == problem.cost_batch(X[np.newaxis])[0] == 3.0


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [
        ("cost", "3", "returned the str '3'"),
        ("cost", np.ones(2), r"array of shape \(2,\)"),
        ("gradient", np.ones(3), "must return 2 real numbers"),
        ("hessian", np.ones((3, 2)), "must be square"),
        ("jacobian", np.ones((2, 3)), "2 columns"),
        ("cost_and_gradient", 1.0, r"must return \(value, gradient\)"),
    ],
)
def test_a_wrong_return_is_described(method, value, message):
    with pytest.raises(ValueError, match=message):
        getattr(problem_with(**{method: lambda x: value}), method)(X)


def test_residuals_must_keep_their_number():
    problem = problem_with(residual=lambda x: np.ones(int(x[0])))
    problem.residual(X)
    with pytest.raises(ValueError, match="returned 2 values, after 1"):
        problem.residual(2 * X)


COSTS = st.sampled_from([-2.0, 0.0, 1.0, 3.0, np.inf, np.nan])
PENALTIES = st.sampled_from([0.0, 0.0, 2.5, np.inf])
LIMITS = st.sampled_from([-1.0, 0.0, 0.5, 2.0])


@given(st.lists(st.tuples(COSTS, PENALTIES, LIMITS), min_size=1, max_size=8), st.integers(1, 3))
def test_the_best_point_is_the_first_in_the_order_of_merit(rows, batch_size):
    best = BestPoint()
    for start in range(0, len(rows), batch_size):
        costs, penalties, limits = np.array(rows[start : start + batch_size]).T.copy()
        values = ConstraintValues(limits[:, np.newaxis], np.zeros((len(costs), 0)))
        best.consider_batch(column(9)[start:], costs, start, values, penalties=penalties)

    def merit(index):
        cost, penalty, limit = rows[index]
        violation = np.inf if penalty == np.inf else max(limit, 0)
        return violation, cost if violation else cost + penalty

    winner = min((i for i, row in enumerate(rows) if row[0] < np.inf), key=merit, default=None)
    if winner is None:
        assert best.x is None
    else:
        assert (best.x[0], best.nfev, best.cost) == (winner, winner + 1, rows[winner][0])
        assert best.feasible == (merit(winner)[0] == 0)
