import numpy as np
import pytest
from scipy import stats

import basin
from tests.helpers import Recorder, sphere


def test_random_search_is_uniform_between_bounds_and_normal_elsewhere():

    seen = Recorder(lambda x: 0.0)
    bounds = [(2, 5), (None, None)]
    basin.minimize(seen, [3, 8], method="random-search", bounds=bounds, seed=1, max_evals=2000)
    closed, open_ = np.transpose(seen.points[1:])
    assert stats.kstest(closed, stats.uniform(2, 3).cdf).pvalue > 0.01
    assert stats.kstest(open_, stats.norm(8, 4).cdf).pvalue > 0.01


def test_random_search_with_sigma_follows_the_best_point():
    result = basin.minimize(
        lambda x: sphere(x - 5), [0, 0], method="random-search", sigma=0.1, seed=1, target=1e-3
    )
    assert result.success


@pytest.mark.parametrize("workers", [{}, {"asynchronous": True, "n_jobs": 2, "backend": "threads"}])
def test_integers_and_a_constraint(workers):
    seen = Recorder(lambda x: sphere(x - 5))
    result = basin.minimize(
        seen,
        [0, 0],
        method="random-search",
        bounds=[(0, 9)] * 2,
        integrality=True,
        constraints={"type": "ineq", "fun": lambda x: 6 - x.sum()},
        seed=1,
        max_evals=1000,
        **workers,
    )
    assert result.x.tolist() == [3, 3]
    assert result.nfev == seen.calls == 100
    values, counts = np.unique(seen.points, return_counts=True)
    assert values.tolist() == list(range(10))
    assert stats.chisquare(counts).pvalue > 0.001
