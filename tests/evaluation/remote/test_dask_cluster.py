"""A real Dask cluster on loopback, which the tests start."""

import logging
import os
import time

import joblib
import numpy as np
import psutil
import pytest

import basin
from tests.helpers import assert_same_run, rosenbrock
from tests.processes import eventually
from tests.searches import CallLog, column, evaluate, stream

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    # Given a host and TCP, Dask does not look for its address. Without a dashboard the scheduler
    # still serves HTTP, on every interface unless it is told where.
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster


def test_the_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.laddr} == {"127.0.0.1"}


def test_a_seed_gives_the_serial_run_and_the_function_is_loaded_once(client, tmp_path):
    log = CallLog(tmp_path)

    class Model:
        def __call__(self, x):
            return rosenbrock(x)

        def __reduce__(self):
            return lambda: log.note(os.getpid()) or Model(), ()

    options = {"x0": [0.0, 0.0], "seed": 3, "max_evals": 40}
    serial = basin.minimize(rosenbrock, **options)
    assert_same_run(basin.minimize(Model(), backend="dask", **options), serial)
    assert sorted(map(int, log.lines)) == sorted(client.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        assert os.getpid() not in evaluate(lambda x: os.getpid(), column(4)).state.costs


def test_errors_and_refusals(client):
    def fragile(x):
        return 6 / int(x[0])

    with pytest.raises(ZeroDivisionError) as caught:
        evaluate(fragile, column(4), backend="dask")
    assert "x = [0.0]" in caught.value.__notes__[0]
    assert "in fragile" in str(caught.value.__cause__)
    result = stream(fragile, [basin.MaxCostEvals(7)], backend="dask", on_error="reject")
    assert (result.fun, result.nfev, len(result.failures)) == (1, 7, 1)
    with pytest.raises(ValueError, match="eval_timeout cannot be enforced"):
        evaluate(fragile, column(4), backend="dask", eval_timeout=1)


# In joblib 1.5, Parallel warns about joblib's own Dask backend.
@pytest.mark.filterwarnings("ignore:`apply_async` is deprecated")
def test_runs_inside_tasks_that_fill_the_cluster_do_not_deadlock(client):
    def run(**options):
        options |= {"x0": [1.0], "seed": 1, "max_evals": 8}
        return basin.minimize(lambda x: x @ x, **options).fun

    with joblib.parallel_config(backend="dask"):
        jobs = [joblib.delayed(run)(**each) for each in [{"backend": "dask"}] * 2 + [{}]]
        assert joblib.Parallel()(jobs) == [run(n_jobs=1)] * 3


def test_a_call_does_not_outlive_its_run(client, tmp_path):
    log = CallLog(tmp_path)

    def first_is_endless(x):
        if x[0] == 0:
            try:
                log.note("began")
                while True:
                    time.sleep(0.01)
            finally:
                log.note("ended")
        return -float(len(log.lines))

    assert stream(first_is_endless, [basin.TargetCost(-1)], backend="dask").success
    eventually(lambda: log.lines == ["began", "ended"])


def test_the_loss_of_a_worker_costs_no_value(client, tmp_path):
    def unlucky(x):
        if x[0] == 3 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)
        return x[0]

    result = evaluate(unlucky, column(8), iterations=2, backend="dask")
    assert (tmp_path / "lost").exists()
    assert result.state.costs.tolist() == list(range(8))


@pytest.mark.slow
def test_a_point_that_kills_every_worker_is_rejected_after_two(client, tmp_path):
    log = CallLog(tmp_path)

    def poisoned(x):
        if x[0] == 1:
            log.note("died")
            os._exit(1)
        return x[0]

    result = evaluate(poisoned, column(6), backend="dask", on_error="reject")
    np.testing.assert_array_equal(result.state.costs, [0, np.nan, 2, 3, 4, 5])
    assert [failure.cause for failure in result.failures] == ["crash"]
    assert len(log.lines) == 2
