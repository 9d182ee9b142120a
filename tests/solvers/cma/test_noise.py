import numpy as np
import pytest

import basin
from tests.helpers import sphere


def test_reevaluation_ends_ten_times_closer_on_a_noisy_sphere():
    def true_value(seed, noise):
        random = np.random.default_rng(seed)
        result = basin.minimize(
            lambda rows: (rows**2).sum(axis=1) + 0.1 * random.normal(size=len(rows)),
            np.ones(10),
            sigma=1,
            seed=seed,
            max_evals=20_000,
            vectorized=True,
            noise=noise,
        )
        return sphere(result.x)

    plain, handled = ([true_value(k, noise) for k in range(5)] for noise in (None, "reevaluate"))
    assert np.median(handled) < 0.1 * np.median(plain)


def test_without_noise_reevaluation_adds_two_points_and_the_mean():
    result = basin.minimize(sphere, np.ones(10), seed=1, noise="reevaluate", max_iter=20)
    assert result.nfev == 21 * (10 + 2 + 1)


def test_rank_changes_count_only_beyond_what_a_small_move_gives():
    values = np.arange(10.0)
    assert _excess_rank_change(values, values + 0.1, 2) <= 0
    assert _excess_rank_change(values, np.r_[7.5, 5.5, values[2:]], 2) > 0


@pytest.mark.parametrize("noise", ["expand", "reevaluate"])
def test_the_result_is_the_mean_with_its_own_value(noise):
    result = basin.minimize(sphere, [0, 0], seed=1, noise=noise, max_evals=100)
    np.testing.assert_array_equal(result.x, result.state.param)
    assert result.fun == sphere(result.x) > result.state.best_cost


def test_expansion_multiplies_sigma_then_rests_and_has_a_ceiling():
    def sigmas(noise):
        search, found = basin.AskTell(np.zeros(4), 1, seed=1, noise=noise), []
        for _ in range(8):
            points = search.ask()
            search.tell(points, 1e-6 * np.arange(len(points)))
            found.append(search.state.sigma)
        return np.array(found)

    np.testing.assert_allclose(sigmas("expand") / sigmas(None), [1.6] * 6 + [1.6**2] * 2)

    search = basin.AskTell(np.zeros(4), 1, seed=1, noise="expand")
    search.state.sampler.core.distribution.sigma = 4
    search.tell(search.ask(), 1e-6 * np.arange(8))
    assert search.state.sigma == 5
