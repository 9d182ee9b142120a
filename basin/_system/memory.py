"""How much memory this process may use, and how much it does."""

import contextlib
import math
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from basin._system.mounts import Mount, mounts


class Limit(NamedTuple):
    """A number of bytes, and the words that go before it in a message."""

    size: float
    source: str


def tightest_limit() -> Limit:
    """The least of the machine's memory and the limits that were put on this process."""
    return min(_limits())


if sys.platform == "win32":
    from basin._system import windows

    def _limits() -> Iterator[Limit]:
        yield Limit(windows.physical_memory(), "this machine has")

    def memory_in_use() -> int:
        """The bytes that this process has allocated."""
        return windows.private_memory()

else:
    import resource

    def _limits() -> Iterator[Limit]:
        yield Limit(os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, "this machine has")
        usage = _usage() or _Usage(0, 0, 0)
        for name, used in (("RLIMIT_AS", usage.address_space), ("RLIMIT_DATA", usage.data)):
            size, _ = resource.getrlimit(getattr(resource, name))
            if size != resource.RLIM_INFINITY:
                yield Limit(max(size - used, 0), f"this process's {name} (ulimit) leaves")
        with contextlib.suppress(OSError):
            membership = os.fsdecode(Path("/proc/self/cgroup").read_bytes())
            yield Limit(cgroup_limit(membership, mounts()), "this job's cgroup allows")

    def memory_in_use() -> int:
        """The resident bytes of this process that no file backs or, without /proc, their peak."""
        if usage := _usage():
            return usage.private
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


class _Usage(NamedTuple):
    address_space: int
    data: int
    private: int


def _usage() -> _Usage | None:
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            sizes = [int(pages) * mmap.PAGESIZE for pages in file.read(200).split()]
    except OSError:
        return None
    address_space, resident, shared, _, _, data, _ = sizes
    return _Usage(address_space, data, resident - shared)


def cgroup_limit(membership: str, table: list[Mount]) -> float:
    """The least limit on the way from a process's cgroup up to the root, in version 1 or 2.

    ``membership`` is the text of ``/proc/self/cgroup``. Slurm puts the limit on the job, some
    levels above the process.
    """
    least = math.inf
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        for mount in table:
            if mount.kind == "cgroup2" and not controllers:
                name = "memory.max"
            elif "memory" in mount.options and "memory" in controllers.split(","):
                name = "memory.limit_in_bytes"
            else:
                continue
            for level in (PurePosixPath(group), *PurePosixPath(group).parents):
                # A level may be outside the mount, lack the file, or say "max".
                with contextlib.suppress(OSError, ValueError):
                    file = Path(mount.point, level.relative_to(mount.root), name)
                    least = min(least, int(file.read_text()))
    return least
