"""Files that must be refused, processes that die, and disks that fill."""

import errno
import functools
import sqlite3
import time
from collections import Counter, deque
from contextlib import closing

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen

import basin
from basin.checkpoint import codec, writer
from basin.checkpoint.identity import fingerprint_of
from tests.helpers import Recorder, assert_same_run, sphere
from tests.processes import eventually, started
from tests.programs import run_python

CALL = {"x0": [1.0, 2.0], "seed": 1, "max_evals": 60}


@pytest.fixture
def path(tmp_path):
    basin.minimize(rosen, checkpoint=tmp_path / "run.db", **CALL)
    return tmp_path / "run.db"


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def assert_refused(path, message, function=rosen, **changes):
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    with pytest.raises(ValueError, match=message) as caught:
        basin.minimize(function, checkpoint=path, **CALL | changes)
    assert str(path) in str(caught.value)
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before


@pytest.mark.parametrize(
    "change",
    [
        {"x0": [1.0, 2.5]},
        {"x0": [1.0, 2.0, 3.0]},
        {"seed": 2},
        {"method": "nelder-mead"},
        {"sigma": 0.1},
        {"popsize": 9},
        {"bounds": [(0, None), (0, 3)]},
        {"constraints": {"type": "ineq", "fun": sum}},
    ],
    ids=str,
)
def test_other_settings_are_refused_by_name(path, change):
    assert_refused(path, f"different problem: {next(iter(change))} is", **change)


def test_the_same_settings_may_be_spelt_differently(path):
    spelt = {"x0": np.array([1, 2]), "method": "CMA-ES", "popsize": None}
    assert basin.minimize(rosen, checkpoint=str(path), **CALL | spelt).nfev == 60


def test_another_function_or_other_data_is_refused(path, tmp_path):
    assert_refused(path, "the function or its data has changed", sphere)

    def distance(x, centre):
        return float(np.sum((x - centre) ** 2))

    other = tmp_path / "other.db"
    basin.minimize(distance, args=(np.zeros(2),), checkpoint=other, **CALL)
    assert_refused(other, "its data has changed", distance, args=(np.ones(2),))


def test_a_mended_function_is_checked_with_one_call_and_then_trusted(path):
    for calls in (1, 0):
        mended = Recorder(rosen)
        assert basin.minimize(mended, checkpoint=path, **CALL).nfev == 60
        assert mended.calls == calls


def test_a_fingerprint_sees_data_but_not_counters():
    def make(data, log):
        count = len(log)

        def function(x):
            nonlocal count
            count += 1
            log.append(x)
            return x @ data

        return function

    def of(function):
        return fingerprint_of({"fun": function})

    assert of(make(np.ones(2), [])) == of(make(np.ones(2), [1, 2]))
    assert of(make(np.ones(2), [])) != of(make(np.zeros(2), []))
    assert of(functools.partial(max, 1)) != of(functools.partial(max, 2))
    assert of(lambda x: x + 1) != of(lambda x: x + 2)
    assert of(Recorder(rosen)) != of(Recorder(sphere))


def flip_a_stored_point(path):
    ((point,),) = sql(path, "SELECT x FROM evaluations WHERE id = 2")
    path.write_bytes(path.read_bytes().replace(point, bytes([point[0] ^ 1]) + point[1:]))


def make_another_database(path):
    path.unlink()
    sql(path, "CREATE TABLE customers (name)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("x,y\n1,2\n"), "not a basin checkpoint"),
        (lambda path: path.write_text("\n"), "not a basin checkpoint"),
        (make_another_database, "not a basin checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (flip_a_stored_point, "damaged.*checksum"),
        (lambda path: sql(path, "DELETE FROM evaluations WHERE id = 7"), "damaged.*missing"),
        (lambda path: sql(path, "DROP TABLE iterations"), "damaged"),
        (lambda path: sql(path, "PRAGMA user_version = 2"), "newer.*upgrade basin"),
    ],
)
def test_a_spoilt_file_is_refused_and_left_alone(path, spoil, message):
    spoil(path)
    assert_refused(path, message)
    with pytest.raises(ValueError, match=message):
        basin.load_run(path)


def test_random_damage_is_refused_or_harmless(path):
    sound, expected = path.read_bytes(), basin.load_run(path)
    generator = np.random.default_rng(0)
    refused = 0
    for place in generator.integers(len(sound), size=150):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << generator.integers(8)
        path.write_bytes(damaged)
        try:
            found = basin.load_run(path)
        except (ValueError, OSError) as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert_same_run(found.result, expected.result)
            np.testing.assert_array_equal(found.points, expected.points)
    assert refused > 10


def test_bad_paths_and_arguments_make_no_file(tmp_path):
    for checkpoint, kind, message in [
        (True, TypeError, "path of a file"),
        (tmp_path, ValueError, "path of a file"),
        (tmp_path / "missing" / "run.db", FileNotFoundError, "create its directory"),
    ]:
        with pytest.raises(kind, match=message):
            basin.minimize(rosen, checkpoint=checkpoint, **CALL)
    with pytest.raises(ValueError, match="n_jobs"):
        basin.minimize(rosen, checkpoint=tmp_path / "run.db", n_jobs=0, **CALL)
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        basin.load_run(tmp_path / "run.db")
    assert not list(tmp_path.iterdir())


def test_an_empty_file_is_a_new_run(tmp_path):
    (tmp_path / "run.db").touch()
    assert basin.minimize(rosen, checkpoint=tmp_path / "run.db", **CALL).nfev == 60


