"""The defaults on NIST's certified fits and the Moré-Garbow-Hillstrom problems."""

import os

import numpy as np
import pytest

import basin
from problems import mgh
from problems import nist as nist_problems
from problems.nist import digits


@pytest.fixture(params=nist_problems.NAMES)
def nist(request):
    if not nist_problems.FOLDER.is_dir():
        absent = f"NIST's files are not in {nist_problems.FOLDER}: set BASIN_NIST_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(absent)
    return nist_problems.load(request.param)


def quietly(function):
    """The models overflow at wild points. Only they are hushed, and not the solver."""

    def hushed(x):
        with np.errstate(all="ignore"):
            return function(x)

    return hushed


def assert_certified(problem, result, units=1.0):
    assert result.success
    assert result.rank == problem.certified.size
    assert digits(result.x / units, problem.certified) >= 6
    if problem.name != "Lanczos1":  # its residuals are rounding errors
        assert digits(result.stderr / units, problem.stderr) >= 4


@pytest.mark.parametrize("start", [0, 1])
def test_nist_with_defaults(nist, start):
    assert_certified(nist, basin.least_squares(quietly(nist.residual), nist.starts[start]))


@pytest.mark.parametrize("start", [0, 1])
def test_nist_with_the_jacobian(nist, start):
    x0 = nist.starts[start]
    exact = basin.FiniteDiff(nist, "complex").jacobian(x0)
    np.testing.assert_allclose(nist.jacobian(x0), exact, rtol=1e-8, atol=1e-14)
    result = basin.least_squares(quietly(nist.residual), x0, jac=quietly(nist.jacobian))
    assert_certified(nist, result)


@pytest.mark.parametrize("start", [0, 1])
def test_nist_in_other_units(nist, start):
    units = 10 ** np.random.default_rng(start).uniform(-9, 9, nist.certified.size)
    residual = quietly(lambda x: 1e-7 * nist.residual(x / units))
    assert_certified(nist, basin.least_squares(residual, nist.starts[start] * units), units)


@pytest.mark.parametrize("start", [0, 1])
def test_nist_with_the_signs_as_bounds(nist, start):
    signs = np.sign(nist.certified) + np.sign(nist.starts[start])
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    result = basin.least_squares(quietly(nist.residual), nist.starts[start], bounds=bounds)
    assert_certified(nist, result)


def test_nist_with_a_sparse_jacobian(nist):
    sparsity = np.ones((nist.y.size, nist.certified.size))
    result = basin.least_squares(quietly(nist.residual), nist.starts[1], jac_sparsity=sparsity)
    assert_certified(nist, result)


@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("problem", mgh.PROBLEMS, ids=lambda problem: problem.name)
def test_mgh_in_any_units(problem, spread):
    unit, *units = 10 ** np.random.default_rng(1).uniform(-spread, spread, problem.x0.size + 1)
    residual = quietly(lambda x: unit * problem.residual(x / units))
    result = basin.least_squares(residual, problem.x0 * units)
    assert result.success
    assert problem.is_solved(2 * result.fun / unit**2)


@pytest.mark.parametrize("problem", mgh.PROBLEMS, ids=lambda problem: problem.name)
def test_mgh_from_nearby_starts(problem):
    rng = np.random.default_rng(2)
    for _ in range(3):
        x0 = problem.x0 * rng.uniform(0.9, 1.1, problem.x0.size)
        result = basin.least_squares(problem.residual, x0)
        assert result.success
        assert problem.is_solved(2 * result.fun)
