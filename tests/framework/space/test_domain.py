import numpy as np
import pytest

import basin
from problems.cma import ellipsoid, ellipsoid_on_bounds
from tests.helpers import Recorder, sphere

BOUNDARIES = ["transform", "clip", "mirror"]


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_an_optimum_outside_is_met_on_the_bounds_and_never_crossed(boundary):
    cost = Recorder(lambda x: sphere(x - [50, -50, 50, 0.3, 7]))
    bounds = [(0, 1), (0, None), (None, 2), (0, 1), (4, 4)]
    result = basin.minimize(cost, [0, 1, 1, 1, 4], bounds=bounds, boundary=boundary, seed=1)
    np.testing.assert_allclose(
        result.x, [1, 0, 2, 0.3, 4], atol=1e-2 if boundary == "clip" else 1e-4
    )
    assert (np.min(cost.points, axis=0) >= [0, 0, -np.inf, 0, 4]).all()
    assert (np.max(cost.points, axis=0) <= [1, np.inf, 2, 1, 4]).all()


def test_clip_and_mirror_do_to_a_sample_what_their_names_say():
    def first_generation(**options):
        return basin.AskTell([0.9] * 3, 0.3, seed=1, popsize=50, **options).ask()

    free, box = first_generation(), [(0, 1)] * 3
    np.testing.assert_array_equal(first_generation(bounds=box, boundary="clip"), free.clip(0, 1))
    np.testing.assert_allclose(
        first_generation(bounds=box, boundary="mirror"), 1 - np.abs(free % 2 - 1)
    )


@pytest.mark.parametrize("active", [1, 6])
def test_bounds_at_the_optimum_cost_little_more_than_none(active):
    def median(objective, **bounds):
        options = {"sigma": 1, "target": 1e-8, **bounds}
        runs = [basin.minimize(objective(k), [2.5] * 6, seed=k, **options) for k in range(7)]
        return np.median([run.nfev if run.fun <= 1e-8 else np.inf for run in runs])

    bounded = median(lambda seed: ellipsoid_on_bounds(6, active, seed), bounds=[(0, 5)] * 6)
    assert bounded < 1.4 * median(lambda seed: ellipsoid(6, seed))


def test_a_sigma_far_wider_than_the_box_is_cut_down():
    options = {"bounds": [(0, 1)] * 5, "sigma": 1e6, "seed": 1}
    result = basin.minimize(lambda x: sphere(x - 0.3), [0.5] * 5, **options)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-6)


def test_huge_bounds_stand_for_none_and_a_huge_start_is_refused():
    options = {"seed": 1, "bounds": [(-1.7e308, 1.7e308)] * 2}
    assert basin.minimize(sphere, [1, 1], **options).fun < 1e-12
    with pytest.raises(ValueError, match="rescale"):
        basin.minimize(sphere, [1, 1e308], **options)
    assert basin.minimize(np.sum, [-1e-300, 1e150], max_evals=20).nfev == 20


def test_a_start_that_is_zero_but_for_rounding_gets_a_usable_step():
    assert basin.minimize(lambda x: sphere(x - 1), [1e-16, 2, 3], seed=1).fun < 1e-12


def test_a_thousand_bounds_keep_the_search_moving():
    options = {"sigma": 0.3, "bounds": [(0, 1)] * 1000, "seed": 1, "max_iter": 50}
    result = basin.minimize(sphere, np.full(1000, 0.5), history=True, **options)
    assert result.fun < 0.9 * result.history[0].fun


@pytest.mark.parametrize("boundary", [None, *BOUNDARIES])
def test_integers_are_whole_in_every_call(boundary):
    cost = Recorder(lambda x: sphere(x - [2.4, 0.3, 9]))
    box = {"bounds": [(-5, 5), (-5, 5), (-0.5, 3.7)], "boundary": boundary} if boundary else {}
    result = basin.minimize(cost, [0, 0, 0], integrality=[True, False, True], seed=1, **box)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.3, 3 if boundary else 9], atol=1e-6)
    whole = np.array(cost.points)[:, [0, 2]]
    np.testing.assert_array_equal(whole, whole.round())


def test_binary_variables_alone():
    wanted = np.arange(12) % 3 == 0
    options = {"bounds": [(0, 1)] * 12, "integrality": True, "seed": 1}
    result = basin.minimize(lambda x: sphere(x - wanted), np.ones(12), **options)
    assert (result.fun, result.success) == (0, True)


def test_a_mixed_integer_ellipsoid_does_not_stall():
    def is_solved(seed):
        random = np.random.default_rng(seed)
        integer = random.permutation(20) < 10
        centre = np.where(integer, random.integers(-3, 4, 20), random.uniform(-3, 3, 20))
        options = {"sigma": 2, "integrality": integer, "seed": seed, "target": 1e-8}
        return basin.minimize(ellipsoid(20, None, centre), np.zeros(20), **options).fun <= 1e-8

    assert sum(map(is_solved, range(10))) >= 9
