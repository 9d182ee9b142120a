"""When workers are replaced, and how they end."""

import functools
import os
import sys
import time
from collections import Counter

import joblib
import numpy as np
import pytest

import basin
from tests.processes import SLEEPER, assert_ended, needs_fork, started
from tests.searches import CallLog, column, evaluate, stream


def output_of(source, directory, *arguments):
    """What a program prints. It must end by itself, and buffers its output as usual."""
    # On a busy machine, a worker that is slow to begin a short run must not be replaced for that.
    source = f"import basin.evaluation.processes.pool as pool; pool.GRACE = 60\n{source}"
    with started(source, directory, *arguments, PYTHONUNBUFFERED="") as program:
        assert program.wait(timeout=90) == 0
        return program.stdout.readline()


MODEL = f"""
import atexit, os, signal, subprocess
log = None

def cost(x):
    global log
    if log is None:
        log = open(f"{{os.getpid()}}.log", "w")
        atexit.register(lambda: open(f"{{os.getpid()}}.ended", "w").close())
        signal.signal(signal.SIGTERM, lambda *_: None)
        with open(f"{{os.getpid()}}.programs", "w") as file:
            for alone in (False, True):
                print(subprocess.Popen({SLEEPER}, start_new_session=alone).pid, file=file)
    print(x, file=log)
    return x @ x
"""
RUN = "import basin; basin.minimize(cost, [1.0, 2.0], seed=1, max_evals=70, n_jobs=2)"


@pytest.mark.parametrize("model", ["from model import cost\n", MODEL], ids=["module", "script"])
def test_at_exit_workers_close_their_files_and_end_their_programs(tmp_path, model):
    (tmp_path / "model.py").write_text(MODEL)
    output_of(model + RUN, tmp_path)

    def words(pattern):
        return [line for file in tmp_path.glob(pattern) for line in file.read_text().splitlines()]

    assert len(words("*.log")) == 70
    workers = {file.stem for file in tmp_path.glob("*.log")}
    assert {file.stem for file in tmp_path.glob("*.ended")} == workers
    assert_ended([*workers, *words("*.programs")])


def test_a_worker_that_will_not_exit_is_killed(tmp_path):
    program = """
import os, signal, threading, time, basin
from basin.evaluation.processes import worker
worker.SECONDS_TO_EXIT = 0.1

def cost(x):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=time.sleep, args=(1000,), daemon=False).start()
    return os.getpid()

print(int(basin.minimize(cost, [0.0], max_evals=1, n_jobs=2).fun))
"""
    assert_ended(output_of(program, tmp_path).split())


def leaky(x):
    """Keeps 80 MB at each call, and returns how many such blocks its process holds."""
    kept = vars(sys).setdefault("kept_by_a_test", [])
    kept.append(np.ones(10_000_000))
    time.sleep(0.02)
    return len(kept)


@pytest.mark.parametrize(("way", "limit"), [("in a batch", 5), ("by message", 6), ("in runs", 7)])
def test_a_worker_that_leaks_is_replaced_and_no_point_suffers(way, limit):
    # With a thread limit of their own, the workers are not those of another test.
    with joblib.parallel_config(backend="loky", inner_max_num_threads=limit):
        run = functools.partial(evaluate, leaky, eval_timeout=600)
        if way == "in a batch":
            held = run(column(12)).state.costs
        elif way == "by message":
            held = stream(leaky, [basin.MaxCostEvals(12)], eval_timeout=600).state.costs.values()
        else:
            held = [run(column(1)).fun for _ in range(12)]
    assert len(held) == 12
    assert max(held) == 5


def test_idle_workers_end_and_the_next_run_starts_new_ones():
    with joblib.parallel_config(backend="loky", idle_worker_timeout=0.05):
        first = evaluate(lambda x: os.getpid(), column(4), n_jobs=2).state.costs
        assert_ended(set(first))
        assert evaluate(lambda x: x[0], column(4), n_jobs=2).state.costs.sum() == 6


