"""True minima with a singular Hessian and a value that is not 0 are successes; ridges are not."""

import itertools

import numpy as np
import pytest

import basin

MINIMA = {
    "quartic": lambda x: np.sum((x - 1) ** 4) + 1,
    "sixth power": lambda x: np.sum((x - 1) ** 6) + 1,
    "ring": lambda x: (x @ x - 4) ** 2 + 1,
    "product": lambda x: (x[0] * x[1] - 2) ** 2 + x[2] ** 2 + 1,
}


@pytest.mark.parametrize("name", MINIMA)
@pytest.mark.parametrize(
    "method", ["lbfgs", "bfgs", "trust-region", "nelder-mead", "dfo", "cma-es"]
)
def test_a_singular_minimum_is_a_success(method, name):
    result = basin.minimize(MINIMA[name], [3, 2, 1.5], method=method, seed=1)
    assert result.success and result.fun < 1 + 1e-7


@pytest.mark.parametrize(
    "method", ["lbfgs", "bfgs", "trust-region", "nelder-mead", "dfo", "cma-es"]
)
def test_a_stall_on_a_ridge_of_absolute_deviations_is_no_success(method):
    t = np.array([0.5, 1, 2, 5, 10, 20, 50])
    y = 12 * t / (4 + t) * (1 + 0.02 * np.random.default_rng(7).normal(size=t.size))

    def deviations(p):
        return np.abs(p[0] + p[1] * t - y).sum()

    # The best line passes through two of the points.
    pairs = itertools.combinations(range(t.size), 2)
    least = min(deviations(np.polyfit(t[[i, j]], y[[i, j]], 1)[::-1]) for i, j in pairs)
    result = basin.minimize(deviations, [0, 0], method=method, seed=1)
    assert not result.success or result.fun < least + 1e-5
