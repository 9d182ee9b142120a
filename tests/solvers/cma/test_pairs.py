"""Every two features together give one run, however its points are evaluated."""

import itertools
import pickle

import numpy as np
import pytest

import basin
from tests.helpers import assert_same_run

BOX = [(-3, 4), (0, 5), (-2, 2.5), (1, 1)]
X0 = [2, 2, 2, 1]


def cost(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2 + (x[2] + x[0]) ** 2 + x[3]


def is_feasible(x):
    return x[0] > -1


def repair(x):
    return np.minimum(x, 3)


def penalty(x):
    return max(x[2], 0)


def clearance(x):
    return 3.5 - x[0] - x[1]


FEATURES = {
    "ipop": {"restarts": "ipop", "tol_x": 0.05},
    "bipop": {"restarts": "bipop", "tol_x": 0.05},
    "populations": {"populations": 2},
    "diagonal": {"covariance": "diagonal"},
    "jacobi": {"decomposition": "jacobi"},
    "bounds": {"bounds": BOX},
    "clip": {"bounds": BOX, "boundary": "clip"},
    "mirror": {"bounds": BOX, "boundary": "mirror"},
    "screen": {"feasible": is_feasible, "repair": repair, "penalty": penalty},
    "constraints": {"constraints": {"type": "ineq", "fun": clearance}},
    "expand": {"noise": "expand"},
    "reevaluate": {"noise": "reevaluate"},
    "integers": {"integrality": [0, 1, 0, 0]},
    "surrogate": {"surrogate": True},
    "asynchronous": {"asynchronous": True},
}
REFUSED = [
    ("diagonal", "jacobi"),
    ("constraints", "surrogate"),
    ("reevaluate", "surrogate"),
    ("reevaluate", "asynchronous"),
    ("surrogate", "asynchronous"),
]
PAIRS = [
    (one, other)
    for one, other in itertools.combinations(FEATURES, 2)
    if not FEATURES[one].keys() & FEATURES[other].keys() and (one, other) not in REFUSED
]


def options_of(*names):
    return {"seed": 5, "sigma": 1, "max_evals": 400} | {
        key: value for name in names for key, value in FEATURES[name].items()
    }


@pytest.mark.parametrize(("one", "other"), REFUSED)
def test_a_pair_that_cannot_work_is_refused(one, other):
    with pytest.raises(ValueError, match=r"cannot be combined|is not decomposed"):
        basin.minimize(pytest.fail, X0, **options_of(one, other))


@pytest.mark.parametrize(("one", "other"), PAIRS)
def test_serial_vectorised_and_parallel_runs_are_one(one, other):
    options = options_of(one, other)
    serial = basin.minimize(cost, X0, **options)
    assert serial.fun < cost(X0) - 15
    assert serial.fun == cost(serial.x)
    for way in ({"backend": "threads", "n_jobs": 3}, {"backend": "processes", "n_jobs": 2}):
        parallel = basin.minimize(cost, X0, **options, **way)
        if "asynchronous" in options:  # its course depends on which worker is done first
            assert parallel.fun == cost(parallel.x) < cost(X0) - 15
            assert parallel.nfev <= 400
        else:
            assert_same_run(serial, parallel)
    by_rows = basin.minimize(lambda rows: [*map(cost, rows)], X0, vectorized=True, **options)
    assert_same_run(serial, by_rows)


@pytest.mark.parametrize(("one", "other"), PAIRS)
def test_a_checkpoint_with_a_larger_budget_ends_like_one_run(one, other, tmp_path):
    options = options_of(one, other) | {"max_evals": 200}
    basin.minimize(cost, X0, checkpoint=tmp_path / "run.db", **options | {"max_evals": 133})
    resumed = basin.minimize(cost, X0, checkpoint=tmp_path / "run.db", **options)
    assert_same_run(resumed, basin.minimize(cost, X0, **options))


@pytest.mark.parametrize(("one", "other"), PAIRS)
def test_a_warm_ask_tell_survives_pickling_and_any_order_of_telling(one, other):
    whole, piecemeal = (basin.AskTell(X0, **options_of(one, other)) for _ in range(2))
    known = np.array([[1, 2, -0.5, 1], [0, 1, 0, 1]])
    for search in (whole, piecemeal):
        search.tell(known, [cost(x) for x in known])
    for turn in range(20):
        points = whole.ask()
        np.testing.assert_array_equal(piecemeal.ask(), points)
        whole.tell(points, [cost(x) for x in points])
        piecemeal = pickle.loads(pickle.dumps(piecemeal)) if turn % 5 == 1 else piecemeal
        piecemeal.tell(points[::-1], [cost(x) for x in points[::-1]])
    assert whole.state.best_cost == piecemeal.state.best_cost <= cost(known[0])