def test_a_live_run_can_be_read_but_not_joined(tmp_path):
    path = tmp_path / "run.db"
    costs = []

    def nosy(x):
        if len(costs) == 15:
            with pytest.raises(ValueError, match="in use by a live run"):
                basin.minimize(rosen, checkpoint=path, **CALL)
            stored = basin.load_run(path)
            assert stored.costs.tolist() == costs
            result = stored.result
            assert (result.reason, result.nfev, result.nit, result.fun) == (None, 15, 2, min(costs))
        costs.append(rosen(x))
        return costs[-1]

    assert_same_run(basin.minimize(nosy, checkpoint=path, **CALL), basin.minimize(rosen, **CALL))


def test_a_full_disk_ends_the_run_with_the_best_point_and_a_usable_file(tmp_path, monkeypatch):
    path, call = tmp_path / "run.db", CALL | {"max_evals": 400}
    create = writer.Writer._create

    def create_on_a_small_disk(self, settings):
        create(self, settings)
        self._database.execute("PRAGMA max_page_count = 13")

    monkeypatch.setattr(writer.Writer, "_create", create_on_a_small_disk)
    model = Recorder(rosen)
    with pytest.raises(OSError, match=r"run\.db cannot be written.*full.*best value") as caught:
        basin.minimize(model, checkpoint=path, **call)
    assert caught.value.errno == errno.ENOSPC
    assert caught.value.basin_result.fun == min(model.values)
    assert_same_run(basin.minimize(model, checkpoint=path, **call), basin.minimize(rosen, **call))


KILLED = """
import sys, time, numpy as np, basin

def model(x):
    with open("calls", "a") as file:
        print(x.tolist(), file=file)
    time.sleep(0.001)
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

options = {"n_jobs": int(sys.argv[1]), "max_evals": int(sys.argv[2]), "checkpoint": "run.db"}
basin.minimize(model, np.zeros(8), seed=1, **options)
"""


@pytest.mark.parametrize(
    ("n_jobs", "kills"),
    [(1, 3), (2, 3), *(pytest.param(n_jobs, 20, marks=pytest.mark.slow) for n_jobs in (1, 2))],
)
def test_a_run_that_is_killed_again_and_again(tmp_path, n_jobs, kills):
    log, path, budget = tmp_path / "calls", tmp_path / "run.db", 100 * (kills + 1)
    log.touch()
    generator = np.random.default_rng(0)

    def calls():
        return log.read_text().splitlines()

    for _ in range(kills):
        moment = min(len(calls()) + generator.integers(1, 60), budget)
        with started(KILLED, tmp_path, n_jobs, budget) as program:
            eventually(lambda: len(calls()) >= moment or program.poll() == 0)  # noqa: B023
            time.sleep(generator.uniform(0, 0.002))
            program.kill()
    with started(KILLED, tmp_path, n_jobs, budget) as program:
        assert program.wait() == 0

    stored = basin.load_run(path)
    unbroken = Recorder(
        lambda x: float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))
    )
    assert_same_run(stored.result, basin.minimize(unbroken, np.zeros(8), seed=1, max_evals=budget))
    assert sorted(stored.costs) == sorted(unbroken.values)
    assert sum(count - 1 for count in Counter(calls()).values()) <= kills * n_jobs
    assert {each.name for each in tmp_path.iterdir()} == {"calls", "run.db"}


def test_a_run_killed_in_the_middle_of_a_change_is_rolled_back(path):
    change = (
        "import os, sqlite3; database = sqlite3.connect('run.db');"
        "database.execute('PRAGMA cache_size = 1');"
        "database.execute('UPDATE evaluations SET x = zeroblob(5000)'); os._exit(0)"
    )
    run_python("-c", change, cwd=path.parent)
    assert path.with_name("run.db-journal").exists()
    assert_same_run(basin.minimize(rosen, checkpoint=path, **CALL), basin.minimize(rosen, **CALL))


def test_plain_data_comes_back_exactly():
    shared = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    state = basin.State([1.0])
    state.itself = state
    data = {
        (1, "key"): [shared, shared, np.zeros((0, 2)), np.array([True]), np.float32(0.1)],
        "numbers": (-0.0, np.inf, np.nan, 2**70, 0.1 + 0.2, b"\x00", None, True),
        "stop": basin.Stop(basin.TerminationReason.MAX_ITER, "<b>"),
        "window": deque([1.0], maxlen=3),
    }
    sparse = scipy.sparse.csr_array(shared)
    back, matrix, record = codec.decode(*codec.encode([data, sparse, state]))
    assert repr(back) == repr(data)
    first, second, *_ = back[1, "key"]
    assert first is second
    assert first.flags.f_contiguous
    assert first.flags.writeable
    np.testing.assert_array_equal(matrix.toarray(), shared)
    assert record.itself is record


@pytest.mark.parametrize(
    "tree",
    [
        '{"record":{},"of":"subprocess:Popen","layout":0,"id":0}',
        '{"named":{},"of":"basin.framework.random:seed_for"}',
        '{"named":{},"of":"basin.framework.problem.problem:Problem"}',
        '{"array":["O",[1],"C",0],"id":0}',
        '{"pickle":"80"}',
    ],
)
def test_only_plain_data_and_records_are_rebuilt(tree):
    with pytest.raises(ValueError, match="is not a"):
        codec.decode(tree, bytes(8))
