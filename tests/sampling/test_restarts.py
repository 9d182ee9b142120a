import itertools

import numpy as np
import pytest

import basin
from basin import TerminationReason
from basin.testfunctions import rastrigin
from tests.helpers import Recorder, sphere


def batch_sizes(**options):
    """The size of each batch, and the result, of a vectorised search on a sphere."""
    cost = Recorder(lambda rows: (rows**2).sum(axis=1))
    result = basin.minimize(cost, [1, 1], seed=1, vectorized=True, **options)
    return [len(rows) for rows in cost.points], result


def test_ipop_doubles_the_population_until_its_restarts_are_spent():
    sizes, result = batch_sizes(restarts="ipop", max_restarts=3)
    assert [size for size, _ in itertools.groupby(sizes)] == [6, 12, 24, 48, 1]
    assert result.success
    assert "best of 4 runs" in result.message


def test_bipop_gives_each_run_to_the_regime_that_has_spent_less():
    runs = {}

    def watch(progress):
        run = progress.state.sampler.leader
        runs.setdefault(run.number, (run, run.core.distribution.sigma))

    basin.minimize(
        sphere, [1, 1], sigma=1, seed=1, restarts="bipop", max_restarts=20, callback=watch
    )
    (first, _), *later = runs.values()
    small, large, popsize = first.evaluations, 0, 6
    for run, sigma in later:
        if large <= small:
            popsize *= 2
            assert (run.core.distribution.popsize, sigma) == (popsize, 1)
            large += run.evaluations
        else:
            assert 6 <= run.core.distribution.popsize <= popsize / 2
            assert 0.01 <= sigma < 1
            small += run.evaluations
    assert popsize >= 48
    assert small > 2 * first.evaluations


@pytest.mark.parametrize("restarts", ["ipop", "bipop"])
def test_restarts_solve_what_one_run_does_not(restarts):
    options = {"bounds": [(-5, 5)] * 5, "seed": 1, "target": 1e-8, "vectorized": True}
    assert basin.minimize(rastrigin, [3] * 5, **options).fun > 0.9
    assert basin.minimize(rastrigin, [3] * 5, restarts=restarts, max_evals=1e6, **options).success


def test_with_a_budget_restarts_go_on_until_it_is_spent():
    _, result = batch_sizes(restarts="bipop", max_evals=30_000)
    assert (result.nfev, result.reason) == (30_000, TerminationReason.MAX_COST_EVALS)
    assert result.state.sampler.begun > 10


@pytest.mark.parametrize("restarts", ["ipop", "bipop"])
def test_without_a_budget_they_end_with_the_ninth_doubling(restarts):
    sizes, _ = batch_sizes(restarts=restarts, tol_x=0.3)
    assert sizes[-2] == max(sizes) == 6 * 2**9


def test_populations_share_a_batch_until_each_has_ended():
    sizes, result = batch_sizes(populations=3)
    assert sizes[0] == 18
    assert sizes == sorted(sizes, reverse=True)
    assert result.success


def test_the_first_of_several_populations_is_the_run_that_one_would_make():
    alone, together = (basin.AskTell([1, 1], seed=1, populations=k) for k in (1, 3))
    for _ in range(10):
        few, many = alone.ask(), together.ask()
        np.testing.assert_array_equal(many[:6], few)
        alone.tell(few, [sphere(x) for x in few])
        together.tell(many, [sphere(x) for x in many])


def test_an_unbounded_objective_is_not_restarted():
    result = basin.minimize(np.sum, [1, 1], seed=1, restarts="ipop", populations=2)
    assert (result.reason, result.state.sampler.begun) == (TerminationReason.UNBOUNDED, 2)


@pytest.mark.parametrize("surrogate", [False, True])
def test_a_batch_size_sets_the_population_and_the_surrogates_batch(surrogate):
    sizes, _ = batch_sizes(batch_size=24, surrogate=surrogate, restarts="ipop", max_restarts=1)
    assert set(sizes[:-1]) <= {24, 48}
    assert (24 if surrogate else 48) in sizes[-5:-1]
