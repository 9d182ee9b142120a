import pickle

import numpy as np
import pytest
import scipy.optimize

import basin
from basin import TerminationReason
from basin.solvers.cma.surrogate_model import fit_model, model_sizes
from basin.testfunctions import elliptic, rastrigin
from tests.helpers import Recorder, assert_same_run, rosenbrock, sphere

ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]


def ellipsoid(x):
    return elliptic(ROTATION @ (x - 1))


def modelled(function, x0, **options):
    return basin.minimize(function, x0, **{"sigma": 1, "seed": 1, "surrogate": True} | options)


@pytest.mark.parametrize(("function", "saving"), [(ellipsoid, 15), (rosenbrock, 2.5)])
def test_it_saves_evaluations(function, saving):
    def median(surrogate):
        options = {"target": 1e-8, "surrogate": surrogate}
        return np.median(
            [modelled(function, np.zeros(6), seed=i, **options).nfev for i in range(5)]
        )

    assert saving * median(True) < median(False)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e6), (1e-15, 0), (1e200, 0)])
def test_it_converges_to_a_point_that_it_evaluated(scale, offset):
    function = Recorder(lambda x: scale * sphere(x - 1) + offset)
    result = modelled(function, np.zeros(4))
    assert result.success
    assert (result.nfev, result.fun) == (function.calls, min(function.values))
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("batch", [3, 4, 50])
def test_batches_are_multiples_of_the_size_asked_for(batch):
    sizes = []

    def rows(points):
        sizes.append(len(points))
        return [rosenbrock(x) for x in points]

    options = {"popsize": 12, "vectorized": True, "target": 1e-8}
    assert modelled(rows, np.zeros(3), surrogate_batch=batch, **options).success
    assert all(size % min(batch, 12) == 0 for size in sizes)
    assert min(sizes) == min(batch, 12)


@pytest.mark.parametrize("boundary", ["transform", "clip", "mirror"])
def test_bounds_hold_with_the_optimum_on_a_face(boundary):
    function = Recorder(lambda x: sphere(x - [2, 0.5, 0.25, 0]))
    bounds = [(0, 1), (0, 1), (0, 1), (3, 3)]
    result = modelled(function, [0.5, 0.1, 0.9, 3], sigma=0.3, bounds=bounds, boundary=boundary)
    np.testing.assert_allclose(result.x, [1, 0.5, 0.25, 3], atol=1e-4)
    lower, upper = np.transpose(bounds)
    assert np.all((lower <= function.points) & (function.points <= upper))


@pytest.mark.parametrize("bounds", [(-1, 3), (0.5, None), (None, 1.1)])
@pytest.mark.parametrize("boundary", ["transform", "mirror"])
def test_bounds_that_are_not_active_do_not_spoil_the_model(bounds, boundary):
    options = {"bounds": [bounds] * 6, "boundary": boundary, "target": 1e-8}
    counts = [modelled(ellipsoid, np.full(6, 0.6), seed=i, **options).nfev for i in range(5)]
    assert np.median(counts) < 130


@pytest.mark.parametrize("rejected", [np.nan, np.inf])
def test_it_does_not_follow_the_model_into_rejected_points(rejected):
    result = modelled(lambda x: rejected if x[0] < 1 else sphere(x), [3, 3, 3], max_evals=5000)
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"restarts": "ipop"},
        {"restarts": "bipop", "populations": 2},
        {"restarts": "ipop", "covariance": "diagonal"},
        {"restarts": "ipop", "decomposition": "jacobi"},
        {"restarts": "ipop", "integrality": [True, False]},
        {"restarts": "ipop", "penalty": sphere},
    ],
)
def test_it_composes_and_is_the_same_on_threads(options):
    options = options | {"target": 1e-8, "max_evals": 20_000, "surrogate_batch": 2}
    result = modelled(rastrigin, [3, 3], **options)
    assert result.reason is TerminationReason.TARGET_COST
    assert_same_run(result, modelled(rastrigin, [3, 3], n_jobs=2, backend="threads", **options))


def test_degenerate_functions_stop_with_their_own_reason():
    assert modelled(lambda x: 1.0, [0, 0]).reason is TerminationReason.FLAT_VALUES
    assert modelled(lambda x: x[0], [0, 0]).reason is TerminationReason.UNBOUNDED
    assert modelled(lambda x: np.nan, [0, 0]).reason is TerminationReason.NO_FINITE_VALUE
    assert modelled(lambda x: 1.7e308 * np.tanh(sphere(x) - 1), [1, 1]).fun < -1.2e308
    assert modelled(lambda x: np.sum(3e307 * np.sin(x)), [0.3] * 3, max_evals=300).fun < -8e307


def test_a_checkpoint_resumes_without_repeating_an_evaluation(tmp_path):
    calls = []

    def function(x):
        calls.append(x)
        if len(calls) == 77:
            raise KeyboardInterrupt
        return rosenbrock(x)

    options = {"max_evals": 200, "checkpoint": tmp_path / "run.db"}
    with pytest.raises(KeyboardInterrupt):
        modelled(function, np.zeros(4), **options)
    resumed = modelled(function, np.zeros(4), **options)
    assert len(calls) <= 201
    np.testing.assert_array_equal(resumed.x, modelled(rosenbrock, np.zeros(4), max_evals=200).x)


def test_ask_and_tell_can_be_pickled_between_rounds():
    def finish(search):
        while search.result.nfev < 150:
            points = search.ask()
            search.tell(points, [ellipsoid(x) for x in points])
        return search.result

    search = basin.AskTell(np.zeros(6), sigma=1, seed=1, surrogate=True)
    for _ in range(12):
        points = search.ask()
        search.tell(points, [ellipsoid(x) for x in points])
    copy = pickle.loads(pickle.dumps(search))
    assert_same_run(finish(search), finish(copy))
    assert search.result.fun < 1e-8


def test_the_model_grows_with_the_points_and_shrinks_with_the_variables():
    points = np.random.default_rng(0).standard_normal((30, 4))
    models = [fit_model(points[:count], points[:count, 0].copy()) for count in (6, 7, 11, 18)]
    assert [model if model is None else model.size for model in models] == [None, 5, 9, 15]
    np.testing.assert_allclose(models[1][1:], [1, 0, 0, 0], atol=1e-9)
    assert [model_sizes(n)[-1] for n in (43, 44, 499, 500)] == [990, 89, 999, 501]
    assert modelled(sphere, np.ones(60), target=1e-8).nfev < 1500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": False, "surrogate_batch": 2}, "needs surrogate=True"),
        ({"surrogate_batch": 0}, "surrogate_batch must be at least 1"),
        ({"noise": "reevaluate"}, "cannot be combined with noise"),
        ({"asynchronous": True}, "cannot be combined with asynchronous"),
        ({"constraints": scipy.optimize.LinearConstraint([1, 1], 0)}, "with constraints"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, message):
    function = Recorder(sphere)
    with pytest.raises(ValueError, match=message):
        modelled(function, [1, 1], **options)
    assert function.calls == 0


def test_a_model_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="leave out surrogate=True"):
        modelled(sphere, np.ones(500_000), covariance="diagonal")
