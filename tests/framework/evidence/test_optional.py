"""An arithmetic error far from the end point rejects a probe. Any other error ends the run."""

import math

import numpy as np
import pytest

import basin

METHODS = ["lbfgs", "bfgs", "trust-region", "nelder-mead", "cma-es", "cma-inject", "barrier"]
METHODS += ["augmented-lagrangian", "sqp", "dfo"]


def with_a_dead_variable(x):
    return math.cosh(x[0] - 1) + 0 * math.exp(x[1] ** 2 / 1e4)


def raising(error):
    def cost(x):
        if abs(x[1]) > 1000:
            raise error
        return math.cosh(x[0] - 1)

    return cost


@pytest.mark.parametrize("method", METHODS)
def test_an_overflow_at_a_far_probe_does_not_end_the_run(method):
    result = basin.minimize(with_a_dead_variable, [3, 5], method=method, seed=1)
    assert result.fun == pytest.approx(1)
    assert result.failures and "OverflowError" in result.failures[0].message


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lbfgs", "n_jobs": 2, "backend": "threads"},
        {"method": "lbfgs", "jac": lambda x: [math.sinh(x[0] - 1), 0 * math.log(x[1])]},
        {"n_jobs": 2, "backend": "threads", "asynchronous": True},
        {"populations": 2},
    ],
    ids=["workers", "in the gradient", "asynchronous", "populations"],
)
def test_it_is_the_same_however_points_are_evaluated(options):
    result = basin.minimize(raising(ValueError()), [3, 5], seed=1, **options)
    assert result.fun == pytest.approx(1) and result.failures


def test_a_checkpoint_keeps_the_rejection(tmp_path):
    options = {"method": "lbfgs", "checkpoint": tmp_path / "run.db"}
    first, again = (basin.minimize(with_a_dead_variable, [3, 5], **options) for _ in range(2))
    assert first.failures and (again.nfev, again.message) == (first.nfev, first.message)


def test_a_fit_outlasts_its_scan_of_a_dead_parameter():
    def model(t, a, b):
        return a * t + 0 * math.exp(b**2)

    result = basin.curve_fit(model, np.arange(4.0), [0, 2.1, 3.9, 6], [1, 2])
    assert result.x[0] == pytest.approx(27.9 / 14) and result.failures


@pytest.mark.parametrize("method", ["lbfgs", "cma-es"])
def test_another_kind_of_error_ends_the_run(method):
    with pytest.raises(KeyError):
        basin.minimize(raising(KeyError()), [3, 5], method=method, seed=1)


def test_an_error_in_the_search_or_near_its_end_ends_the_run():
    points = []

    def cost(x):
        points.append(x)
        if len(points) == failing:
            raise ValueError
        return math.cosh(x[0] - 1) + math.cosh(x[1] - 2)

    failing = 0
    for failing in range(1, basin.minimize(cost, [3, 5], method="bfgs").nfev + 1, 3):  # noqa: B007
        points.clear()
        with pytest.raises(ValueError):
            basin.minimize(cost, [3, 5], method="bfgs")
