"""What a scheduler does to a whole job is no failure of the points in flight."""

import os
import signal
import time

import numpy as np
import pytest

import basin
from tests.helpers import assert_same_run, sphere
from tests.processes import eventually, needs_signals, signal_job, started
from tests.searches import CallLog, column, evaluate

pytestmark = needs_signals

JOB = """
import contextlib, os, signal, subprocess, sys, time, basin
backend, kind = sys.argv[1:]

def be_patient():
    # On a busy machine, the test may take longer to signal the job than a scheduler would.
    with contextlib.suppress(ImportError):
        from basin.evaluation import signals
        signals.SIGNAL_DELAY = 60

def cost(x):
    be_patient()
    if len(os.listdir("calls")) >= 8:
        if kind == "exits":
            signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        program = subprocess.Popen(["sleep", "1000"])
        open(f"hangs/{x}", "w").close()
        if kind in ("waits", "exits"):
            time.sleep(1000)
        program.wait()
        return float("nan") if kind == "gives nan" else 1 / 0
    open(f"calls/{x}", "w").close()
    return float(x @ x)

be_patient()
options = {"n_jobs": 1} if backend == "serial" else {"n_jobs": 2, "backend": backend}
basin.minimize(cost, [1.0, 2.0], seed=1, on_error="reject", checkpoint="run.db", **options)
"""


@pytest.mark.parametrize(
    ("backend", "kind", "name"),
    [
        ("processes", "waits", "SIGTERM"),
        ("processes", "waits", "SIGKILL"),
        ("processes", "exits", "SIGTERM"),
        ("processes", "raises", "SIGTERM"),
        ("threads", "gives nan", "SIGTERM"),
        ("serial", "raises", "SIGTERM"),
        ("serial", "gives nan", "SIGTERM"),
    ],
)
def test_a_job_that_is_ended_resumes_like_an_unbroken_one(tmp_path, backend, kind, name):
    for folder in ("calls", "hangs"):
        (tmp_path / folder).mkdir()
    with started(JOB, tmp_path, backend, kind) as job:
        eventually(lambda: len(os.listdir(tmp_path / "hangs")) == 1 + (backend != "serial"))
        signal_job(job, signal.Signals[name], pause=0.05)
        job.wait()
    assert np.isfinite(basin.load_run(tmp_path / "run.db").costs).all()
    call = {"x0": [1.0, 2.0], "seed": 1, "max_evals": 60}
    resumed = basin.minimize(sphere, checkpoint=tmp_path / "run.db", **call)
    assert not resumed.failures
    assert_same_run(resumed, basin.minimize(sphere, **call))


@pytest.mark.parametrize("count", [1, 4], ids=["by message", "in a batch"])
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGUSR1"])
def test_a_point_whose_worker_is_ended_from_outside_is_evaluated_again(tmp_path, name, count):
    def unlucky(x):
        if x[0] == 0 and not (tmp_path / "signalled").exists():
            (tmp_path / "signalled").touch()
            signal.raise_signal(signal.Signals[name])
        return x[0]

    result = evaluate(unlucky, column(count), n_jobs=2)
    assert (result.state.costs.tolist(), result.nfev) == (list(range(count)), count)


def test_a_point_that_always_signals_its_worker_has_crashed(tmp_path):
    log = CallLog(tmp_path)

    def terminates(x):
        log.note("began")
        signal.raise_signal(signal.SIGTERM)

    with pytest.raises(RuntimeError, match="killed by signal 15"):
        evaluate(terminates, column(1), n_jobs=2)
    assert len(log.lines) == 3


SUSPENDED = """
import os, sys, time, numpy as np, basin

def cost(x):
    open(f"{os.getpid()}.began", "w").close()
    while not os.path.exists("continued"):
        time.sleep(0.01)
    time.sleep(0.1)
    return x @ x

options = {"asynchronous": True} if sys.argv[1] == "by message" else {}
result = basin.minimize(cost, [1.0], max_iter=1, n_jobs=2, eval_timeout=4, **options)
"""


@pytest.mark.parametrize("way", ["by message", "in a batch"])
def test_the_time_for_which_a_job_is_suspended_causes_no_time_out(tmp_path, way):
    with started(SUSPENDED, tmp_path, way) as job:
        eventually(lambda: list(tmp_path.glob("*.began")))
        try:
            signal_job(job, signal.SIGSTOP)
            time.sleep(4.1)
            (tmp_path / "continued").touch()
        finally:
            signal_job(job, signal.SIGCONT)
        assert job.wait() == 0
