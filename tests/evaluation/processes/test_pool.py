"""What only worker processes can do: survive crashes and hangs, stay warm, and end in time."""

import contextlib
import ctypes
import faulthandler
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import joblib
import numpy as np
import psutil
import pytest

import basin
from basin.evaluation.choice import EvaluationSettings
from tests.processes import SLEEPER, assert_ended, eventually, needs_fork, started
from tests.programs import run_python
from tests.searches import CallLog, column, evaluate, stream

# Long enough for any quick call on a loaded machine.
TIMEOUT = 1.0
WINDOWS = sys.platform == "win32"


def pids(**options):
    """The processes that served a run, each of which is made to take a point."""
    with contextlib.ExitStack() as stack:
        problem = basin.Problem(SimpleNamespace(cost=lambda x: time.sleep(0.01) or os.getpid()))
        problem.prepare(1, EvaluationSettings(n_jobs=2, **options))
        stack.callback(problem.evaluator.close)
        seen = set()
        eventually(lambda: seen.update(problem.cost_batch(column(4))) or len(seen) >= 2)
        return {int(pid) for pid in seen}


def test_a_hang_and_a_crash_cost_their_own_points_only(tmp_path):
    log = CallLog(tmp_path)

    def unreliable(x):
        log.note(int(x[0]))
        if x[0] == 2:
            time.sleep(1000)
        if x[0] == 5:
            os._exit(3)
        return x[0]

    result = evaluate(unreliable, column(8), n_jobs=2, on_error="reject", eval_timeout=TIMEOUT)
    np.testing.assert_array_equal(result.state.costs, [0, 1, np.nan, 3, 4, np.nan, 6, 7])
    hang, crash = result.failures
    assert (hang.x[0], hang.cause, crash.x[0], crash.cause) == (2, "timeout", 5, "crash")
    assert "code 3" in crash.message
    assert result.nfev == 8
    assert sorted(log.lines) == list("01234567")


@pytest.mark.parametrize(
    ("die", "account"),
    [
        (lambda: psutil.Process().kill(), "exited with code 15" if WINDOWS else "signal 9"),
        (lambda: faulthandler._read_null(), "exception 0xC0000005" if WINDOWS else "signal 11"),
        (lambda: sys.exit(4), "exited with code 4"),
    ],
)
def test_a_crash_names_its_point(die, account):
    with pytest.raises(RuntimeError, match=rf"{account}.*x = \[3.0\]") as caught:
        evaluate(lambda x: die() if x[0] == 3 else x[0], column(6), n_jobs=2)
    assert caught.value.basin_result.nfev >= 4


@needs_fork
def test_a_crash_is_noticed_although_a_forked_child_holds_the_pipe():
    def forks(x):
        if x[0] == 1:
            if os.fork() == 0:
                time.sleep(1000)
            os._exit(1)
        return 0.0

    result = evaluate(forks, column(3), n_jobs=2, on_error="reject")
    assert [failure.cause for failure in result.failures] == ["crash"]


def test_a_time_out_names_its_point_and_ends_the_programs_it_started(tmp_path):
    log = CallLog(tmp_path)

    def simulate(x):
        log.note(os.getpid())
        log.note(subprocess.Popen(SLEEPER, start_new_session=True).pid)
        leave_an_orphan = f"import subprocess; print(subprocess.Popen({SLEEPER}).pid)"
        with subprocess.Popen([*SLEEPER[:-1], leave_an_orphan], stdout=subprocess.PIPE) as parent:
            log.note(int(parent.stdout.readline()))
        time.sleep(1000)

    with pytest.raises(TimeoutError, match=r"eval_timeout = 3 s.*x = \[0.0\]"):
        evaluate(simulate, column(1), eval_timeout=3 * TIMEOUT)
    assert len(log.lines) == 3
    assert_ended(log.lines)


