import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize

import basin
from basin.framework.space.box import Box
from basin.solvers.portfolio.descent import Descent
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.portfolio.stage import OUTCLASSED
from basin.testfunctions import rastrigin, schwefel_2_26
from tests.helpers import rosenbrock, sphere


def finish(stage, function, lower=None, upper=None):
    """The stage's stop, and the evaluations that it took."""
    definition = SimpleNamespace(cost=function, lower=lower, upper=upper)
    problem = basin.Problem(basin.FiniteDiff(definition))
    problem.prepare(stage.x.size)
    while not (stop := stage.advance(problem)):
        pass
    return stop, problem.counts.nfev


def is_separable(function, n):
    test = SeparabilityTest(*np.random.default_rng(n).standard_normal((2, n)))
    _, nfev = finish(test, function)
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
    search = CoordinateSearch(x, schwefel_2_26(x), np.full(4, 400.0), box)
    finish(search, schwefel_2_26)
    np.testing.assert_allclose(search.x, schwefel_2_26.minimizer(4), atol=1e-4)


def test_the_search_along_axes_ends_when_gains_do_not_add_up():
    x = np.full(6, 2.0)
    stop, nfev = finish(CoordinateSearch(x, 144.0, np.full(6, 3.0), None), lambda x: x.sum() ** 2)
    assert stop.message == "the variables interact"
    assert nfev <= 20


def test_a_descent_finds_scipys_minimum_on_a_face_of_the_box():
    x = np.zeros(5)
    descent = Descent(x, math.inf, np.eye(5), rival=math.inf)
    _, nfev = finish(descent, rosenbrock, lower=-1, upper=0.7)
    expected = scipy.optimize.minimize(rosenbrock, x, bounds=[(-1, 0.7)] * 5, tol=1e-14)
    np.testing.assert_allclose(descent.x, expected.x, atol=1e-5)
    assert nfev < 400


def test_a_descent_gives_up_above_its_rival():
    def descend(rival):
        descent = Descent(np.arange(3.0), math.inf, np.eye(3), rival)
        return finish(descent, lambda x: sphere(x**2) + 1)

    stop, nfev = descend(0.0)
    assert stop is OUTCLASSED
    assert 2 * nfev < descend(math.inf)[1]
