import copy

import numpy as np
import pytest

from basin._core.random.chacha import ChaCha8
from basin.solvers.cma.distribution import Distribution
from problems.cma import ellipsoid
from problems.cma_reference import ReferenceCmaEs

pytestmark = pytest.mark.usefixtures("instruction_set")

FORMS = {"cholesky": "cholesky", "lapack": "eigen", "jacobi": "eigen", "diagonal": "diagonal"}
FULL = ["cholesky", "lapack", "jacobi"]


def spd(n):
    root = np.random.default_rng(n).normal(size=(n, 2 * n))
    return root @ root.T / n


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("n", "generations", "active"),
    [
        (1, 25, True),
        (3, 60, True),
        (10, 200, True),
        (10, 60, False),
        (37, 60, True),
        (130, 9, True),
    ],
)
def test_fed_the_same_samples_it_follows_the_numpy_reference(form, n, generations, active):
    objective, random = ellipsoid(n), ChaCha8(n)
    reference = ReferenceCmaEs(np.ones(n), 0.1, form=FORMS[form], active=active)
    compiled = Distribution(form, reference.popsize, active, np.ones(n), 0.1)
    for _ in range(generations):
        points = compiled.sample(random)
        values = np.array([objective(x) for x in points])
        compiled.update(values)
        reference.tell(points, values)
        # The reference sees points, not steps, so its rounding errors would feed on themselves.
        np.testing.assert_allclose(
            compiled.mean, reference.mean, rtol=0, atol=1e-9 * compiled.sigma
        )
        assert compiled.sigma == pytest.approx(reference.sigma, rel=1e-9)
        reference.mean, reference.sigma = compiled.mean, compiled.sigma
    expected = reference.covariance.diagonal() if form == "diagonal" else reference.covariance
    np.testing.assert_allclose(compiled.covariance.to_array(), expected, atol=1e-9 * expected.max())


@pytest.mark.parametrize("form", FULL)
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 24, 25, 33, 50, 128, 143, 144])
def test_the_factor_reproduces_the_covariance_and_whitening_undoes_it(form, n):
    distribution = Distribution(form, 6, True, np.zeros(n))
    assert (distribution.covariance.axis_lengths() == 1).all()
    distribution.covariance.start_from(spd(n))
    axes = distribution.unwhiten(np.eye(n))
    np.testing.assert_allclose(axes.T @ axes, spd(n), atol=1e-12)
    np.testing.assert_allclose(distribution.whiten(axes), np.eye(n), atol=1e-11)
    lengths = distribution.covariance.axis_lengths()
    np.testing.assert_allclose(lengths**2, np.linalg.eigvalsh(spd(n)))


@pytest.mark.parametrize(("n", "popsize"), [(5, 300), (400, 271)])
def test_more_terms_than_can_wait_are_all_applied(n, popsize):
    distribution = Distribution("cholesky", popsize, False, np.zeros(n))
    steps, constants = distribution.sample(ChaCha8(1)), distribution.parameters
    weights = np.array(constants.weights)
    distribution.update(np.arange(popsize, dtype=float))
    for_path = distribution.save()["path_c"]
    expected = (1 - constants.c_1 - constants.c_mu) * np.eye(n)
    expected += constants.c_1 * np.outer(for_path, for_path)
    expected += constants.c_mu * (steps.T * weights) @ steps
    np.testing.assert_allclose(distribution.covariance.to_array(), expected, atol=1e-13)


@pytest.mark.parametrize("form", FULL)
def test_a_singular_covariance_is_mended(form):
    distribution = Distribution(form, 6, True, np.zeros(3))
    distribution.covariance.start_from(np.ones((3, 3)))
    assert np.linalg.eigvalsh(distribution.covariance.to_array()).min() > -1e-15
    assert distribution.covariance.condition > 1e13
    assert np.isfinite(distribution.whiten(np.eye(3))).all()


@pytest.mark.parametrize("form", FULL)
def test_a_covariance_beyond_repair_is_reported_and_reset(form):
    distribution = Distribution(form, 6, True, np.zeros(3))
    distribution.covariance.save()["matrix"][0, 1] = np.nan
    distribution.sample(ChaCha8(1))
    distribution.update(np.arange(6.0))
    assert distribution.failed
    assert np.isfinite(distribution.sample(ChaCha8(2))).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_distant_point_counts_with_a_clipped_step(form):
    distribution = Distribution(form, 8, True, np.zeros(4))
    distribution.sample(ChaCha8(1))
    assert not distribution.substitute(1, np.ones(4))
    assert distribution.substitute(0, np.array([1e300, 0, 0, 0]))
    np.testing.assert_allclose(distribution.save()["y"][0], [2 + 8 / 6, 0, 0, 0])


@pytest.mark.parametrize("form", FORMS)
def test_a_copy_made_between_refreshes_goes_on_bit_for_bit(form):
    original, random = Distribution(form, 6, True, np.zeros(40)), ChaCha8(1)
    original.update(original.sample(random)[:, 0].copy())
    values = original.sample(random)[:, 0].copy()
    ends = []
    for distribution in (copy.deepcopy(original), original):
        distribution.update(values)
        for seed in range(12):
            distribution.update(distribution.sample(ChaCha8(seed))[:, 0].copy())
        ends.append(distribution.sample(ChaCha8(0)))
    np.testing.assert_array_equal(*ends)
