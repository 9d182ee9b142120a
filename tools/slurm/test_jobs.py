"""The examples in ``examples/slurm``, as real jobs. ``check.sh`` starts the Slurm for them."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import time

import numpy as np
import pytest

import basin
from tests.helpers import assert_same_run
from tests.processes import eventually
from tests.programs import ROOT, environment, run_python

EXAMPLES = ROOT / "examples" / "slurm"


def slurm(*command, cwd=None):
    return subprocess.check_output(command, cwd=cwd, env=environment(), text=True).strip()


@pytest.fixture(autouse=True)
def sealed_slurm():
    if "ClusterName=sealed" not in slurm("scontrol", "show", "config").replace(" ", ""):
        pytest.exit("these tests are for the Slurm that `make check-slurm` starts")
    eventually(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle")
    yield
    slurm("scancel", "--me")


def submit(folder, *arguments):
    return slurm("sbatch", "--parsable", "--output=log", *arguments, cwd=folder)


def state_of(job):
    return slurm("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")


def wait_for(job, state):
    def arrived():
        time.sleep(0.1)
        now = state_of(job)
        assert now == state or now not in ("FAILED", "COMPLETED")
        return now == state

    eventually(arrived, seconds=200)


def stored(folder):
    """The number of evaluations in the checkpoint, as a user would ask for it from outside."""
    with contextlib.suppress(sqlite3.Error):
        uri = f"{(folder / 'run.db').as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
            return database.execute("SELECT count(*) FROM evaluations").fetchone()[0]
    return 0


def let_it_work(folder):
    wanted = stored(folder) + 8
    eventually(lambda: time.sleep(0.05) or stored(folder) >= wanted)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run_python(EXAMPLES / "calibrate.py", cwd=folder)
    return basin.load_run(folder / "run.db")


@pytest.mark.parametrize("way", ["requeue", "cancel"])
def test_a_job_that_is_ended_five_times_is_the_unbroken_run(tmp_path, unbroken, way):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    job = submit(tmp_path, "job.sh")
    for _ in range(5):
        let_it_work(tmp_path)
        if way == "requeue":
            slurm("scontrol", "requeue", job)
            wait_for(job, "PENDING")
            # Slurm would hold it back for two minutes. It refuses a start in the same second.
            slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3")
        else:
            slurm("scancel", job)
            wait_for(job, "CANCELLED")
            job = submit(tmp_path, "job.sh")
    wait_for(job, "COMPLETED")

    assert (tmp_path / "log").read_text().count(" CANCELLED AT ") == 5
    run = basin.load_run(tmp_path / "run.db")
    assert run.result.failures == []
    assert_same_run(run.result, unbroken.result)
    np.testing.assert_array_equal(np.sort(run.costs), np.sort(unbroken.costs))


def test_a_suspended_job_has_no_time_out(tmp_path):
    (tmp_path / "run.py").write_text(
        "import time, basin\n"
        "cost = lambda x: [time.sleep(0.01) for _ in range(30)] and x @ x\n"
        "basin.minimize(cost, [1.0], max_evals=50, n_jobs=2, eval_timeout=3, checkpoint='run.db')"
    )
    job = submit(tmp_path, "--cpus-per-task=2", "--wrap=python run.py")
    let_it_work(tmp_path)
    slurm("scontrol", "suspend", job)
    time.sleep(7)  # Slurm takes two seconds to go from SIGTSTP to SIGSTOP
    assert stored(tmp_path) < 50
    slurm("scontrol", "resume", job)
    wait_for(job, "COMPLETED")


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
@pytest.mark.parametrize(
    ("request_", "launcher", "workers"),
    [
        ("--cpus-per-task=1", "", [1]),
        ("--cpus-per-task=2", "", [2]),
        ("--ntasks=2 --cpus-per-task=1", "srun --cpus-per-task=1", [1, 1]),
    ],
)
def test_minus_one_is_the_cores_allotted(tmp_path, request_, launcher, workers):
    (tmp_path / "run.py").write_text(
        "import os, time, basin\n"
        "cost = lambda x: time.sleep(0.1) or os.getpid()\n"
        "name = f'{os.getpid()}.db'\n"
        "basin.minimize(cost, [1.0], popsize=40, max_evals=40, n_jobs=-1, checkpoint=name)"
    )
    wait_for(submit(tmp_path, *request_.split(), f"--wrap={launcher} python run.py"), "COMPLETED")
    assert [len(set(basin.load_run(path).costs)) for path in tmp_path.glob("*.db")] == workers


def test_an_adaptive_cluster_starts_grows_and_finishes(tmp_path):
    # Dask would look for its address by the route to a public one.
    settings = environment(DASK_JOBQUEUE__SLURM__INTERFACE="lo")
    running = []
    command = [sys.executable, EXAMPLES / "adaptive.py"]
    with subprocess.Popen(command, cwd=tmp_path, env=settings, stdout=subprocess.PIPE) as run:
        try:
            while run.poll() is None:
                running.append(len(slurm("squeue", "-h", "-t", "RUNNING", "-o", "%i").split()))
                time.sleep(0.2)
        finally:
            run.kill()
        printed = run.stdout.read().decode()
    assert (run.returncode, running[0], max(running)) == (0, 0, 2)
    serial = basin.minimize(lambda x: x @ x, [1.0, 2.0], seed=1, popsize=16, max_evals=48)
    assert printed == f"{serial}\n"
    eventually(lambda: not slurm("squeue", "--noheader"))
