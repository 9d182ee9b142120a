"""A real Dask cluster on loopback, which the tests start."""

import contextlib
import logging
import os
import time

import joblib
import numpy as np
import psutil
import pytest

import basin
from basin.evaluation.remote.dask_capacity import Capacity
from tests.helpers import assert_same_run, rosenbrock
from tests.processes import eventually
from tests.searches import CallLog, Cost, Given, column, evaluate, stream
from tests.simulations import check_outputs_on_workers

distributed = pytest.importorskip("distributed")


@contextlib.contextmanager
def local_client(**options):
    # Given a host and TCP, Dask does not look for its address. Without a dashboard the scheduler
    # still serves HTTP, on every interface unless it is told where.
    with (
        distributed.LocalCluster(
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
            **{"threads_per_worker": 1, "processes": True, **options},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    with local_client(n_workers=2) as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster


def test_the_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.laddr} == {"127.0.0.1"}


def test_outputs_come_back_from_the_cluster(client):
    check_outputs_on_workers(backend="dask")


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


def test_points_that_were_only_queued_are_not_counted(client, tmp_path):
    def first_fails(x):
        (tmp_path / f"{x[0]}.call").touch()
        with contextlib.suppress(FileExistsError), open(tmp_path / "first", "x"):
            raise ValueError("no mesh")
        while True:  # until the end of the run interrupts it
            time.sleep(0.01)

    with pytest.raises(ValueError, match="no mesh") as caught:
        evaluate(first_fails, column(50), backend="dask")
    # The one that failed, and at most one on each worker.
    assert len(list(tmp_path.glob("*.call"))) <= caught.value.basin_result.nfev <= 3


def test_a_run_leaves_nothing_on_the_scheduler(client, monkeypatch):
    monkeypatch.setattr("basin.evaluation.remote.dask_cluster._BYTES_IN_A_PART", 3000)
    with pytest.raises(ZeroDivisionError):
        evaluate(lambda x: 1 / int(x[0]), column(50), backend="dask")
    table = np.arange(1000.0)
    result = evaluate(lambda x: x[0] + table[-1], column(6), backend="dask")
    assert result.state.costs.tolist() == list(range(999, 1005))

    def kept(dask_scheduler):
        parts = dask_scheduler.extensions
        names = [*dask_scheduler.tasks, *parts["variables"].variables, *parts["events"]._events]
        return [name for name in names if name.startswith("basin")]

    eventually(lambda: not client.run_on_scheduler(kept))


def set_paused(client, addresses, paused):
    def switch(dask_worker):
        # Or the worker, which has memory to spare, would resume by itself.
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = distributed.Status.paused if paused else distributed.Status.running

    def count(dask_scheduler):
        return len(dask_scheduler.workers) - len(dask_scheduler.running)

    client.run(switch, workers=addresses)
    eventually(lambda: client.run_on_scheduler(count) == paused * len(addresses))


@pytest.mark.timeout(100)
def test_a_paused_worker_gets_no_point_and_a_paused_cluster_is_reported(client, impatience):
    pids = client.run(os.getpid)
    first, second = pids
    try:
        set_paused(client, [first], True)
        result = evaluate(lambda x: os.getpid(), column(8), backend="dask")
        assert set(result.state.costs) == {pids[second]}
        set_paused(client, [first, second], True)
        impatience("only paused workers.*memory_limit")
    finally:
        set_paused(client, [first, second], False)


def test_a_cluster_that_is_paused_for_a_call_under_way_is_not_given_up(client, monkeypatch):
    monkeypatch.setattr("basin.evaluation.remote.dask_capacity.PATIENCE_FOR_A_WORKER", 0)
    capacity = Capacity(client, {})
    begun, may_end = distributed.Event("begun"), distributed.Event("may end")
    call = client.submit(lambda: (begun.set(), may_end.wait()))
    addresses = list(client.nthreads())
    try:
        begun.wait(60)
        set_paused(client, addresses, True)
        eventually(lambda: capacity.count() or capacity._is_at_work())
        for _ in range(2):
            time.sleep(0.02)
            capacity.report_stall()
        assert capacity.threads == 0
    finally:
        may_end.set()
        set_paused(client, addresses, False)
        call.result()


@pytest.fixture
def impatience(monkeypatch):
    """Checks that a run first warns, and then ends, with a message."""

    def check(message):
        capacity = "basin.evaluation.remote.dask_capacity"
        monkeypatch.setattr(f"{capacity}.SECONDS_UNTIL_WARNING", 0)
        with pytest.raises(RuntimeWarning, match=message):  # warnings are errors in the tests
            evaluate(lambda x: 0.0, column(4), backend="dask")
        monkeypatch.setattr(f"{capacity}.PATIENCE_FOR_A_WORKER", 0)
        with pytest.raises(RuntimeError, match=message) as caught:
            evaluate(lambda x: 0.0, column(4), backend="dask")
        assert caught.value.basin_result.nfev == 0

    return check


@pytest.mark.timeout(100)
def test_points_go_to_the_workers_that_have_the_resources(client, impatience):
    async def equip(dask_worker):
        await dask_worker.set_resources(licence=1)

    pids = client.run(os.getpid)
    _, licensed = pids
    client.run(equip, workers=[licensed])
    with joblib.parallel_config(backend="dask", resources={"licence": 1}):
        assert set(evaluate(lambda x: os.getpid(), column(8)).state.costs) == {pids[licensed]}
    with joblib.parallel_config(backend="dask", resources={"GPU": 1}):
        impatience("no worker with the resources {'GPU': 1}")


@pytest.mark.timeout(100)
@pytest.mark.parametrize("way", ["in batches", "asynchronously"])
def test_an_adaptive_cluster_starts_from_nothing_and_grows(way, tmp_path):
    def needs_company(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.05)
        return -len(os.listdir(tmp_path))

    target = [basin.TargetCost(-2), basin.MaxIter(100_000)]
    with local_client(n_workers=0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", target_duration="10ms")
        if way == "in batches":
            solver, state = Given(column(8)), basin.State([0.0])
            run = basin.Executor(
                Cost(needs_company), solver, state, terminate_on=target, backend="dask"
            ).run()
        else:
            run = stream(needs_company, target, backend="dask")
    assert run.fun == -2


@pytest.mark.slow
def test_a_crash_on_a_worker_with_several_threads_costs_no_other_point():
    def poisoned(x):
        time.sleep(0.1)
        return os._exit(1) if x[0] == 1 else x[0]

    with local_client(n_workers=1, threads_per_worker=3):
        result = evaluate(poisoned, column(6), backend="dask", on_error="reject")
    np.testing.assert_array_equal(result.state.costs, [0, np.nan, 2, 3, 4, 5])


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
