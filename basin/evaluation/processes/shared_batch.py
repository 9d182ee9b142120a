"""A batch in shared memory, from which worker processes take points without asking.

A message for each point would cost more than a quick objective. Here each worker claims the next
open row with one atomic operation and leaves its cost there, so the parent sleeps through the
batch, and still knows of every value and of the point in hand if a worker dies.
"""

import math
import mmap
import os
import socket
import sys
import tempfile
import uuid
from multiprocessing import reduction
from multiprocessing.connection import Connection
from time import monotonic

import numpy as np

from basin._core.runtime.sharing import swap, swap_all, swap_first
from basin._typing import Matrix

# A row's mark is one of these; or minus the number of the posting while the row is open; or the
# process id of the worker that holds it, plus _REPORTING once the outcome is on its way by message.
_CLOSED, _COSTED, _REPORTING = 0, 1 << 40, 1 << 41


class SharedBatch:
    """Room for ``capacity`` points of ``n`` variables. The memory has no name to leak.

    Attributes:
        posting: Counts the batches, so that a worker which wakes late cannot claim from the next.
    """

    def __init__(self, capacity: int, n: int, handle: int | str | None = None) -> None:
        size = 8 * capacity * (n + 3)
        self._handle = _new_memory(size) if handle is None else handle
        if sys.platform == "win32":
            memory = mmap.mmap(-1, size, tagname=str(self._handle))
        else:
            memory = mmap.mmap(int(self._handle), size)
        self._marks = np.frombuffer(memory, np.int64, capacity)
        numbers = np.frombuffer(memory, np.float64, offset=8 * capacity)
        self._since, self.costs = numbers[:capacity], numbers[capacity : 2 * capacity]
        self.points = numbers[2 * capacity :].reshape(capacity, n)
        self.posting = 0

    def __del__(self) -> None:
        if isinstance(handle := getattr(self, "_handle", None), int):
            os.close(handle)

    def share(self, connection: Connection) -> None:
        """Send the memory to a process that is in :meth:`receive`."""
        connection.send((*self.points.shape, self._handle))
        if sys.platform != "win32":
            with _blocking_socket(connection) as channel:
                reduction.sendfds(channel, [int(self._handle)])

    @classmethod
    def receive(cls, connection: Connection) -> "SharedBatch":
        """The shared batch that the other end shares."""
        capacity, n, handle = connection.recv()
        if sys.platform != "win32":
            with _blocking_socket(connection) as channel:
                (handle,) = reduction.recvfds(channel, 1)
            os.set_inheritable(handle, False)
        return cls(capacity, n, handle)

    # The parent's side.

    def post(self, points: Matrix) -> None:
        """Open a row for each point."""
        count = len(points)
        self.posting += 1
        self.points[:count] = points
        self._since[:count] = math.inf
        swap_all(self._marks[:count], _CLOSED, -self.posting)

    def open_rows(self) -> int:
        """How many rows nobody has claimed."""
        return int(np.count_nonzero(self._marks == -self.posting))

    def withdraw(self) -> None:
        """Close the rows that nobody has claimed."""
        swap_all(self._marks, -self.posting, _CLOSED)

    def take_costed(self) -> list[int]:
        """Close and list the rows whose cost is there."""
        return swap_all(self._marks, _COSTED, _CLOSED)

    def close_row(self, row: int) -> None:
        """Close a row whose outcome has come by message."""
        self._marks[row] = _CLOSED

    def take_from(self, pid: int) -> list[int]:
        """Close and list the rows that a dead worker held."""
        return [
            row for mark in (pid, pid + _REPORTING) for row in swap_all(self._marks, mark, _CLOSED)
        ]

    def calls(self) -> list[tuple[int, int, float]]:
        """The row, the worker's process id and the starting time of each call under way."""
        marks = self._marks.copy()
        rows = np.flatnonzero((marks > 0) & (marks < _COSTED)).tolist()
        return [(row, marks.item(row), self._since.item(row)) for row in rows]

    def set_start(self, row: int, since: float) -> None:
        """Change the starting time of a call under way."""
        self._since[row] = since

    def revoke(self, row: int, pid: int) -> bool:
        """Take a row from its worker, which then claims no other. False if it has just finished."""
        return swap(self._marks, row, pid, _CLOSED)

    # A worker's side.

    def claim(self, posting: int, start: int, pid: int) -> int:
        """The next open row from ``start`` on, which now is this worker's, or -1."""
        row = swap_first(self._marks, start, -posting, pid)
        if row >= 0:
            self._since[row] = monotonic()
        return row

    def leave_cost(self, row: int, pid: int, cost: float) -> bool:
        """Give a row back with its cost. False if it has been revoked."""
        self.costs[row] = cost
        return swap(self._marks, row, pid, _COSTED)

    def announce(self, row: int, pid: int) -> bool:
        """Say that a row's outcome will come by message. False if it has been revoked."""
        return swap(self._marks, row, pid, pid + _REPORTING)


def _blocking_socket(connection: Connection) -> socket.socket:
    """The connection's socket. Under ``setdefaulttimeout``, a new one would unblock them both."""
    channel = socket.socket(fileno=os.dup(connection.fileno()))
    channel.setblocking(True)
    return channel


def _new_memory(size: int) -> int | str:
    """A descriptor of zeroed memory or, on Windows, a name for it."""
    if sys.platform == "win32":
        return f"basin-{uuid.uuid4().hex}"
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("basin")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, size)
    return descriptor