def test_a_run_in_which_every_point_crashes_gives_up_soon(monkeypatch):
    monkeypatch.setattr("basin.framework.iteration.PATIENCE_FOR_A_SURVIVOR", 2)
    result = evaluate(lambda x: os._exit(7), column(2), 1000, n_jobs=2, on_error="reject")
    assert (result.nfev, result.success) == (2, False)
    assert "exited with code 7" in result.message


def test_a_point_in_flight_may_crash():
    def fragile(x):
        return os._exit(1) if x[0] == 3 else -x[0]

    result = stream(fragile, [basin.MaxCostEvals(12)], n_jobs=2, on_error="reject")
    assert (result.nfev, result.fun) == (12, -11)
    assert [(failure.x[0], failure.cause) for failure in result.failures] == [(3, "crash")]


def test_a_run_that_reaches_its_target_ends_what_is_in_flight(tmp_path):
    log = CallLog(tmp_path)

    def first_hangs(x):
        if x[0] == 0:
            log.note(os.getpid())
            time.sleep(1000)
        return -x[0] if log.lines else 0.0

    assert stream(first_hangs, [basin.TargetCost(-5)], n_jobs=2).success
    assert_ended(log.lines)


def test_the_function_is_sent_once_to_each_worker(tmp_path):
    log = CallLog(tmp_path)

    class Heavy:
        def __init__(self):
            self.table = np.ones(1_000_000)

        def __setstate__(self, state):
            log.note(os.getpid())
            vars(self).update(state)

        def __call__(self, x):
            return self.table[0]

    assert evaluate(Heavy(), column(10), iterations=30, n_jobs=2).nfev == 300
    assert len(log.lines) == len(set(log.lines)) <= 2


def test_workers_stay_warm_and_one_that_died_meanwhile_is_replaced():
    first = pids()
    assert pids() == first
    victim = first.pop()
    psutil.Process(victim).kill()
    assert_ended([victim])
    third = pids()
    assert victim not in third
    assert first < third


def test_a_warm_worker_follows_the_directory_environment_and_source(tmp_path, monkeypatch):
    pids()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("OFFSET", "10")
    (tmp_path / "datum").write_text("100")
    source = "import os\nf = lambda x: {} + int(os.environ['OFFSET']) + int(open('datum').read())"
    (tmp_path / "edited_model.py").write_text(source.format("1"))
    module = importlib.import_module("edited_model")
    assert set(evaluate(module.f, column(4), 5, n_jobs=2).state.costs) == {111}
    time.sleep(0.02)  # file times are coarser than the clock
    (tmp_path / "edited_model.py").write_text(source.format("2.0"))
    importlib.reload(module)
    assert set(evaluate(module.f, column(4), 5, n_jobs=2).state.costs) == {112}


@pytest.mark.parametrize("backend", ["processes", "loky"])
def test_a_ctypes_library_in_a_closure_is_refused_like_a_lock(backend):
    library = ctypes.CDLL("msvcrt" if WINDOWS else None)
    with pytest.raises(TypeError, match=r"cannot be sent.*ctypes library.*backend='threads'"):
        evaluate(lambda x: library.abs(-1), column(4), n_jobs=2, backend=backend)
    threaded = evaluate(lambda x: library.abs(-1), column(4), n_jobs=2, backend="threads")
    assert set(threaded.state.costs) == {1}


def test_a_function_that_cannot_travel_is_an_error_even_when_rejecting():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be sent.*backend='threads'"):
        evaluate(lambda x: lock.locked(), column(4), n_jobs=2, on_error="reject")

    class Unloadable:
        def __call__(self, x):
            return 0.0

        def __reduce__(self):
            return importlib.import_module, ("a_module_of_the_parent",)

    with pytest.raises(ModuleNotFoundError) as caught:
        evaluate(Unloadable(), column(4), n_jobs=2, on_error="reject")
    assert "loading the function" in caught.value.__notes__[0]
    assert caught.value.basin_result.nfev == 0


def total(n_jobs=2, **options):
    return evaluate(lambda x: x[0], column(5), n_jobs=n_jobs, **options).state.costs.sum()


