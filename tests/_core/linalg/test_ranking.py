import numpy as np
import pytest

from basin._core.linalg.ranking import ranking


@pytest.mark.parametrize("size", [0, 1, 2, 7, 32, 33, 64, 65, 1001])
def test_the_order_is_numpys_stable_sort_with_nan_last(size):
    random = np.random.default_rng(size)
    few = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, 2.0]
    for values in (random.choice(few, size), random.normal(size=size), np.full(size, np.nan)):
        np.testing.assert_array_equal(ranking(values), np.argsort(values, kind="stable"))
