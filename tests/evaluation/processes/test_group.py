"""The wait for any of a run's workers."""

import contextlib
import multiprocessing
import os

import pytest

from basin.evaluation.processes.group import WorkerGroup
from basin.evaluation.processes.worker import Worker
from tests.searches import column, evaluate


def test_more_pipes_than_windows_waits_for_at_once():
    group, far_ends = WorkerGroup(), []
    with contextlib.ExitStack() as pipes:
        for _ in range(130):
            worker = object.__new__(Worker)
            worker.connection, far_end = map(pipes.enter_context, multiprocessing.Pipe())
            far_ends.append(far_end)
            group.add(worker)
        assert group.readable(0.01) == []
        far_ends[3].send("done")
        far_ends[129].close()
        assert set(group.readable(60)) == {group.members[3], group.members[129]}


@pytest.mark.slow
def test_a_run_on_seventy_workers():
    def fragile(x):
        return os._exit(1) if x[0] == 9 else x[0]

    result = evaluate(fragile, column(140), n_jobs=70, on_error="reject")
    assert (result.nfev, [failure.x[0] for failure in result.failures]) == (140, [9])
