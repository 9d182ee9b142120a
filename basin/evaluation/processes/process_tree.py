"""Ends a worker process together with every program that it has started."""

import contextlib
import os
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

if sys.platform == "win32":
    from basin._system.windows import JobObject

    class ProcessTree:
        """A job object, which also ends the tree if this process dies."""

        def __init__(self, process: Any) -> None:
            self._job = JobObject()
            try:
                self._job.add(process.sentinel)
            except OSError:
                if process.exitcode is None:
                    raise

        def note_programs(self) -> None:
            """Windows keeps the list itself."""

        def kill(self) -> None:
            """End whatever is left of the tree."""
            self._job.terminate()

else:

    class ProcessTree:
        """The process group that the worker leads, and its descendants.

        Only descent shows a program that has left the group, and only the group an orphan.
        """

        def __init__(self, process: Any) -> None:
            self._process = process
            self._programs: set[tuple[int, str]] = set()

        def note_programs(self) -> None:
            """Remember the descendants, which cannot be found once the worker has ended."""
            self._programs = _descendants({self._process.pid}, list(_process_table()))

        def kill(self) -> None:
            """End whatever is left of the tree."""
            pid, alive = self._process.pid, self._process.exitcode is None
            # Stopped, it cannot go on to another point when it sees its programs die.
            _send(-pid, signal.SIGSTOP)
            if alive or self._programs:
                table = list(_process_table())
                # The time of its start tells a program from a later one with the same id.
                roots = {row.pid for row in table if (row.pid, row.started) in self._programs}
                roots |= {pid} if alive else set()
                for each in roots | {child for child, _ in _descendants(roots, table)}:
                    _send(each, signal.SIGKILL)
            _send(-pid, signal.SIGKILL)


class _Row(NamedTuple):
    pid: int
    parent: int
    started: str


def _send(target: int, number: int) -> None:
    """Signal a process or, with minus its id, a group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(target, number)


def _descendants(roots: set[int], table: list[_Row]) -> set[tuple[int, str]]:
    children = defaultdict(list)
    for row in table:
        children[row.parent].append(row)
    found, parents = set(), list(roots)
    while parents:
        for row in children.pop(parents.pop(), ()):
            found.add((row.pid, row.started))
            parents.append(row.pid)
    return found


def _process_table() -> Iterator[_Row]:
    """Every process. Without a way to list them, only the worker's group is ended."""
    with contextlib.suppress(OSError):
        yield from _table_from_proc() if sys.platform == "linux" else _table_from_ps()


def _table_from_proc() -> Iterator[_Row]:
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as file:
            # Fields 4 and 22 of proc_pid_stat(5), which follow a name that may hold anything.
            fields = file.read().rpartition(b")")[2].split()
            yield _Row(int(pid), int(fields[1]), fields[19].decode())


def _table_from_ps() -> Iterator[_Row]:
    command = ["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "lstart="]
    for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines():
        pid, parent, started = line.split(maxsplit=2)
        yield _Row(int(pid), int(parent), started)
