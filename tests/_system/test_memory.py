"""The limits on a process's memory."""

import math
import sys
from pathlib import PurePosixPath

import psutil
import pytest

import basin
from basin._system import memory
from basin._system.mounts import Mount
from tests.programs import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_size_beyond_the_ulimit_is_refused_before_any_evaluation(tmp_path, name):
    program = f"""
import resource, numpy as np, psutil, basin, scipy.linalg
room = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.{name}, (room, room))
basin.minimize(lambda x: 1 / 0, np.zeros(20_000), jac=lambda x: x, method="bfgs")
"""
    complaint = run_python("-c", program, cwd=tmp_path, check=False).stderr.splitlines()[-1]
    assert complaint.startswith("ValueError: BFGS in 20000 variables needs 3.0 GiB, but this")
    assert name in complaint


def limit_in(folder, membership, files, kind, options, root="/"):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return memory.cgroup_limit(membership, [Mount(folder, PurePosixPath(root), kind, options)])


def test_cgroup_2_has_the_limit_on_the_job_above_the_process(tmp_path):
    files = {"job/step/memory.max": "max", "job/memory.max": 2000, "other/memory.max": 1}
    assert limit_in(tmp_path, "0::/job/step\n", files, "cgroup2", ["rw"]) == 2000
    assert limit_in(tmp_path, "0::/\n", files, "cgroup2", ["rw"]) == math.inf


def test_cgroup_1_in_a_container_that_sees_only_its_own_part(tmp_path):
    membership = "5:cpu,cpuacct:/docker/a/small\n4:memory:/docker/a/inner\n0::/\n"
    name = "memory.limit_in_bytes"
    files = {name: 3000, f"inner/{name}": 2**63 - 4096, f"small/{name}": 1}
    assert limit_in(tmp_path, membership, files, "cgroup", ["rw", "memory"], "/docker/a") == 3000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has cgroups")
def test_a_size_beyond_the_cgroup_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limit", lambda membership, table: 2**28)
    with pytest.raises(ValueError, match=r"cgroup allows 0\.2 GiB of memory: use method='lbfgs'"):
        basin.minimize(sum, [0.0] * 8000, jac=lambda x: x, method="bfgs")


def test_no_limit_is_above_the_memory_of_the_machine():
    assert 0 < memory.tightest_limit().size <= 1.01 * psutil.virtual_memory().total
