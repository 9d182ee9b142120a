import numpy as np
import pytest

import basin
from basin._core.random.chacha import ChaCha8
from basin._core.runtime.threads import allow_threads, helpers_started
from basin.evaluation.cores import usable_cores
from basin.solvers.cma.distribution import Distribution

N = 640


@pytest.fixture(autouse=True)
def one_thread_afterwards():
    yield
    allow_threads(1)


@pytest.fixture(scope="module")
def matrix():
    root = np.random.default_rng(0).normal(size=(N, 2 * N))
    return root @ root.T / N


def sphere(x):
    return float((x * x).sum())


def course(threads, matrix):
    allow_threads(threads)
    distribution, random = Distribution("cholesky", 64, True, np.ones(N)), ChaCha8(1)
    distribution.covariance.start_from(matrix)
    factor = distribution.covariance.save()["factor"].copy()
    for _ in range(distribution.parameters.refresh_every + 1):
        points = distribution.sample(random)
        distribution.update((points**2).sum(axis=1))
    return factor, points


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_no_bit(threads, matrix):
    before = helpers_started()
    alone = course(1, matrix)
    assert helpers_started() == before
    shared = course(threads, matrix)
    assert helpers_started() > before
    np.testing.assert_allclose(shared[0], np.linalg.cholesky(matrix).T, atol=1e-12)
    assert all(map(np.array_equal, alone, shared))


@pytest.mark.parametrize("row", [0, 95, 96, 300, N - 1])
def test_a_bad_pivot_in_any_panel_ends_all_threads(row, matrix):
    allow_threads(4)
    spoilt = matrix.copy()
    spoilt[row, row] = np.nan
    with pytest.raises(ValueError, match="positive definite"):
        Distribution("cholesky", 6, True, np.ones(N)).covariance.start_from(spoilt)


@pytest.mark.skipif(usable_cores() < 2, reason="there is no second core to lend")
@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_kernels_have_the_workers_cores_only_while_those_wait(backend):
    def run(**options):
        before = helpers_started()
        result = basin.minimize(sphere, np.ones(N), seed=1, popsize=40, max_iter=4, **options)
        return result.x, helpers_started() - before

    shared, helpers = run(n_jobs=2, backend=backend)
    assert helpers
    alone, helpers = run()
    assert not helpers
    assert np.array_equal(shared, alone)
    assert not run(n_jobs=2, backend=backend, asynchronous=True)[1]
