"""True minima with a singular Hessian and a value that is not 0 are successes."""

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
@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region", "nelder-mead", "cma-es"])
def test_a_singular_minimum_is_a_success(method, name):
    result = basin.minimize(MINIMA[name], [3, 2, 1.5], method=method, seed=1)
    assert result.success and result.fun < 1 + 1e-7
