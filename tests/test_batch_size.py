"""``batch_size``: fewer rounds for the same answer, within the contracts."""

import math

import numpy as np
import pytest

import basin
from basin.api.methods.table import TABLE

X0 = [-1.2, 1.0, 0.5]
LOCAL = ["lbfgs", "bfgs", "trust-region", "nelder-mead", "augmented-lagrangian"]


def rosenbrock(x):
    x = np.asarray(x).T
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def gradient(x):
    return np.array([rosenbrock(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(x))])


def batches_of(method, **options):
    batches = []

    def cost(points):
        batches.append(points.copy())
        return rosenbrock(points)

    return basin.minimize(cost, X0, method=method, vectorized=True, seed=1, **options), batches


def rounds(batches, size):
    return sum(math.ceil(len(batch) / size) for batch in batches)


@pytest.mark.parametrize("method", LOCAL)
def test_a_local_method_needs_fewer_rounds_than_with_the_same_workers_alone(method):
    alone, few = batches_of(method)
    result, many = batches_of(method, batch_size=8)
    assert result.success and result.batch_size == 8 and alone.batch_size == 1
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev == sum(map(len, many))
    assert rounds(many, 8) < 0.9 * rounds(few, 8)


@pytest.mark.parametrize("method", ["augmented-lagrangian", "barrier"])
def test_spare_steps_reach_the_same_constrained_minimum_from_an_infeasible_start(method):
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    alone, result = (batches_of(method, constraints=ball, batch_size=k)[0] for k in (1, 8))
    assert result.success and result.fun == pytest.approx(alone.fun, rel=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region"])
def test_a_gradient_that_came_with_a_spare_step_is_not_paid_for_again(method, log):
    seen = []

    def both(params):
        x = np.array(list(params.values()))
        seen.append(tuple(x))
        return rosenbrock(x), gradient(x)

    space = {name: basin.Parameter(x, log=log) for name, x in zip("abc", (3, 0.2, 2), strict=True)}
    options = {"hess": lambda params: np.eye(3) * 500} if method == "trust-region" else {}
    result = basin.minimize(
        both, space, jac=True, method=method, batch_size=4, max_iter=8, **options
    )
    assert len(set(seen)) == len(seen) == result.nfev > 16
    np.testing.assert_allclose(result.jac, gradient(result.x), rtol=1e-10)


def test_spare_steps_bear_rejected_points_and_keep_to_the_bounds():
    def cost(x):
        assert x[1] <= 2
        return x[0] - math.log(x[0]) + (x[1] - 3) ** 2 if x[0] > 0 else math.nan

    for method in ("lbfgs", "trust-region", "nelder-mead", "gradient-descent"):
        bounds = [(None, None), (None, 2)]
        result = basin.minimize(cost, [5, 0], method=method, bounds=bounds, batch_size=8)
        assert result.success, method
        np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "trust-region", "nelder-mead"])
def test_the_budget_holds_and_no_probe_is_the_result(method):
    for budget in range(1, 45, 2):
        result, batches = batches_of(method, batch_size=6, max_evals=budget)
        assert result.nfev == sum(map(len, batches)) <= budget
        assert result.fun == rosenbrock(result.x)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("cma-es", {}),
        ("cma-es", {"surrogate": True}),
        ("cma-es", {"restarts": "bipop", "tol_x": 0.1}),
        ("cma-es", {"populations": 3}),
        ("pagmo-cma-es", {}),
        ("random-search", {}),
    ],
)
def test_generations_fill_whole_rounds(method, options):
    _, batches = batches_of(method, batch_size=12, max_iter=40, **options)
    sizes = np.array([len(batch) for batch in batches])
    assert sizes[sizes % 12 == 0].sum() > 0.9 * sizes.sum()


@pytest.mark.parametrize("method", TABLE)
def test_ask_and_tell_workers_and_a_resumed_run_all_take_the_same_course(method, tmp_path):
    options = {"method": method, "seed": 1, "max_evals": 120, "batch_size": 5}
    whole = basin.minimize(rosenbrock, X0, **options)
    threads = options | {"batch_size": "workers", "n_jobs": 5, "backend": "threads"}
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 57:
            raise KeyboardInterrupt
        return rosenbrock(x)

    with pytest.raises(KeyboardInterrupt):
        basin.minimize(interrupted, X0, checkpoint=tmp_path / "run.db", **options)
    search = basin.AskTell(X0, **options)
    while not search.stop():
        points = search.ask()
        search.tell(points, rosenbrock(points))
    for result in (
        basin.minimize(rosenbrock, X0, **threads),
        basin.minimize(interrupted, X0, checkpoint=tmp_path / "run.db", **options),
        search.result,
    ):
        assert (result.fun, result.batch_size) == (whole.fun, 5)


@pytest.mark.parametrize("bad", [0, -1, 2.5, "cores", True])
def test_a_bad_batch_size_is_refused_before_any_evaluation(bad):
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        basin.minimize(lambda x: pytest.fail("evaluated"), X0, batch_size=bad)
    with pytest.raises((TypeError, ValueError), match="batch_size"):
        basin.AskTell(X0, batch_size=bad)
