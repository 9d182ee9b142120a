import statistics
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen_der

import basin
from tests.helpers import Recorder, rosenbrock, sphere


def test_it_takes_at_most_half_of_cma_es_evaluations_on_rosenbrock():
    def median_calls(method):
        results = [
            basin.minimize(
                rosenbrock, np.zeros(10), method=method, sigma=0.5, target=1e-8, seed=seed
            )
            for seed in range(5)
        ]
        return statistics.median(r.nfev if r.success else np.inf for r in results)

    assert median_calls("cma-inject") <= 0.5 * median_calls("cma-es") < np.inf


@pytest.mark.parametrize("inner", ["lbfgs", "bfgs", "trust-region", "nelder-mead"])
def test_any_inner_method_shares_the_counts(inner):
    cost = Recorder(rosenbrock)
    result = basin.minimize(
        cost, [-1, 1, 0], method="cma-inject", inner=inner, candidates=2, seed=1
    )
    assert result.success
    assert result.fun < 1e-12
    assert result.nfev == cost.calls
    assert result.state.refinements >= 2


def test_a_refined_point_draws_the_mean_towards_it():
    def distance(method):
        far = np.full(20, 10.0)
        result = basin.minimize(sphere, far, method=method, sigma=0.1, seed=1, max_iter=10)
        return np.linalg.norm(result.state.param)

    assert distance("cma-inject") < 0.8 * distance("cma-es")


def test_refinements_that_find_nothing_new_become_rare():
    result = basin.minimize(
        lambda x: 1 + rosenbrock(x), np.zeros(6), method="cma-inject", jac=rosen_der, seed=1
    )
    assert 0 < result.njev < 0.25 * result.nfev


def test_what_the_inner_solver_cannot_do_is_refused():
    with pytest.raises(ValueError, match="cannot honour integrality"):
        basin.CmaInject(basin.CmaEs(integrality=[True]))
    with pytest.raises(TypeError, match="Lbfgs needs a problem with a gradient"):
        basin.Executor(SimpleNamespace(cost=sphere), basin.CmaInject(), basin.CmaInjectState([1.0]))
    with pytest.raises(ValueError, match="cannot use jac"):
        basin.minimize(sphere, [1], method="cma-inject", inner="nelder-mead", jac=rosen_der)