def test_two_runs_in_two_threads():
    runs = joblib.Parallel(2, backend="threading")(
        joblib.delayed(total)(backend="processes") for _ in range(2)
    )
    assert runs == [10, 10]


@pytest.mark.parametrize(
    "use",
    [
        "assert joblib.Parallel(2)([joblib.delayed(nested)('processes')]) == [-2]",
        pytest.param("assert best(lambda x: x[0] + nested(None)) == -1", marks=pytest.mark.slow),
    ],
)
def test_a_script_with_no_guard_runs_nested_and_leaves_nothing(tmp_path, use):
    script = """
import os, joblib, numpy as np, basin

class Twice(basin.Solver):
    def next_iter(self, problem, state):
        problem.cost_batch(np.array([[1.0], [2.0]]))

class Model:
    def __init__(self, cost):
        self.cost = cost

def best(cost, **options):
    criteria = [basin.MaxIter(2)]
    state = basin.State([0.0])
    run = basin.Executor(Model(cost), Twice(), state, terminate_on=criteria, n_jobs=2, **options)
    return run.run().fun

def nested(backend):
    return best(lambda x: -x[0], backend=backend)

print(int(best(lambda x: os.getpid())))
"""
    (tmp_path / "script.py").write_text(script + use)
    done = run_python("script.py", cwd=tmp_path)
    assert done.stderr == ""
    assert_ended(done.stdout.split())


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_daemon_gets_workers_of_its_own():
    before = pids()
    context = multiprocessing.get_context("fork")
    child = context.Process(target=lambda: os._exit(len(pids() & before)), daemon=True)
    child.start()
    child.join()
    assert child.exitcode == 0
    assert pids() == before


LONG_RUN = f"""
import ctypes, os, subprocess, sys, threading, time, numpy as np, basin

# No test can press Ctrl-C in a console of Windows, so there a file stands for it.
if sys.platform == "win32":
    interrupt = lambda: os.path.exists("ctrl-c") and not signal.raise_signal(signal.SIGINT)
    watch = lambda: any(time.sleep(0.01) or interrupt() for _ in iter(int, 1))
    threading.Thread(target=watch, daemon=True).start()

class Model:
    def cost(self, x):
        if x[0] > 0:
            with open(f"{{os.getpid()}}.pids", "w") as file:
                print(os.getpid(), subprocess.Popen({SLEEPER}).pid, file=file)
            # It is stuck in compiled code that holds the GIL.
            if sys.platform == "win32":
                ctypes.PyDLL("kernel32").Sleep(1_000_000)
            ctypes.PyDLL(None).sleep(1000)
        return 7.0

class Three(basin.Solver):
    def next_iter(self, problem, state):
        problem.cost_batch(np.arange(4.0)[:, None])

try:
    basin.Executor(Model(), Three(), basin.State([9.0]), n_jobs=2).run()
except KeyboardInterrupt as error:
    result = error.basin_result
    print(result.x[0], result.fun, result.nfev, result.reason.name, flush=True)
    time.sleep(1000)
"""


@pytest.fixture
def long_run(tmp_path):
    def noted():
        return [pid for file in tmp_path.glob("*.pids") for pid in file.read_text().split()]

    with started(LONG_RUN, tmp_path) as program:
        eventually(lambda: len(noted()) == 4)
        yield program, noted()


def test_ctrl_c_keeps_the_best_point_and_ends_every_evaluation(long_run, tmp_path):
    program, processes = long_run
    if WINDOWS:
        (tmp_path / "ctrl-c").touch()
    else:
        os.killpg(program.pid, signal.SIGINT)
    assert program.stdout.readline().split() == ["0.0", "7.0", "3", "INTERRUPTED"]
    assert_ended(processes)


def test_workers_and_their_programs_die_with_a_killed_parent(long_run):
    program, processes = long_run
    program.kill()
    assert_ended(processes)
