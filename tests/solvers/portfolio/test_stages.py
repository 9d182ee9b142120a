import itertools
import math

import numpy as np
import pytest
import scipy.optimize

from basin.framework.random import RandomStream
from basin.framework.space.box import Box
from basin.framework.space.domain import Domain
from basin.sampling.restarts import SETTLED_ABOVE
from basin.sampling.sampler import Start
from basin.solvers.portfolio.plan import Plan
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.portfolio.solver import Portfolio
from basin.testfunctions import rastrigin, schwefel_2_26
from tests.helpers import Recorder, rosenbrock, sphere


def domain_of(x, steps=1.0, box=None):
    return Domain(x, 1.0, np.full(x.size, steps), box, None, "transform")


def finish(sampler, function, verdict=None):
    """The sampler's stop, its evaluations, and its best point."""
    solver, function = Portfolio(1, 5, max_evals=10**6), Recorder(function)
    while not (stop := verdict(solver, sampler) if verdict else sampler.stop(solver)):
        batch = sampler.ask(solver)
        sampler.tell(solver, batch.evaluated(np.array([function(x) for x in batch.points], float)))
    return stop, function.calls, function.points[np.argmin(function.values)]


def descend(function, x, box=None, incumbent_cost=math.inf):
    domain = domain_of(x, box=box)
    plan = Plan(Start(domain, domain.start, 1.0, 8, RandomStream(1)), 1)
    plan.cost = incumbent_cost
    return finish(
        plan._descent("local", domain.start, None, np.eye(x.size)), function, plan.verdict
    )


def is_separable(function, n):
    test = SeparabilityTest(
        domain_of(np.zeros(n)), *np.random.default_rng(n).standard_normal((2, n))
    )
    _, nfev, _ = finish(test, function)
    assert nfev <= 2 + 2 * math.ceil(math.log2(n))
    return test.separable


@pytest.mark.parametrize("n", [1, 2, 5, 8, 100])
def test_a_sum_of_terms_is_separable(n):
    assert is_separable(lambda x: 1e6 + rastrigin(x), n)


@pytest.mark.parametrize(("i", "j"), list(itertools.combinations(range(6), 2)))
def test_one_weak_product_of_any_pair_is_seen(i, j):
    assert not is_separable(lambda x: rastrigin(x) + 1e-6 * x[i] * x[j], 6)


@pytest.mark.parametrize("value", [0.0, 1.0, np.nan, np.inf])
def test_plateaus_and_rejected_points_do_not_count_as_separable(value):
    assert not is_separable(lambda x: value, 4)


def test_the_axes_are_searched_to_a_far_minimum_beside_the_bounds():
    x, box = np.full(4, -300.0), Box(-500, 500, 4)
    search = CoordinateSearch(domain_of(x, 400.0, box), x, schwefel_2_26(x))
    *_, best = finish(search, schwefel_2_26)
    np.testing.assert_allclose(best, schwefel_2_26.minimizer(4), atol=1e-4)


def test_the_search_along_axes_ends_when_gains_do_not_add_up():
    x = np.full(6, 2.0)
    stop, nfev, _ = finish(CoordinateSearch(domain_of(x, 3.0), x, 144.0), lambda x: x.sum() ** 2)
    assert stop.message == "the variables interact"
    assert nfev <= 20


def test_a_descent_finds_scipys_minimum_on_a_face_of_the_box():
    x = np.zeros(5)
    _, nfev, best = descend(rosenbrock, x, Box(-1, 0.7, 5))
    expected = scipy.optimize.minimize(rosenbrock, x, bounds=[(-1, 0.7)] * 5, tol=1e-14)
    np.testing.assert_allclose(best, expected.x, atol=1e-5)
    assert nfev < 400


def test_a_descent_gives_up_above_the_best_so_far():
    def bowl(x):
        return sphere(x**2) + 1

    stop, nfev, _ = descend(bowl, np.arange(3.0), incumbent_cost=0.0)
    assert stop is SETTLED_ABOVE
    assert 2 * nfev < descend(bowl, np.arange(3.0))[1]
