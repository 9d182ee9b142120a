from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize

import basin
from tests.helpers import Recorder, rosenbrock, sphere


@pytest.mark.parametrize(
    ("values", "vertices"),
    [
        pytest.param([0.5], [[0, 0], [1, -1], [1, 0]], id="reflection"),
        pytest.param([-1, -2], [[1.5, -2], [0, 0], [1, 0]], id="expansion"),
        pytest.param([-1, -0.5], [[1, -1], [0, 0], [1, 0]], id="failed expansion"),
        pytest.param([1.5, 1.5], [[0, 0], [1, 0], [0.75, -0.5]], id="outside contraction"),
        pytest.param([3, 1.9], [[0, 0], [1, 0], [0.25, 0.5]], id="inside contraction"),
        pytest.param([np.nan, 0.5], [[0, 0], [0.25, 0.5], [1, 0]], id="rejected reflection"),
        pytest.param([3, 2, np.nan, -1], [[0, 0.5], [0, 0], [0.5, 0]], id="shrink"),
    ],
)
def test_each_move_of_the_simplex(values, vertices):
    script = iter([0, 1, 2, *values])
    state = basin.NelderMeadState([0, 0], steps=1)
    problem = SimpleNamespace(cost=lambda x: next(script))
    basin.Executor(problem, basin.NelderMead(), state, terminate_on=[basin.MaxIter(1)]).run()
    np.testing.assert_array_equal(state.simplex, vertices)
    assert state.counts.cost == 3 + len(values)


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_points_are_scipys_from_the_same_simplex(adaptive):
    x0, ours, theirs = (
        np.array([0.1, -0.7, 0.4, 1.3, 2]),
        Recorder(rosenbrock),
        Recorder(rosenbrock),
    )
    basin.minimize(ours, x0, method="nelder-mead", sigma=0.3, adaptive=adaptive, max_evals=200)
    options = {"initial_simplex": x0 + 0.3 * np.eye(6, 5, -1), "adaptive": adaptive, "maxfev": 200}
    scipy.optimize.minimize(theirs, x0, method="Nelder-Mead", options=options)
    np.testing.assert_allclose(ours.points, theirs.points[:200], atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_simplex_leaves_the_faces_that_it_meets(seed):
    rng = np.random.default_rng(seed)
    centre, x0 = rng.choice([-0.5, 0.02, 0.97, 1.5], 4), rng.choice([0.0, 0.5, 1.0], 4)
    result = basin.minimize(
        lambda x: sphere(x - centre), x0, method="nelder-mead", bounds=[(0, 1)] * 4
    )
    assert result.success
    np.testing.assert_allclose(result.x, centre.clip(0, 1), atol=1e-6)


def test_simplex_tolerances_must_all_hold():
    result = basin.minimize(
        lambda x: 1e6 * sphere(x), [1, 2], method="nelder-mead", tol_x=1e-2, tol_fun=1e-4
    )
    assert result.reason is basin.TerminationReason.SIMPLEX_TOLERANCE
    assert np.ptp(result.state.costs) <= 1e-4
    assert np.ptp(result.state.simplex, axis=0).max() <= 2e-2


def test_without_tolerances_the_simplex_stops_when_it_is_a_point():
    result = basin.minimize(lambda x: sphere(x - 3), [1, 2], method="nelder-mead", tol_x=0)
    assert result.reason is basin.TerminationReason.SOLVER_CONVERGED
    np.testing.assert_allclose(result.x, 3, rtol=1e-14)


def test_a_criterion_for_another_state_is_refused():
    problem, state = SimpleNamespace(cost=sphere), basin.NelderMeadState([1.0])
    with pytest.raises(TypeError, match="GradientTolerance does not fit a NelderMeadState"):
        basin.Executor(problem, basin.NelderMead(), state, terminate_on=basin.GradientTolerance(1))


def test_rounding_in_a_fixed_variable_does_not_count_as_size():
    bounds = [(0.1, 0.1), *[(None, None)] * 3]
    result = basin.minimize(sphere, [0.1, 1, 2, 3], method="nelder-mead", bounds=bounds)
    assert result.reason is basin.TerminationReason.SIMPLEX_TOLERANCE
