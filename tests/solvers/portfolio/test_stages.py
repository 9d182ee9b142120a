import itertools
import math

import numpy as np
import pytest
import scipy.optimize

from basin.framework.random import RandomStream
from basin.framework.space.box import Box
from basin.framework.space.domain import Domain
from basin.sampling.sampler import Start
from basin.solvers.interpolation.state import DfoState
from basin.solvers.portfolio.local_search import LocalSearch
from basin.solvers.portfolio.race import Race
from basin.solvers.portfolio.separable import CoordinateSearch, SeparabilityTest
from basin.solvers.sqp.state import SqpState
from basin.testfunctions import rastrigin, schwefel_2_26
from tests.helpers import Recorder, rosenbrock


def start_at(x, steps=1.0, box=None, integer=None):
    domain = Domain(x, 1.0, np.full(x.size, steps), box, integer, "transform")
    return Start(domain, domain.start, 1.0, 1, RandomStream(1))


def finish(sampler, function):
    """The sampler's stop, its batches, and its points."""
    function, batches = Recorder(function), 0
    while not (stop := sampler.stop(None)):
        batch, batches = sampler.ask(None), batches + 1
        sampler.tell(None, batch.evaluated(np.array([function(x) for x in batch.points], float)))
    return stop, batches, function


def best_of(recorder):
    return recorder.points[np.argmin(recorder.values)]


def is_separable(function, n):
    one, other = np.random.default_rng(n).standard_normal((2, n))
    test = SeparabilityTest(start_at(one), other)
    assert finish(test, function)[2].calls <= 2 + 2 * math.ceil(math.log2(n))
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


def test_the_axes_are_searched_to_a_far_minimum_and_sooner_with_more_places():
    x, box, rounds = np.full(4, -300.0), Box(-500, 500, 4), []
    for places in (4, 32):
        search = CoordinateSearch(start_at(x, 400.0, box), x, schwefel_2_26(x))
        search.popsize = places
        recorder = finish(search, schwefel_2_26)[2]
        np.testing.assert_allclose(best_of(recorder), schwefel_2_26.minimizer(4), atol=1e-4)
        rounds.append(np.argmax(np.array(recorder.values) < schwefel_2_26.minimum(4) + 1) / places)
    assert rounds[1] < 0.6 * rounds[0]


def test_a_whole_axis_is_searched_to_its_last_position():
    x, table = np.zeros(3), np.random.default_rng(1).random((3, 10))

    def function(x):
        return table[range(3), x.astype(int)].sum()

    search = CoordinateSearch(start_at(x, 2.25, Box(0, 9, 3), np.ones(3, bool)), x, function(x))
    np.testing.assert_array_equal(best_of(finish(search, function)[2]), table.argmin(axis=1))


def test_the_search_along_axes_ends_when_gains_do_not_add_up():
    x = np.full(6, 2.0)
    stop, _, recorder = finish(CoordinateSearch(start_at(x, 3.0), x, 144.0), lambda x: x.sum() ** 2)
    assert stop.message == "the variables interact"
    assert recorder.calls <= 20


@pytest.mark.parametrize("state", [SqpState(np.zeros(5)), DfoState(np.zeros(5), 0.3)])
def test_a_descent_finds_scipys_minimum_on_a_face_of_the_box(state):
    bounds = np.outer([-1, 0.7], np.ones(5))
    recorder = finish(LocalSearch(state, bounds, False, 1), rosenbrock)[2]
    expected = scipy.optimize.minimize(rosenbrock, np.zeros(5), bounds=bounds.T, tol=1e-14)
    np.testing.assert_allclose(best_of(recorder), expected.x, atol=1e-5)
    assert recorder.calls < 400


def race(truths, noise, seed):
    random = np.random.default_rng(seed)
    contest = Race(np.array(truths)[:, np.newaxis], 120)
    for _ in range(120):
        batch = contest.ask(None)
        contest.tell(None, batch.evaluated(batch.points[:, 0] + noise * random.normal(size=1)))
    return contest.leader


@pytest.mark.parametrize("seed", range(5))
def test_a_race_keeps_its_favourite_unless_another_is_clearly_better(seed):
    assert race([0.0, 0.2, 0.3], 1.0, seed).x == 0
    winner = race([3.0, 2.5, 0.0], 1.0, seed)
    assert winner.x == 0
    assert winner.averaged().costs[0] == pytest.approx(np.mean(winner.costs), abs=1e-12)
    assert race([1e-9, 0.0], 0.0, seed).x == 0
