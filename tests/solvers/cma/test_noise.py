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


def test_without_noise_reevaluation_adds_one_point_and_the_mean():
    result = basin.minimize(sphere, np.ones(10), seed=1, noise="reevaluate", max_iter=20)
    assert result.nfev == 21 * (40 + 1 + 1)


@pytest.mark.parametrize("popsize", [None, 16])
def test_the_population_grows_in_whole_multiples_only_while_noise_decides(popsize):
    def sizes(noise):
        random, found = np.random.default_rng(1), []
        search = basin.AskTell(np.ones(4), 1, seed=1, noise="reevaluate", popsize=popsize)
        for _ in range(120):
            points = search.ask()
            found.append(len(np.unique(points, axis=0)))
            search.tell(points, (points**2).sum(axis=1) + noise * random.normal(size=len(points)))
        return np.array(found)

    first, noisy = popsize or 36, sizes(0.1)
    assert (sizes(0) == first).all()
    assert noisy[-1] > first and not (noisy % first).any()


@pytest.mark.parametrize("noise", ["expand", "reevaluate"])
def test_the_result_is_the_mean_with_its_own_value(noise):
    result = basin.minimize(sphere, [0, 0], seed=1, noise=noise, max_evals=100)
    np.testing.assert_array_equal(result.x, result.state.param)
    assert result.fun == sphere(result.x) > result.state.best_cost


def test_expansion_multiplies_sigma_then_rests_and_has_a_ceiling():
    def sigmas(unit):
        search, found = basin.AskTell(np.zeros(4), 1, seed=1, noise="expand"), []
        for _ in range(8):
            points = search.ask()
            search.tell(points, unit * np.arange(len(points)))
            found.append(search.state.sigma)
        return np.array(found)

    np.testing.assert_allclose(sigmas(1e-6) / sigmas(1), [1.6] * 6 + [1.6**2] * 2)

    search = basin.AskTell(np.zeros(4), 1, seed=1, noise="expand")
    search.state.sampler.core.distribution.sigma = 4
    search.tell(search.ask(), 1e-6 * np.arange(8))
    assert search.state.sigma == 5
