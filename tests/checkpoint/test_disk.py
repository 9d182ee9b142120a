"""Checkpoints that are copied, on disks that are shared or read-only, and their locks."""

import contextlib
import gc
import os
import shutil
import sqlite3
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath

import pytest

import basin
from basin.checkpoint import file, writer
from tests.helpers import assert_same_run, sphere
from tests.processes import needs_fork, started
from tests.programs import run_python

CALL = {"x0": [1.0, 2.0], "seed": 1, "max_evals": 60}

# After 20 evaluations, and again after 40, it waits for a line.
PAUSING = f"""
import os, shutil, sys, time, basin
calls = []

def cost(x):
    if len(calls) in (20, 40):
        if "copies" in sys.argv:
            shutil.copytree(".", f"../backup-{{len(calls)}}")
        if "forks" in sys.argv and os.fork() == 0:
            sys.stdin.read()
            os._exit(0)
        print("waiting", flush=True)
        time.sleep(1000) if "forks" in sys.argv else input()
    calls.append(x)
    return float(x @ x)

basin.minimize(cost, checkpoint="run.db", **{CALL})
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "case").mkdir()
    return tmp_path / "case" / "run.db"


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchone()[0]


def test_a_run_that_copies_its_folder_keeps_other_runs_out(path):
    with started(PAUSING, path.parent, "copies") as run:
        assert run.stdout.readline() == "waiting\n"
        with pytest.raises(ValueError, match="in use by a live run"):
            basin.minimize(sphere, checkpoint=path, **CALL)
    backup = path.parents[1] / "backup-20" / "run.db"
    assert len(basin.load_run(backup).evaluations) == 20
    assert_same_run(
        basin.minimize(sphere, checkpoint=backup, **CALL), basin.minimize(sphere, **CALL)
    )


def test_a_run_that_copies_its_folder_loses_nothing_to_a_query_and_a_kill(path):
    with started(PAUSING, path.parent, "copies") as run:
        assert run.stdout.readline() == "waiting\n"
        assert sql(path, "SELECT count(*) FROM evaluations") == 20
        print(file=run.stdin, flush=True)
        assert run.stdout.readline() == "waiting\n"
    assert len(basin.load_run(path).evaluations) == 40


@needs_fork
def test_a_forked_child_does_not_keep_the_lock_of_a_killed_run(path):
    with started(PAUSING, path.parent, "forks") as run:
        assert run.stdout.readline() == "waiting\n"
        run.kill()
        run.wait()
        assert basin.minimize(sphere, checkpoint=path, **CALL).nfev == 60
    assert os.listdir(path.parent) == ["run.db"]


def test_the_lock_and_the_writer_may_pass_from_thread_to_thread(path):
    held = contextlib.ExitStack()

    def on_a_new_thread(function, *arguments):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments).result()

    on_a_new_thread(held.enter_context, writer.locked(path))
    output = on_a_new_thread(writer.Writer, path, {})
    held.callback(output.close)
    on_a_new_thread(output.put, "settings", "seed", "1")
    with pytest.raises(ValueError, match="in use"), writer.locked(path):
        pass
    on_a_new_thread(held.close)
    assert os.listdir(path.parent) == ["run.db"]
    assert sql(path, "SELECT value FROM settings") == "1"


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_writer_that_is_dropped_unclosed_leaves_no_lock_behind(path):
    writer.Writer(path, {})
    gc.collect()
    writer.Writer(path, None).close()
    assert sql(path, "PRAGMA journal_mode") == "delete"


@pytest.mark.skipif(sys.platform == "win32", reason="chmod makes no folder read-only on Windows")
def test_a_killed_run_is_read_from_a_folder_that_cannot_be_written(path):
    with started(PAUSING, path.parent) as run:
        assert run.stdout.readline() == "waiting\n"
    program = f"""
import os, sys, basin
basin.load_run({str(path)!r})  # it imports what it needs while it still may
if os.geteuid() == 0:  # root may write anywhere
    os.seteuid(65534)
print(len(basin.load_run(sys.argv[1]).evaluations))
"""
    # Unlike tmp_path, this is in a folder that any user may enter.
    with tempfile.TemporaryDirectory() as archive:
        for name in ("run.db", "run.db-wal"):
            os.chmod(shutil.copy(path.with_name(name), archive), 0o444)
        os.chmod(archive, 0o555)
        assert run_python("-c", program, Path(archive, "run.db"), cwd=path.parent).stdout == "20\n"
        assert sorted(os.listdir(archive)) == ["run.db", "run.db-wal"]


@pytest.fixture
def network(monkeypatch):
    monkeypatch.setattr(writer, "is_on_network", lambda path: True, raising=False)


def test_a_run_on_a_network_disk_uses_no_shared_memory_even_if_it_began_elsewhere(path, network):
    with started(PAUSING, path.parent) as run:
        assert run.stdout.readline() == "waiting\n"
    seen = set()

    def cost(x):
        seen.update(os.listdir(path.parent))
        return sphere(x)

    def forget_the_start(progress):
        # The function is checked with one call, before the file is opened for writing.
        if progress.nit <= 5:
            seen.clear()

    resumed = basin.minimize(cost, checkpoint=path, callback=forget_the_start, **CALL)
    assert seen == {"run.db", "run.db-lock"}
    assert_same_run(resumed, basin.minimize(sphere, **CALL))


def test_on_a_network_disk_the_run_waits_for_a_reader(path, network):
    reading = threading.Event()

    def read():
        with file.Reader(path):
            reading.set()
            time.sleep(0.8)

    with ThreadPoolExecutor(1) as thread:

        def start_reader(progress):
            if progress.nit == 2:
                thread.submit(read)
                assert reading.wait(60)

        basin.minimize(sphere, checkpoint=path, callback=start_reader, **CALL)
    assert len(basin.load_run(path).evaluations) == 60


def test_the_writer_asks_for_flushes_that_reach_the_drive_on_macos(path):
    with contextlib.closing(writer.Writer(path, {})) as output:
        assert output._database.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_the_server_of_a_unc_path_is_not_the_host_of_its_uri():
    assert (
        file.uri_of(PureWindowsPath(r"\\server\share\a b.db")) == "file:////server/share/a%20b.db"
    )
    assert file.uri_of(PureWindowsPath(r"C:\50%\#1?.db")) == "file:///C:/50%25/%231%3F.db"


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has UNC paths")
def test_a_run_at_a_unc_path_resumes(path, monkeypatch):
    share = Path(rf"\\localhost\{path.drive[0]}$", *path.parts[1:])
    if not share.parent.exists():
        pytest.skip("the drive is not shared")
    # Wine resolves the share to its drive, which Windows does not.
    monkeypatch.setattr(Path, "resolve", lambda self: self)
    basin.minimize(sphere, checkpoint=share, **CALL | {"max_evals": 30})
    assert_same_run(
        basin.minimize(sphere, checkpoint=share, **CALL), basin.minimize(sphere, **CALL)
    )
