"""Files of format 1, which every release must open. They are never to be made again."""

import shutil
import sqlite3
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import basin
from basin.checkpoint import codec
from basin.checkpoint.file import Reader, checksum
from basin.framework.record import Record
from tests.checkpoint.killed_runs import CASES, START

FILES = Path(__file__).parent / "format_1"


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


# Runs that were killed half way.

#: These have no snapshot that today's classes can be made from, and are replayed.
REPLAYED = ("portfolio", "random-search")


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def killed(name, tmp_path):
    """A copy of the file. Its fingerprint is of another Python's bytecode, so that is removed."""
    path = Path(shutil.copy(FILES / f"{name}.db", tmp_path))
    sql(path, "DELETE FROM records WHERE name = 'fingerprint'")
    return path


def shift_stored_points(path):
    """Change the last bit of each point, so that no step of today's leads to any of them."""
    with Reader(path) as file:
        rows = list(file._rows("evaluations"))
    with closing(sqlite3.connect(path)) as database, database:
        for number, kind, x, *rest in rows:
            point = np.frombuffer(x)
            inward = np.where(point == np.rint(point), point, np.nextafter(point, 0))
            inward[-1] = np.nextafter(point[-1], 0)
            row = (number, kind, inward.tobytes(), *rest)
            change = "UPDATE evaluations SET x = ?, crc = ? WHERE id = ?"
            database.execute(change, (row[2], checksum(row), number))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("snapshot", ["with its snapshot", "without"])
@pytest.mark.parametrize("course", ["as stored", "changed"])
def test_a_killed_run_goes_on_from_where_it_was(name, snapshot, course, tmp_path):
    case, path, calls = CASES[name], killed(name, tmp_path), []
    if snapshot == "without":
        sql(path, "DELETE FROM records WHERE name = 'snapshot'")
    if course == "changed":
        shift_stored_points(path)
    before = basin.load_run(path)
    paid = len(before.points)
    budget = case.options.get("max_evals", 3 * paid)
    result = case.solve(calls.append, checkpoint=path, max_evals=budget, history=True)

    assert result.nfev == paid + len(calls) <= budget
    # Some methods ask for a point again on purpose, but no more often than the stored run did.
    stored, new = (Counter(x.tobytes() for x in points) for points in (before.points, calls))
    assert all(stored[x] + new[x] <= max(stored.values()) for x in stored.keys() & new.keys())
    if "noise" not in case.options:
        assert result.fun < before.result.fun or result.constraint_violation < 1e-8 < (
            before.result.constraint_violation
        )
    assert [entry.nit for entry in result.history] == list(range(1, result.nit + 1))
    assert result.nit > before.result.nit
    np.testing.assert_array_equal(basin.load_run(path).points[:paid], before.points)

    # A search that began afresh would first look as widely as the stored one did.
    def distance(points):
        return np.median(np.linalg.norm(np.array(points) - before.result.x, axis=1))

    # The last points of cma-inject are a refinement's, and then three of a generation.
    latest = max(3 * distance(before.points[-12:]), 1.5 * distance(before.points[-3:]))
    assert distance(calls[:8]) <= max(latest, 0.4 * distance([START]))


def records_in(value, found):
    if id(value) not in found:
        found[id(value)] = value
        if isinstance(value, dict):
            value = list(value.values())
        elif isinstance(value, Record):
            value = list(vars(value).values())
        for item in value if isinstance(value, list | tuple) else ():
            records_in(item, found)
    return [each for each in found.values() if isinstance(each, Record)]


@pytest.mark.parametrize("name", [name for name in CASES if name not in REPLAYED])
def test_a_migrated_snapshot_has_every_attribute_of_todays_state(name):
    case = CASES[name]
    today = case.solve(lambda x: None, max_evals=case.killed_at).state
    with Reader(FILES / f"{name}.db") as file:
        state = codec.decode_snapshot(*file.encoded("snapshot"), type(today))["state"]
    assert type(state) is type(today)
    attributes = {}
    for record in records_in(today, {}):
        names = set(vars(record))
        attributes[type(record)] = attributes.get(type(record), names) & names
    for record in records_in(state, {}):
        missing = [key for key in attributes.get(type(record), ()) if not hasattr(record, key)]
        assert missing == [], type(record)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a fingerprint covers the bytecode")
def test_basins_own_wrappers_leave_the_fingerprint_as_it_was(tmp_path):
    """Otherwise a resumed run would pay for a check, which a noisy function cannot pass."""

    def model(x, a):
        return a * x

    def slope(x, a):
        return x

    def first(x):
        return x[0]

    def fingerprint(name):
        return sql(tmp_path / name, "SELECT tree FROM records WHERE name = 'fingerprint'")[0][0]

    data = {"xdata": [1, 2], "ydata": [2, 4], "p0": [1], "sigma": [1, 2], "max_evals": 1}
    basin.curve_fit(model, checkpoint=tmp_path / "plain", **data)
    basin.curve_fit(model, jac=slope, checkpoint=tmp_path / "jac", **data)
    basin.curve_fit(model, vectorized=True, checkpoint=tmp_path / "rows", **data)
    disc = NonlinearConstraint(first, 0, 1)
    basin.minimize(first, [1, 2], constraints=disc, max_evals=1, checkpoint=tmp_path / "disc")
    found = [fingerprint(name)[1:9] for name in ("plain", "jac", "rows", "disc")]
    assert found == ["8861afb8", "3857b64f", "27221bbb", "7cdfa9ce"]