@pytest.mark.parametrize("way", ["in a batch", "by message"])
def test_maxtasksperchild_limits_the_calls_of_a_worker(way, tmp_path):
    log = CallLog(tmp_path)

    def cost(x):
        log.note(os.getpid())
        return 0.0

    with joblib.parallel_config(backend="multiprocessing", maxtasksperchild=2):
        if way == "in a batch":
            evaluate(cost, column(6), n_jobs=2)
        else:
            stream(cost, [basin.MaxCostEvals(6)], n_jobs=2, backend="processes")
    assert (len(log.lines), max(Counter(log.lines).values())) == (6, 2)
    assert_ended(log.lines)


def test_an_initializer_runs_once_in_each_worker_and_reaches_no_other_run(tmp_path):
    program = """
import os, joblib, basin
offset = 0

def prepare(value):
    global offset
    offset = os.offset = value
    with open("prepared", "a") as file:
        print(os.getpid(), file=file)

def best():
    cost = lambda x: -offset - getattr(os, "offset", 0)
    return basin.minimize(cost, [0.0], max_evals=20, n_jobs=2).fun

before = best()
with joblib.parallel_config(backend="loky", initializer=prepare, initargs=(7,)):
    during = best()
print(before, during, best())
"""
    assert output_of(program, tmp_path).split() == ["0.0", "-14.0", "0.0"]
    assert set(Counter((tmp_path / "prepared").read_text().split()).values()) == {1}


def test_an_initializer_that_fails_ends_the_run():
    with (
        joblib.parallel_config(backend="loky", initializer=lambda: {}["licence"]),
        pytest.raises(KeyError, match="licence") as caught,
    ):
        evaluate(sum, column(4), n_jobs=2, on_error="reject")
    assert "initializer" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initialiser": print}, "Did you mean 'initializer'"),
        ({"initializer": 3}, "initializer must be a function"),
        ({"initializer": print, "initargs": 3}, "initargs must be a tuple"),
        ({"maxtasksperchild": 0}, "maxtasksperchild must be at least 1"),
        ({"idle_worker_timeout": -1}, "idle_worker_timeout must not be negative"),
    ],
)
def test_bad_options_are_refused(options, message):
    with (
        joblib.parallel_config(backend="loky", **options),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        evaluate(sum, column(4), n_jobs=2)


@pytest.mark.parametrize("where", ["caller", "model"])
def test_a_default_timeout_of_sockets_harms_no_worker(tmp_path, where):
    program = """
import os, socket, sys, time, numpy as np, basin
where = sys.argv[1]
if where == "caller":
    socket.setdefaulttimeout(0.01)
table = np.ones(1_000_000)  # more than a pipe holds

def cost(x):
    if where == "model":
        socket.setdefaulttimeout(0.01)
    with open(f"{os.getpid()}.worker", "w"):
        return table[0] * (x @ x)

for _ in range(3):
    basin.minimize(cost, [1.0], seed=1, max_iter=3, n_jobs=2, callback=lambda _: time.sleep(0.02))
"""
    output_of(program, tmp_path, where)
    assert len(list(tmp_path.glob("*.worker"))) <= 2


@needs_fork
@pytest.mark.parametrize("when", ["between runs", "during a run"])
def test_a_forked_child_that_exits_leaves_the_workers_and_the_checkpoint_alone(tmp_path, when):
    program = """
import os, sys, warnings, basin
warnings.simplefilter("ignore", DeprecationWarning)

def cost(x):
    with open(f"{os.getpid()}.worker", "w"):
        return x @ x

def fork(progress=None):
    if os.fork() == 0:
        sys.exit()
    os.wait()
    assert progress is None or {"run.db-lock", "run.db-wal"} <= set(os.listdir())

options = {"x0": [1.0], "seed": 1, "n_jobs": 2}
if sys.argv[1] == "during a run":
    options |= {"callback": fork, "checkpoint": "run.db"}
for iterations in (3, 6, 9):
    result = basin.minimize(cost, max_iter=iterations, **options)
    fork()
print(result.fun == basin.minimize(lambda x: x @ x, [1.0], seed=1, max_iter=9).fun)
"""
    assert output_of(program, tmp_path, when) == "True\n"
    assert len(list(tmp_path.glob("*.worker"))) <= 2
