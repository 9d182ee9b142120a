"""Files of format 1, which every release must open. They are never to be made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import basin

FILES = Path(__file__).parent / "format_1"
# A release that searches differently says so, and that is all right.
pytestmark = pytest.mark.filterwarnings("ignore:.*another course:RuntimeWarning")


def bowl(x):
    if x[0] > 1.2:
        raise ValueError("too steep")
    return (x[0] - 1) * (x[0] - 1) + 10 * (x[1] + 0.5) * (x[1] + 0.5)


def search(path, max_evals):
    options = {"bounds": [(-2, 2), (None, 3)], "seed": 7, "on_error": "reject"}
    return basin.minimize(bowl, [0.5, 0.5], max_evals=max_evals, checkpoint=path, **options)


def line(p):
    return p[0] + p[1] * np.arange(4.0) - np.array([1.0, 3.0, 4.0, 8.0])


def fit(path):
    return basin.least_squares(line, [0.0, 0.0], checkpoint=path)


def test_a_stored_search_is_read():
    run = basin.load_run(FILES / "search.db")
    result = run.result
    assert (run.settings["method"], result.seed, result.nfev) == ("cma-es", 7, 40)
    assert result.reason is basin.TerminationReason.MAX_COST_EVALS
    expected = [np.nan if x[0] > 1.2 else bowl(x) for x in run.points]
    np.testing.assert_array_equal(run.costs, expected)
    assert result.fun == bowl(result.x) == np.nanmin(expected)
    assert len(result.failures) == np.isnan(expected).sum() > 0
    assert result.failures[0].message == "ValueError: too steep"
    assert [entry.nfev for entry in result.history] == [6, 12, 18, 24, 30, 36]
    assert result.history[-1].details["mean"].shape == (2,)


def test_a_stored_search_goes_on(tmp_path):
    path = shutil.copy(FILES / "search.db", tmp_path)
    before = basin.load_run(path)
    assert search(path, max_evals=2000).fun < 1e-10
    np.testing.assert_array_equal(basin.load_run(path).points[:40], before.points)


def test_a_stored_fit_is_read_and_resumed(tmp_path):
    run = basin.load_run(FILES / "fit.db")
    np.testing.assert_array_equal(run.evaluations[0].value, [-1, -3, -4, -8])
    for result in (run.result, fit(shutil.copy(FILES / "fit.db", tmp_path))):
        assert result.success
        np.testing.assert_allclose(result.x, [0.7, 2.2], rtol=1e-6)
        np.testing.assert_allclose(result.stderr, np.sqrt([0.63, 0.18]), rtol=1e-5)
