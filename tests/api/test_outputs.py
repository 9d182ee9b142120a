"""An objective that returns ``Outputs`` gives the run that declared constraints give."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import basin
from basin import Outputs
from basin.api.methods.table import TABLE, find_method, method_name
from tests.helpers import assert_same_run
from tests.simulations import (
    BALL,
    BOX,
    CONSTRAINED,
    LEAST,
    PLANE,
    SOLUTION,
    X0,
    Calls,
    assert_info_is_of_x,
    check_outputs_on_workers,
    cost,
    excess,
    gradient,
    height,
    options_for,
    simulate,
    simulate_ball,
    with_info,
)

SAMPLERS = [name for name in CONSTRAINED if "asynchronous" in find_method(name).options]


@pytest.mark.parametrize("method", CONSTRAINED)
@pytest.mark.parametrize(("declared", "batch_size"), [(False, 1), (True, 6)])
def test_each_call_is_counted_and_none_repeated(method, declared, batch_size):
    calls = Calls(simulate_ball if declared else simulate)
    options = options_for(
        method, max_evals=400, constraints=[PLANE] * declared, batch_size=batch_size
    )
    result = basin.minimize(calls, X0, **options)
    assert result.nfev == len(calls.points)
    assert result.fun == cost(result.x)
    assert result.constraint_violation == max(excess(result.x), abs(height(result.x)))
    assert_info_is_of_x(result)
    twin = basin.minimize(plain := Calls(cost), X0, **options | {"constraints": [PLANE, BALL]})
    assert calls.repeats <= plain.repeats  # which a method may make for the cost's own sake
    if twin.success:
        assert result.success or method == "barrier"  # whose constraints alone cost simulations
        np.testing.assert_allclose(result.x, SOLUTION, atol=1e-4)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("failing", [3, 40])
def test_a_sampler_makes_the_declared_run_however_many_points_fail_first(
    method, asynchronous, failing
):
    options = options_for(method, asynchronous=asynchronous, on_error="reject", history=True)
    calls, plain = Calls(simulate, failing), Calls(cost, failing)
    result = basin.minimize(calls, X0, **options)
    twin = basin.minimize(plain, X0, constraints=[BALL, PLANE], **options)
    assert calls.points == plain.points
    assert_same_run(result, twin)
    assert len(result.failures) == len(twin.failures) == math.ceil(failing / 3)
    assert [(e.nit, e.nfev) for e in result.history] == [(e.nit, e.nfev) for e in twin.history]


def test_a_point_that_is_asked_for_twice_on_purpose_is_evaluated_twice():
    calls, plain, options = Calls(simulate), Calls(cost), options_for("cma-es", noise="reevaluate")
    basin.minimize(calls, X0, **options)
    basin.minimize(plain, X0, constraints=[BALL, PLANE], **options)
    assert calls.points == plain.points
    assert calls.repeats > 0


@pytest.mark.parametrize("method", sorted({*CONSTRAINED} - {*SAMPLERS}))
def test_a_start_that_stays_the_best_is_not_evaluated_again(method):
    calls = Calls(simulate)
    result = basin.minimize(calls, SOLUTION, **options_for(method, max_evals=60))
    plain = Calls(cost)
    basin.minimize(plain, SOLUTION, constraints=[BALL, PLANE], **options_for(method, max_evals=60))
    assert calls.repeats <= plain.repeats
    assert result.nfev == len(calls.points)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_every_budget_is_kept_and_leaves_a_result(method):
    for budget in (1, 2, 3, 5, 8, 13):
        calls = Calls(simulate)
        result = basin.minimize(calls, X0, **options_for(method, max_evals=budget))
        assert result.nfev == len(calls.points) <= budget
        assert result.fun == cost(result.x)
        assert result.constraint_violation == max(excess(result.x), abs(height(result.x)))
        assert_info_is_of_x(result)


@pytest.mark.parametrize("method", TABLE)
@pytest.mark.parametrize("batch_size", [1, 6])
def test_info_alone_changes_nothing_in_any_method(method, batch_size):
    options = options_for(method, bounds=None if method == "bfgs" else BOX, batch_size=batch_size)
    result = basin.minimize(with_info, X0, **options)
    assert_same_run(result, plain := basin.minimize(cost, X0, **options))
    assert_info_is_of_x(result)
    assert plain.info is None


def test_the_info_is_that_of_the_point_preferred_among_equals():
    def level(x):
        return Outputs(float(np.float32(1 + cost(x))), info={"at": x})

    for method in ("lbfgs", "trust-region", "nelder-mead", "cma-es"):
        assert_info_is_of_x(basin.minimize(level, X0, method=method, seed=1))


def test_of_two_values_at_one_point_the_info_is_that_of_the_result():
    values = iter(np.random.default_rng(0).random(100))

    def noisy(x):
        return Outputs(value := next(values), info=value)

    space = {"k": basin.Parameter(0, 0, 1, integer=True), "c": basin.Parameter(1, fixed=True)}
    result = basin.minimize(noisy, space, method="random-search", max_evals=100, seed=1)
    assert result.info == result.fun


@pytest.mark.parametrize("method", [name for name in TABLE if name not in CONSTRAINED])
def test_a_method_without_constraints_says_so_and_loses_nothing(method):
    calls = Calls(simulate)
    with pytest.raises(ValueError, match=f"{method}' cannot use: choose .*'cma-es'") as caught:
        basin.minimize(calls, X0, **options_for(method, bounds=None if method == "bfgs" else BOX))
    result = caught.value.basin_result
    assert result.nfev == len(calls.points) < 40
    assert result.constraint_violation == min(
        max(excess(x), abs(height(x))) for x in map(np.frombuffer, calls.points)
    )
    assert_info_is_of_x(result)


@pytest.mark.parametrize(
    ("function", "jac"),
    [
        (simulate, gradient),
        (lambda x: (simulate(x), gradient(x)), True),
        (simulate, "central"),
        (simulate, "complex"),
    ],
)
def test_with_a_gradient_the_default_is_that_for_constraints(function, jac):
    calls = Calls(function)
    result = basin.minimize(calls, X0, jac=jac)
    named = basin.minimize(function, X0, jac=jac, method=method_name(None, True, True))
    assert_same_run(result, named)
    assert result.success
    assert result.fun == pytest.approx(LEAST, abs=1e-6)
    assert result.nfev == len(calls.points)
    assert jac == "complex" or len(set(calls.points)) == len(calls.points)
    assert_info_is_of_x(result)


def test_an_option_of_the_other_default_is_refused():
    with pytest.raises(TypeError, match="no option 'memory'") as caught:
        basin.minimize(simulate, X0, jac=gradient, memory=3)
    assert "since the objective returns constraints" in caught.value.__notes__[0]
    assert caught.value.basin_result.nfev == 1


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian"])
def test_names_and_log_scales_beside_a_linear_constraint(method):
    def tank(p):
        area = 2 * math.pi * p["r"] * (p["r"] + p["h"])
        return Outputs(area, nonpositive=[1 - math.pi * p["r"] ** 2 * p["h"]], info=dict(p))

    space = {name: basin.Parameter(2, 0.01, 10, log=True) for name in "rh"}
    low = LinearConstraint([[0, 1]], ub=0.9)
    result = basin.minimize(tank, space, method=method, constraints=low, seed=1)
    assert result.success
    assert result.params == pytest.approx({"r": (0.9 * math.pi) ** -0.5, "h": 0.9}, rel=1e-5)
    assert result.info == result.params


def test_the_barrier_finds_the_inside_from_where_the_cost_is_undefined():
    def inside(x):
        return Outputs(cost(x) if excess(x) < 0.1 else math.nan, nonpositive=[excess(x)])

    result = basin.minimize(inside, X0, method="barrier")
    assert result.fun == pytest.approx((math.sqrt(26) - 1) ** 2, abs=1e-6)


def columns(X):
    x = X.T
    return Outputs(cost(x), nonpositive=[excess(x)], zero=height(x), info={"at": X, "by": "me"})


def rows(X):
    x = X.T
    return Outputs(cost(x), nonpositive=excess(x)[:, None], zero=X[:, 2:].tolist(), info={"at": X})


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian"])
@pytest.mark.parametrize("function", [columns, rows, lambda X: [simulate(x) for x in X]])
def test_a_vectorised_objective_gives_the_same_run(method, function):
    result = basin.minimize(function, X0, vectorized=True, **options_for(method))
    assert_same_run(result, basin.minimize(simulate, X0, **options_for(method)))
    assert_info_is_of_x(result)


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_workers_give_the_same_run(backend):
    check_outputs_on_workers(n_jobs=2, backend=backend)
    options = options_for("cma-es", max_evals=60)
    result = basin.minimize(columns, X0, vectorized=True, n_jobs=2, backend=backend, **options)
    assert_same_run(result, basin.minimize(simulate, X0, **options))


@pytest.mark.parametrize("declared", [False, True])
def test_points_in_flight_are_not_evaluated_again(declared):
    calls = Calls(simulate_ball if declared else simulate, failing=5)
    options = options_for("cma-es", asynchronous=True, on_error="reject")
    result = basin.minimize(
        calls, X0, n_jobs=4, backend="threads", constraints=[PLANE] * declared, **options
    )
    assert result.nfev == len(calls.points) == len(set(calls.points)) == 150
    assert_info_is_of_x(result)


def test_buffers_may_be_used_again():
    margins, info = np.zeros(2), {"at": np.zeros(3)}

    def thrifty(x):
        margins[:], info["at"][:] = (excess(x), height(x)), x
        return Outputs(cost(x), nonpositive=margins[:1], zero=margins[1:], info=info)

    result = basin.minimize(thrifty, X0, **options_for("cma-es"))
    assert_same_run(result, basin.minimize(simulate, X0, **options_for("cma-es")))
    assert_info_is_of_x(result)


@pytest.mark.parametrize("method", ["cma-es", "augmented-lagrangian"])
@pytest.mark.parametrize("at", [1, 20])
@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (Outputs(-1.0, nonpositive=[-1, -1], zero=[0]), "2 nonpositive and 1 zero"),
        (Outputs(-1.0, nonpositive=[-1, 0]), "2 nonpositive and 0 zero"),
        (-1.0, "none"),
    ],
)
def test_a_changing_number_of_constraints_is_an_error(method, at, odd, message):
    calls = Calls(lambda x: odd if len(calls.points) == at + 1 else simulate(x))
    with pytest.raises(ValueError, match=f"from 1 nonpositive and 1 zero to {message}") as caught:
        basin.minimize(calls, X0, on_error="reject", **options_for(method))
    assert str(np.frombuffer(calls.points[at]).tolist()) in caught.value.__notes__[0]
    result = caught.value.basin_result
    assert (result.nfev, result.fun) == (len(calls.points), cost(result.x))


def test_constraints_that_come_after_plain_values_are_an_error():
    calls = Calls(lambda x: cost(x) if len(calls.points) < 20 else simulate(x))
    with pytest.raises(ValueError, match="from none to 1 nonpositive"):
        basin.minimize(calls, X0, **options_for("cma-es"))


def test_a_rejected_point_needs_no_constraints():
    def failing(x):
        return Outputs(math.nan, nonpositive=[1, 2], info="failed") if x[0] > 1 else simulate(x)

    result = basin.minimize(failing, [0.9, 0, 0], **options_for("cma-es"))
    twin = basin.minimize(
        lambda x: math.nan if x[0] > 1 else simulate(x), [0.9, 0, 0], **options_for("cma-es")
    )
    assert_same_run(result, twin)


class Design:
    cost = staticmethod(simulate)


@pytest.mark.parametrize(
    ("problem", "solver", "state"),
    [
        (Design(), basin.CmaEs(seed=1), basin.CmaEsState),
        (basin.FiniteDiff(Design()), basin.AugmentedLagrangianMethod(), basin.ConstrainedState),
    ],
)
def test_an_executor_can_be_stepped_and_its_state_taken_up(problem, solver, state):
    whole = basin.Executor(problem, solver, state(X0), terminate_on=basin.MaxIter(12)).run()
    mine = state(X0)
    with basin.Executor(problem, solver, mine) as executor:
        for _ in range(5):
            executor.step()
    result = basin.Executor(problem, solver, mine, terminate_on=basin.MaxIter(12)).run()
    assert result.state is mine
    assert_same_run(result, whole)
    assert_info_is_of_x(result)


def test_an_executor_goes_on_after_an_interruption_in_its_first_batch():
    problem = Design()
    problem.cost = calls = Calls(simulate, interruptions=[3])
    executor = basin.Executor(problem, basin.CmaEs(seed=1), basin.CmaEsState(X0))
    with pytest.raises(KeyboardInterrupt):
        executor.run()
    assert executor.result.constraint_violation > 0
    result = executor.run()
    assert result.nfev == len(calls.points) == len(set(calls.points)) + 1
    assert result.fun == pytest.approx(LEAST, abs=1e-6)


def test_an_injected_point_is_not_taken_to_be_feasible():
    state = basin.CmaEsState(X0)
    state.inject([3, 4, 1], 0.0)
    result = basin.Executor(Design(), basin.CmaEs(seed=1), state).run()
    assert result.fun == pytest.approx(LEAST, abs=1e-6)


def test_differences_outside_a_run_take_the_value():
    np.testing.assert_allclose(basin.FiniteDiff(Design()).gradient(X0), gradient(np.array(X0)))


def test_a_solver_without_constraints_says_so():
    executor = basin.Executor(Design(), basin.NelderMead(), basin.NelderMeadState(X0))
    with pytest.raises(ValueError, match=r"NelderMead cannot use: choose .*'cma-es'"):
        executor.run()
    assert_info_is_of_x(executor.result)
