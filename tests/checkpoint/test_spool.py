import os
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import basin
from basin.checkpoint.recorder import Recorder
from basin.evaluation import spool

CALL = {"x0": np.ones(4), "seed": 1, "popsize": 8, "max_evals": 40}


def sphere(x):
    return float((x * x).sum())


def unbroken_costs():
    costs = []
    basin.minimize(lambda x: costs.append(sphere(x)) or costs[-1], **CALL)
    return costs


def rows_in(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM evaluations").fetchone()[0]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The folder of a run as a kill would leave it just before and after each store."""
    root, store, copies = tmp_path_factory.mktemp("spool"), Recorder.store, []
    (root / "live").mkdir()

    def copy():
        copies.append(root / str(len(copies)))
        shutil.copytree(root / "live", copies[-1], ignore=shutil.ignore_patterns("*-lock", "*-shm"))

    def store_by_halves(self, ended):
        copy()
        numbers = store(self, ended[:1])
        copy()
        return numbers + store(self, ended[1:])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recorder, "store", store_by_halves)
        basin.minimize(sphere, n_jobs=2, checkpoint=root / "live" / "run.db", **CALL)
    assert os.listdir(root / "live") == ["run.db"]
    return copies


def taken(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / folder.name) / "run.db"


def test_costs_that_only_the_spool_has_are_read_and_never_paid_for_again(folders, tmp_path):
    expected = unbroken_costs()
    for number, folder in enumerate(folders):
        path = taken(folder, tmp_path)
        killed = basin.load_run(path)
        assert len(killed.costs) > rows_in(path) or number % 2
        assert killed.result.fun == killed.costs.min()
        again = []
        basin.minimize(lambda x: again.append(sphere(x)) or again[-1], checkpoint=path, **CALL)  # noqa: B023
        assert sorted([*killed.costs, *again]) == sorted([*expected, *_checks(again, killed)])
        assert sorted(basin.load_run(path).costs) == sorted(expected)
        assert os.listdir(path.parent) == ["run.db"]


def _checks(again, killed):
    """The one call by which a function with another fingerprint is compared with the file."""
    assert again[0] in killed.costs
    return again[:1]


def test_another_function_is_refused_by_the_spool_alone(folders, tmp_path):
    path = taken(folders[0], tmp_path)
    assert not rows_in(path)
    with pytest.raises(ValueError, match="different problem"):
        basin.minimize(lambda x: sphere(x) + 1, checkpoint=path, **CALL)
    assert len(basin.load_run(path).costs)


def test_a_spool_is_ignored_beside_an_older_copy_or_another_run(folders, tmp_path):
    old, other = taken(folders[0], tmp_path), tmp_path / "other.db"
    basin.minimize(sphere, n_jobs=2, checkpoint=other, **CALL | {"seed": 2})
    for path in (old, other):
        shutil.copy(folders[-2] / "run.db-batch", f"{path}-batch")
        assert len(basin.load_run(path).costs) == rows_in(path)


def test_a_slot_that_is_torn_or_was_never_written_is_left_out(tmp_path):
    path = tmp_path / "spool"
    path.touch()
    with spool.writing(spool.Spool(str(path), b"abc")) as put:
        assert all(put(row, np.full(2, row), -row) for row in (0, 2, 3, 4))
    data = bytearray(path.read_bytes()[:-1])
    data[5] ^= 1
    path.write_bytes(data)
    found = [(label, *x, cost) for label, x, cost in spool.read(path, 3, 2)]
    assert found == [(b"abc", 2, 2, -2), (b"abc", 3, 3, -3)]


def _after_the_store(x, folder, with_info):
    """Fails unless this worker's last point is in the checkpoint itself."""
    note = folder / f"last of {os.getpid()}"
    if note.exists():
        with closing(sqlite3.connect(folder / "run.db")) as database:
            query = "SELECT count(*) FROM evaluations WHERE x = ?"
            assert database.execute(query, [note.read_bytes()]).fetchone()[0]
    note.write_bytes(x.tobytes())
    return basin.Outputs(sphere(x), info={"n": 4}) if with_info else sphere(x)


@pytest.mark.parametrize("with_info", [False, True])
def test_a_worker_waits_for_the_store_if_the_spool_cannot_take_its_outcome(
    tmp_path, monkeypatch, with_info
):
    if not with_info:
        monkeypatch.setattr(Recorder, "spool_for", lambda *_: spool.Spool("no such file", b""))
    path = tmp_path / "run.db"
    basin.minimize(_after_the_store, args=(tmp_path, with_info), n_jobs=2, checkpoint=path, **CALL)
    assert sorted(basin.load_run(path).costs) == sorted(unbroken_costs())
