"""Fits that use the spare places of a round."""

import math
from statistics import geometric_mean

import numpy as np
import pytest

import basin
from problems import mgh
from tests.helpers import Recorder, assert_same_run

METHODS = pytest.mark.parametrize("method", ["lm", "trf", "gauss-newton", "dfo"])
T = np.linspace(0, 3, 30)
Y = 3 * np.exp(-2 * T) + 1 + 0.02 * np.sin(40 * T)
START = [2.0, 1.5, 0.7]


def misfit(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def in_rounds(residual, x0, batch_size, **options):
    """The result, and the rounds that it took."""
    batches = Recorder(lambda points: np.array([residual(x) for x in points]))
    result = basin.least_squares(batches, x0, vectorized=True, batch_size=batch_size, **options)
    return result, sum(math.ceil(len(points) / batch_size) for points in batches.points)


@METHODS
@pytest.mark.parametrize("batch_size", [2, 4, 8, 64])
def test_the_answer_is_the_serial_one(method, batch_size):
    serial = basin.least_squares(misfit, START, method=method)
    result, rounds = in_rounds(misfit, START, batch_size, method=method)
    assert result.success
    assert rounds < serial.nfev
    np.testing.assert_allclose(result.x, serial.x, rtol=1e-7)
    np.testing.assert_allclose(result.stderr, serial.stderr, rtol=1e-6)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
def test_a_jacobian_shares_the_round_of_its_point(method):
    result, rounds = in_rounds(misfit, START, 8, method=method)
    assert rounds <= result.nit + 3  # the start, its Jacobian, and a last one taken again


@pytest.mark.parametrize("method", ["lm", "dfo"])
def test_eight_places_at_least_halve_the_rounds(method):
    shares = []
    for problem in mgh.PROBLEMS:
        if problem.name in ("rosenbrock", "beale", "bard", "box_3d", "wood", "osborne_1"):
            options = {"method": method, "target": 0.5001 * problem.minima[0] + 1e-10}
            runs = [in_rounds(problem.residual, problem.x0, k, **options) for k in (1, 8)]
            assert all(result.reason.name == "TARGET_COST" or result.success for result, _ in runs)
            shares.append(runs[1][1] / runs[0][1])
    assert geometric_mean(shares) < 0.5


def test_with_a_jacobian_the_places_go_to_other_radii():
    problem = next(each for each in mgh.PROBLEMS if each.name == "osborne_1")
    jacobian = basin.FiniteDiff(problem, "complex").jacobian
    calls = Recorder(problem.residual)
    result = basin.least_squares(calls, problem.x0, jac=jacobian, batch_size=4)
    assert problem.is_solved(2 * result.fun)
    assert result.nfev > 3 * result.nit
    assert 2 * result.fun == pytest.approx(min(map(problem.cost, calls.points)), rel=1e-14)


def test_shorter_steps_keep_gauss_newton_from_diverging():
    options = {"method": "gauss-newton", "jac": lambda x: 1 / (1 + x * x)}
    with np.errstate(over="ignore"):
        assert not basin.least_squares(np.arctan, [3.0], **options).success
    result = basin.least_squares(np.arctan, [3.0], batch_size=4, **options)
    assert result.success
    assert abs(result.x[0]) < 1e-8


@METHODS
def test_the_workers_do_not_change_the_run(method):
    options = {"method": method, "batch_size": 6}
    alone = basin.least_squares(misfit, START, **options)
    assert_same_run(
        alone, basin.least_squares(misfit, START, n_jobs=2, backend="threads", **options)
    )
    assert_same_run(alone, in_rounds(misfit, START, **options)[0])


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
def test_a_budget_may_end_within_a_round(method, tmp_path):
    options = {"method": method, "batch_size": 8}
    for budget in range(1, 40):
        calls = Recorder(misfit)
        result = basin.least_squares(calls, START, max_evals=budget, **options)
        assert result.nfev == calls.calls <= budget
        np.testing.assert_array_equal(result.residuals, misfit(result.x))
    for budget in (7, 13, 22, None):
        path = tmp_path / "run.db"
        result = basin.least_squares(misfit, START, max_evals=budget, checkpoint=path, **options)
    assert_same_run(result, basin.least_squares(misfit, START, **options))


@pytest.mark.parametrize("jac", ["complex", "forward", "central"])
def test_every_scheme_of_differences(jac):
    result = basin.least_squares(misfit, START, jac=jac, batch_size=8)
    np.testing.assert_allclose(result.x, basin.least_squares(misfit, START).x, rtol=1e-7)
