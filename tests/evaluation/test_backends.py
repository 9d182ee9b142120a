"""The choice of workers, threads' limits, and backends that others wrote."""

import _thread
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from joblib.externals.loky import ProcessPoolExecutor

import basin
from tests.helpers import rosenbrock
from tests.processes import eventually
from tests.programs import run_python
from tests.searches import CallLog, Cost, Given, column, evaluate
from tests.simulations import check_outputs_on_workers


def chosen(**options):
    evaluator = basin.Executor(Cost(sum), Given([]), basin.State([0]), **options).problem.evaluator
    return type(evaluator).__name__, evaluator.workers


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("SerialEvaluator", 1)),
        ({"n_jobs": 1, "backend": "processes"}, ("SerialEvaluator", 1)),
        ({"n_jobs": -1000}, ("SerialEvaluator", 1)),
        ({"n_jobs": 3, "backend": "sequential"}, ("SerialEvaluator", 1)),
        ({"n_jobs": np.int64(3)}, ("ProcessPool", 3)),
        ({"n_jobs": 3, "backend": "multiprocessing"}, ("ProcessPool", 3)),
        ({"n_jobs": 3, "backend": "Threads"}, ("ThreadPool", 3)),
        ({"n_jobs": 3, "backend": "threading"}, ("ThreadPool", 3)),
        ({"eval_timeout": 5}, ("ProcessPool", 1)),
    ],
)
def test_the_choice(options, expected):
    assert chosen(**options) == expected


@pytest.mark.parametrize(
    ("slurm", "workers"),
    [
        ({}, 16),
        ({"CPUS_ON_NODE": "6", "CPUS_PER_TASK": "3"}, 6),
        ({"CPUS_ON_NODE": "6", "CPUS_PER_TASK": "3", "STEP_ID": "0"}, 3),
        ({"CPUS_ON_NODE": "64"}, 16),
        ({"CPUS_ON_NODE": ""}, 16),
    ],
)
def test_minus_one_is_all_the_cores_that_the_job_may_use(slurm, workers, monkeypatch):
    monkeypatch.setattr("basin.evaluation.cores.cpu_count", lambda: 16)
    for name in ("CPUS_ON_NODE", "CPUS_PER_TASK", "STEP_ID"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert chosen(n_jobs=-1)[1] == workers


def test_parallel_config_is_honoured_unless_overridden():
    with joblib.parallel_config(backend="threading", n_jobs=3):
        assert chosen() == ("ThreadPool", 3)
        assert chosen(n_jobs=1) == ("SerialEvaluator", 1)
        assert chosen(backend="processes") == ("ProcessPool", 3)
    with joblib.parallel_config(n_jobs=4):
        assert chosen() == ("ProcessPool", 4)
    with joblib.parallel_config(prefer="threads"):
        assert chosen(n_jobs=2) == ("ThreadPool", 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_jobs": 0}, "n_jobs must not be 0"),
        ({"n_jobs": 1.5}, "n_jobs must be a whole number"),
        ({"n_jobs": True}, "n_jobs must be a whole number"),
        ({"backend": "procesess"}, "Did you mean 'processes'"),
        ({"backend": 2}, "backend must be one of"),
        ({"on_error": "ignore"}, "on_error must be one of"),
        ({"eval_timeout": 0}, "eval_timeout must be positive"),
        ({"eval_timeout": 1, "n_jobs": 2, "backend": "threads"}, "cannot be enforced"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chosen(**options)


def test_a_serial_run_does_not_import_joblib(tmp_path):
    run = "basin.minimize(lambda x: x @ x, [1.0], method='nelder-mead', n_jobs=1)"
    run_python("-c", f"import sys, basin; {run}; assert 'joblib' not in sys.modules", cwd=tmp_path)


def blas_threads(x=None):
    libraries = threadpoolctl.threadpool_info()
    return max(each["num_threads"] for each in libraries if each["user_api"] == "blas")


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_workers_share_the_cores_and_the_parent_keeps_its_threads(backend, monkeypatch):
    for name in joblib.ParallelBackendBase.MAX_NUM_THREADS_VARS:
        monkeypatch.delenv(name, raising=False)
    cores = joblib.cpu_count()
    with threadpoolctl.threadpool_limits(cores):
        result = evaluate(blas_threads, column(4), n_jobs=2, backend=backend)
        assert result.state.costs.max() <= max(cores // 2, 1)
        assert blas_threads() == cores


@pytest.mark.skipif(sys.platform == "win32", reason="Windows counts CPU time too coarsely")
def test_no_blas_thread_spins_beside_a_serial_run_of_100_variables():
    def others_cpu():
        return time.process_time() - time.thread_time()

    def quiet():
        before = others_cpu()
        time.sleep(0.05)
        return others_cpu() - before < 0.002

    with threadpoolctl.threadpool_limits(2):
        eventually(quiet)
        others, own = others_cpu(), time.thread_time()
        basin.minimize(rosenbrock, np.zeros(100), seed=1, max_iter=300)
        assert others_cpu() - others < 0.1 * (time.thread_time() - own)


def test_threads_keep_the_callers_error_state_and_do_not_pile_up():
    before = threading.active_count()
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        evaluate(lambda x: 1 / x[0], column(4), n_jobs=2, backend="threads")
    eventually(lambda: threading.active_count() <= before)


def test_ctrl_c_interrupts_threads(request):
    # Tests that run in the background start with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    running = set()

    def endless(x):
        if x[0] == 0:
            return 7.0
        try:
            running.add(x[0])
            if x[0] == 2:
                eventually(lambda: len(running) == 2)
                _thread.interrupt_main()
            while True:
                time.sleep(0.001)
        finally:
            running.discard(x[0])

    with pytest.raises(KeyboardInterrupt) as caught:
        evaluate(endless, column(6), n_jobs=2, backend="threads")
    assert (caught.value.basin_result.fun, caught.value.basin_result.nfev) == (7, 3)
    eventually(lambda: not running)


class FuturesBackend(joblib.ParallelBackendBase):
    """A backend as joblib's guide has people write one."""

    supports_retrieve_callback = True
    executor_class = ProcessPoolExecutor

    def effective_n_jobs(self, n_jobs):
        return n_jobs

    def configure(self, n_jobs=1, parallel=None, **options):
        self.executor = self.executor_class(n_jobs)
        return n_jobs

    def submit(self, func, callback=None):
        future = self.executor.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future):
        return future.result()

    def terminate(self):
        self.executor.shutdown()


class PollingBackend(FuturesBackend):
    supports_retrieve_callback = False
    executor_class = ThreadPoolExecutor

    def retrieve_result(self, out, timeout=None):
        return out.result()


@pytest.mark.parametrize("backend", [FuturesBackend, PollingBackend])
def test_a_registered_backend(backend, tmp_path, monkeypatch):
    monkeypatch.setitem(joblib.parallel.BACKENDS, "custom", backend)
    log = CallLog(tmp_path)

    class Model:
        def __call__(self, x):
            return 6 / int(x[0])

        def __reduce__(self):
            return lambda: log.note(os.getpid()) or Model(), ()

    result = evaluate(Model(), column(4), 10, n_jobs=2, backend="custom", on_error="reject")
    np.testing.assert_array_equal(result.state.costs, [np.nan, 6, 3, 2])
    assert (result.nfev, len(result.failures)) == (40, 10)
    assert len(log.lines) == len(set(log.lines))
    check_outputs_on_workers(n_jobs=2, backend="custom")
    with pytest.raises(ValueError, match="cannot be enforced"):
        chosen(n_jobs=2, backend="custom", eval_timeout=1)
